"""The files that `enkfml learn` keeps, which a later call continues."""

from __future__ import annotations

import zipfile
from pathlib import Path

import numpy as np

from enkfml.data import archive
from enkfml.data.clock import Clock
from enkfml.results import pieces
from enkfml.results.export import MIDNIGHT, csv_row, write_csv
from enkfml.results.result import Result

CHECKPOINT, TABLE = "checkpoint.npz", "results.csv"
#: What an interrupted run has recorded, from which its verdict and figure are made in the end.
UNFINISHED = "unfinished.npz"


def _is_later(line: str, time: float, clock: Clock) -> bool:
    cell = line.partition(",")[0]
    if not clock.dated:
        return float(cell) > time
    date = np.asarray(clock.dates(np.array([time]))).tolist()[0].isoformat(" ", "microseconds")
    return bool(cell + MIDNIGHT[len(cell) - 10 :] > date)


def table_lines(folder: Path) -> list[str]:
    """Returns the lines of the table that earlier calls wrote, if there is one."""
    if not (folder / TABLE).exists():
        return []
    with (folder / TABLE).open(encoding="utf-8") as stream:
        return [line.rstrip("\n") + "\n" for line in stream if line.strip()]


class Recorded:
    """The rows of a run so far. Only one cycle in `every` is kept, and the last.

    Args:
        cycles: How many the filter has run.
        in_step: Whether earlier calls kept the same cycles as this one.
    """

    def __init__(self, every: int, cycles: int, in_step: bool) -> None:
        self.every, self.in_step = every, in_step
        self.cycles = self._first = cycles
        #: The table that earlier calls wrote.
        self.lines: list[str] = []
        #: The rows of this call, after those of any that were interrupted before it.
        self.rows: pieces.Rows | None = None
        self.last: Result | None = None

    def open(self, folder: Path, time: float | None, clock: Clock, unfinished: bool) -> None:
        """Reads the table and any unfinished rows that go with a checkpoint at this time."""
        try:
            self.lines = table_lines(folder)
            # A table that runs on past its checkpoint is cut back to it.
            while time is not None and self.lines[1:] and _is_later(self.lines[-1], time, clock):
                self.lines.pop()
        except ValueError:
            raise ValueError(f"{folder / TABLE} has been changed; move it away to resume") from None
        if self.in_step and self.lines[1:] and (self.cycles - 1) % self.every:
            self.lines.pop()  # it was kept only for being the last
        if unfinished and (folder / UNFINISHED).exists():
            try:
                with zipfile.ZipFile(folder / UNFINISHED) as contents:
                    self.rows = archive.read_arrays(contents)
            except archive.DAMAGE:
                raise ValueError(f"{folder / UNFINISHED} is damaged; remove it to resume") from None

    def add(self, result: Result) -> None:
        if not len(result.times):
            return
        self._revise_lines(result.origin.revised)
        rows, self.last = pieces.joined(self.rows, result, self.cycles), result
        self.cycles = int(rows["cycles"][-1]) + 1
        keep = (rows["cycles"] % self.every == 0) | (rows["cycles"] == self.cycles - 1)
        self.rows = rows if keep.all() else pieces.part(rows, keep)

    def _revise_lines(self, revised: Result | None) -> None:
        """Writes a smoother's new estimates into the lines that earlier calls wrote."""
        if revised is None or not self.in_step:
            return
        table = revised.to_pandas().to_numpy()
        for cycle, cells in enumerate(map(csv_row, table), self.cycles - len(table)):
            back = (self._first - 1 - cycle) // self.every + 1
            if cycle % self.every == 0 and 0 < back < len(self.lines):
                self.lines[-back] = f"{self.lines[-back].rsplit(',', table.shape[1])[0]},{cells}\n"

    def result(self) -> Result:
        assert self.rows is not None
        assert self.last is not None
        return pieces.as_result(self.rows, self.last)

    def write(self, draft: Path, finished: bool) -> None:
        assert self.rows is not None
        table = self.result().to_pandas()
        write_csv(table[self.rows["cycles"] >= self._first], draft / TABLE, self.lines)
        if not finished:
            np.savez(draft / UNFINISHED, **self.rows)
