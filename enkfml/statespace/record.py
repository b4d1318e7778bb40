"""One or more series, laid out on the nodes in time at which a fit holds the state."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.data.clock import usual_gap
from enkfml.data.error_kinds import Kinds
from enkfml.data.observations import Observations
from enkfml.data.table import Table, sampled

#: A gap is cut into usual intervals, up to this many; and all gaps into so many for each row.
MOST_PIECES, NODES_PER_ROW = 512, 8


def _same(a: Any, b: Any) -> bool:
    if hasattr(a, "tocsr") and hasattr(b, "tocsr"):
        return bool(a.shape == b.shape and (a != b).nnz == 0)
    return a is b or (callable(a) and a == b) or (not callable(a) and np.array_equal(a, b))


def _like(first: Observations, series: Observations, label: str) -> Observations:
    """Returns the series in the first one's order of columns and unit of time, if it is alike."""
    if first.names and series.names and sorted(first.names) == sorted(series.names):
        series = series if series.names == first.names else series.select(first.names)
    plain = Kinds.plain(first.values.shape[1])
    ours, theirs = first.kinds or plain, series.kinds or plain
    for what, same in {
        "columns": series.values.shape[1] == first.values.shape[1] and series.names == first.names,
        "operator": _same(series.operator, first.operator),
        "covariance": _same(series.covariance, first.covariance),
        "errors": _same(ours.errors, theirs.errors) and _same(ours.window, theirs.window),
        "kind of time": series.clock.dated == first.clock.dated,
    }.items():
        if not same:
            raise ValueError(
                f"{label} differs from the first series in its {what}; the series must be alike, "
                "with NaN for what one of them lacks"
            )
    if series.clock == first.clock:
        return series
    if not first.clock.dated:
        raise ValueError(f"{label} has another time_unit than the first series")
    moved = copy.copy(series)
    moved.clock, moved.times = first.clock, first.clock.convert(series.times, series.clock)
    moved.inputs = {
        name: type(u)(first.clock.convert(u.times, series.clock), u.values, u.between)
        for name, u in series.inputs.items()
    }
    return moved


def as_series(observations: Any) -> tuple[Observations, ...]:
    """Returns the `observations` argument as a tuple of series that are checked to be alike."""
    series = observations if isinstance(observations, list | tuple) else [observations]
    if not series or not all(isinstance(one, Observations) for one in series):
        raise TypeError(
            f"observations must be Observations, or a list of them, not {observations!r:.80}"
        )
    for k, one in enumerate(series):
        if np.isnan(one.values).all():
            raise ValueError(f"observations{f'[{k}]' * (len(series) > 1)} has no values to fit")
    return tuple(_like(series[0], one, f"observations[{k}]") for k, one in enumerate(series))


def start_times(series: Sequence[Observations], time: Any) -> Floats:
    """Returns the time of each series' first state, from the `time` argument."""
    first = np.array([one.times[0] for one in series])
    if time is None:
        return first
    clock = series[0].clock
    starts = _checks.spread_to("time", clock.numbers("time", time), first.shape).copy()
    if (late := np.flatnonzero(starts > first)).size:
        raise ValueError(
            f"time is {clock.show(starts[late[0]])}, which is after the first observation at "
            f"{clock.show(first[late[0]])}"
        )
    return starts


def head_of(series: Sequence[Observations], rows: int) -> tuple[Observations, ...]:
    """Returns the first `rows` rows, counting through the series in turn."""
    before = np.cumsum([0, *map(len, series)])
    return tuple(one[: rows - k] for one, k in zip(series, before, strict=False) if k < rows)


def table_of(series: Sequence[Observations], periods: Sequence[float] = ()) -> Table:
    """Returns the rows of all series as one table, with the inputs that they all have."""
    lengths = [len(one) for one in series]
    shared = [name for name in series[0].inputs if all(name in one.inputs for one in series)]
    return Table(
        np.concatenate([one.times for one in series]),
        np.concatenate([one.values for one in series]),
        np.repeat(np.cumsum([0, *lengths[:-1]]), lengths).astype(np.int32),
        np.vstack([sampled({n: one.inputs[n] for n in shared}, one.times) for one in series]),
        periods,
    )


def medians(table: Floats) -> Floats:
    """Returns the median of each column's values that are present, or NaN if it has none."""
    present = (column[~np.isnan(column)] for column in table.T)
    return np.array([np.median(column) if len(column) else np.nan for column in present])


def interval_of(series: Sequence[Observations]) -> float:
    """Returns the median time between distinct rows, or 1 if there are none."""
    return usual_gap(np.concatenate([np.diff(one.times) for one in series]))


def with_nodes_between(times: Floats, interval: float) -> Floats:
    """Returns these distinct times, with more of them in the long gaps.

    The model is linearised over each interval, which holds only while that is short.
    """
    gaps = np.diff(times)
    pieces = np.clip(np.round(gaps / interval), 1, MOST_PIECES)
    while pieces.sum() > NODES_PER_ROW * len(times) + MOST_PIECES:
        pieces = np.minimum(pieces, pieces.max() // 2)
    counts = pieces.astype(int)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.append(
        np.repeat(times[:-1], counts) + within * np.repeat(gaps / pieces, counts), times[-1]
    )


class Record:
    """Holds the rows of all series one after another, and likewise their nodes.

    A node is a time at which the state is an unknown: a start, the time of a row, or a time in a
    gap.

    Args:
        starts: When the first state of each series holds.
        continuous: Whether the model can be stopped at any time. If not, no nodes are added.
    """

    def __init__(self, series: Sequence[Observations], starts: Floats, continuous: bool) -> None:
        self.series, self.continuous = tuple(series), continuous
        self.interval, self.table = interval_of(series), table_of(series)
        self.start_times = starts[: len(series)]
        nodes, of_rows, windows = [], [], []
        for one, start in zip(series, starts, strict=False):
            times = np.unique(np.append(start, one.times))
            windows.append(np.append(0, np.diff(times))[np.searchsorted(times, one.times)])
            nodes.append(with_nodes_between(times, self.interval) if continuous else times)
            of_rows.append(np.searchsorted(nodes[-1], one.times))
        ends = np.cumsum([0, *map(len, nodes)])
        #: The nodes of each series, and the first of them.
        self.parts = [slice(*pair) for pair in pairwise(ends.tolist())]
        self.first_nodes: Indices = ends[:-1].astype(np.int32)
        self.times: Floats = np.concatenate(nodes)
        #: The time since the node before, or -1 at a start.
        self.span = np.diff(self.times, prepend=0)
        self.span[self.first_nodes] = -1
        self.node_of_row = np.concatenate([k + r for k, r in zip(ends, of_rows, strict=False)])
        #: For each row, the time since the one before.
        self.windows: Floats = np.concatenate(windows)
        self.kinds = self._kinds()
        unknown = (self.windows == 0)[:, None] & (self.kinds.window > 0)
        self.values: Floats = np.where(unknown, np.nan, self.table.values)
        #: The errors that were given, and NaN for those to estimate.
        self.std: Floats = np.concatenate([self._given_std(one) for one in series])

    @staticmethod
    def _given_std(series: Observations) -> Floats:
        std = series.std if series.covariance is None else np.sqrt(np.diag(series.covariance))
        return np.broadcast_to(np.nan if std is None else std, series.values.shape)

    def _kinds(self) -> Kinds:
        each = [one.kinds or Kinds.plain(one.values.shape[1]) for one in self.series]
        low, high = (
            np.concatenate(
                [
                    np.broadcast_to(getattr(kinds, side), one.values.shape)
                    for kinds, one in zip(each, self.series, strict=True)
                ]
            )
            for side in ("low", "high")
        )
        return replace(each[0], low=low, high=high)

    def head(self, rows: int) -> Record:
        """Returns the record of the first `rows` rows."""
        return Record(head_of(self.series, rows), self.start_times, self.continuous)

    def carried(self, values: Floats, other: Record) -> Floats:
        """Returns values at the nodes of a longer record, interpolated to the nodes of this one."""
        return np.concatenate(
            [
                np.column_stack(
                    [np.interp(self.times[ours], other.times[theirs], v) for v in values[theirs].T]
                )
                for ours, theirs in zip(self.parts, other.parts, strict=False)
            ]
        )
