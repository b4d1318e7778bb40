import errno
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

from enkfml.io.folder import discard, settle, writing
from enkfml.results.export import write_csv

OLD, NEW = {"a": "old", "b": "old", "stale": "old"}, {"a": "new", "b": "new", "c": "new"}


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


def write(folder, files):
    with writing(folder) as draft:
        for name, text in files.items():
            (draft / name).write_text(text)
        discard(draft, "stale")


def test_a_kill_at_any_step_leaves_all_old_files_or_all_new(tmp_path, monkeypatch):
    """A copy of the folder before each change to it is what a kill at that moment would leave."""
    write(folder := tmp_path / "run", OLD)
    copies = []

    def copying(change):
        def changed(*arguments, **options):
            copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
            return change(*arguments, **options)

        return changed

    with monkeypatch.context() as patch:
        for name in ("write_text", "rename", "replace", "unlink", "rmdir"):
            patch.setattr(Path, name, copying(getattr(Path, name)))
        write(folder, NEW)
    for copy in copies:
        with writing(copy):
            pass
    found = [contents(copy) for copy in copies]
    assert found == [OLD] * found.count(OLD) + [NEW] * found.count(NEW)
    assert found.count(OLD) > 2 < found.count(NEW)
    assert contents(folder) == NEW
    assert not settle(folder)


def test_a_full_disk_is_named_and_spares_the_earlier_files(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write(tmp_path, OLD)
    monkeypatch.setattr(os, "fsync", full)
    for change in (
        lambda: write(tmp_path, NEW),
        lambda: write_csv(pd.DataFrame([1.0]), tmp_path / "a"),
    ):
        with pytest.raises(OSError, match="the disk is full") as caught:
            change()
        assert Path(caught.value.filename) in (tmp_path, tmp_path / "a")
        assert contents(tmp_path) == OLD


@pytest.mark.skipif(os.name != "posix", reason="the lock is flock")
def test_two_runs_cannot_write_one_folder(tmp_path):
    with writing(tmp_path / "new/run"), pytest.raises(ValueError, match="another run"):
        write(tmp_path / "new/run", NEW)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("split", [1, 2, 3])
def test_a_continued_table_is_the_table_written_at_once(tmp_path, split):
    dates = pd.DatetimeIndex(
        ["2024-01-01", "2024-01-01 06:00", "2024-01-01 06:00:00.5", "2024-01-02"]
    )
    table = pd.DataFrame({"x": [0.1, None, 3, 4e-9]}, dates.rename("time"))
    write_csv(table[:split], path := tmp_path / "a.csv")
    write_csv(table[split:], path, path.read_text().splitlines(keepends=True))
    assert path.read_text() == table.to_csv(lineterminator="\n")
