"""Writes files atomically, and reads zip files of arrays without trusting their headers."""

from __future__ import annotations

import errno
import math
import os
import secrets
import shutil
import sys
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.lib import format as npy

#: What reading a broken zip file, or a broken array header in it, can raise.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    NotImplementedError,
    RuntimeError,
    KeyError,
    SyntaxError,
    tokenize.TokenError,
)


def flush(path: Path) -> None:
    """Forces a file, or a folder's list of names, out to the disk."""
    if path.is_dir() and sys.platform == "win32":
        return
    handle = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not every file system can
            raise
    finally:
        os.close(handle)


@contextmanager
def naming_a_full_disk(path: str | PathLike[str]) -> Iterator[None]:
    """Raises a full disk's error again with this path as its file name.

    Such errors otherwise come with no name, or with that of a temporary file.
    """
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        cause = f"{os.strerror(error.errno)}: the disk is full, and any earlier files are unchanged"
        raise OSError(error.errno, cause, os.fspath(path)) from None


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """Yields a path to write to, which then takes the place of path in one step."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    draft = target.with_name(f".{target.stem[:100]}-{secrets.token_hex(4)}{target.suffix}")
    try:
        with naming_a_full_disk(path):
            yield draft
            flush(draft)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_arrays(contents: zipfile.ZipFile) -> dict[str, Any]:
    """Reads the .npy entries of a zip file, by name.

    Unlike with numpy.load, no header can make it allocate more than the entry holds.
    """
    arrays = {}
    for entry in contents.infolist():
        if not entry.filename.endswith(".npy"):
            continue
        with contents.open(entry) as stream:
            first = npy.read_magic(stream) == (1, 0)
            read = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            shape, _, dtype = read(stream)
            if dtype.hasobject:
                raise ValueError(f"{entry.filename} holds Python objects, which are never loaded")
            if math.prod(shape) * max(1, dtype.itemsize) != entry.file_size - stream.tell():
                raise ValueError(f"{entry.filename} does not hold an array of its shape {shape}")
            stream.seek(0)
            arrays[entry.filename[:-4]] = npy.read_array(stream, allow_pickle=False)
    return arrays
