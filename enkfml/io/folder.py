"""Writes an output folder atomically: its files change all together or not at all.

New files are written in a hidden draft folder, and renaming that folder commits them. Before the
rename the earlier files stand. After it the new ones are moved into place, by the next process if
this one is killed.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from enkfml.data.archive import flush, naming_a_full_disk

DRAFT, DECIDED, GONE = ".enkfml-draft", ".enkfml-decided", ".gone"


@contextlib.contextmanager
def _locked(folder: Path, wait: bool) -> Iterator[None]:
    """Holds an exclusive lock on the folder, which the system frees if the process dies.

    On Windows and some network file systems there is no lock, and the block runs without one.
    """
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise ValueError(f"another run is writing to {folder}; wait, or give --out") from None
        except OSError:
            pass
        yield
    finally:
        os.close(handle)


def _move_into_place(folder: Path) -> None:
    if not (decided := folder / DECIDED).is_dir():
        return
    for file in sorted(decided.iterdir()):
        if file.suffix == GONE:
            (folder / file.stem).unlink(missing_ok=True)
            file.unlink()
        else:
            file.replace(folder / file.name)
    flush(folder)
    decided.rmdir()


def _decide(folder: Path, draft: Path) -> None:
    for file in draft.iterdir():
        if (target := folder / file.name).is_dir():
            raise IsADirectoryError(f"cannot write {target}: it is a folder")
        flush(file)
        if target.exists():
            shutil.copymode(target, file)
    flush(draft)
    draft.rename(folder / DECIDED)
    flush(folder)


def settle(folder: Path) -> bool:
    """Moves into place any files that a killed process had committed, and says whether it did."""
    if not (folder / DECIDED).is_dir():
        return False
    with _locked(folder, wait=True):
        _move_into_place(folder)
    return True


def discard(draft: Path, *names: str) -> None:
    """Marks earlier files for removal when the draft is committed, unless it replaces them."""
    for name in names:
        if not (draft / name).exists() and (draft.parent / name).is_file():
            (draft / (name + GONE)).touch()


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[Path]:
    """Yields a folder for new files, which take their places if the block ends without an error.

    Meanwhile no other process can write to the folder, so the block may also read it.
    """
    if any(place.is_file() for place in (folder, *folder.parents)):
        raise ValueError(f"--out {folder} must be a folder")
    made = [place for place in (folder, *folder.parents) if not place.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder, wait=False):
        draft = folder / DRAFT
        try:
            _move_into_place(folder)
            shutil.rmtree(draft, ignore_errors=True)
            with naming_a_full_disk(folder):
                draft.mkdir()
                yield draft
                _decide(folder, draft)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
            _move_into_place(folder)
            with contextlib.suppress(OSError):  # they stay if they hold anything
                for place in made:
                    place.rmdir()
