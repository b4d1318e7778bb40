"""Finds the rows of a file that a checkpoint has not yet taken in."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml.cli.reading_flags import MEANING
from enkfml.data.observations import Observations
from enkfml.data.scales import usual_interval
from enkfml.filters.filter import Filter

#: A table with no times is recognised by this many of the last rows that were taken in.
TAIL = 64


def _digests(observations: Observations) -> list[str]:
    rows = np.nan_to_num(observations.values, nan=np.inf)
    return [hashlib.sha256(row.tobytes()).hexdigest()[:16] for row in rows]


def remember(kf: Filter, taken: Observations, reading: dict[str, Any]) -> None:
    """reading holds the options that the file was read with."""
    earlier = kf.source or {"names": [], "tail": [], "interval": None}
    kf.source = {
        "names": list(dict.fromkeys([*earlier["names"], *(taken.names or ())])),
        "tail": [*earlier["tail"], *_digests(taken[-TAIL:])][-TAIL:] if taken.numbered else [],
        "interval": earlier["interval"],
        "reading": {name: reading[name] for name in MEANING if reading[name] is not None},
    }
    if len(np.unique(taken.times)) > 2:
        times = kf.clock.convert(taken.times, taken.clock)
        kf.source["interval"] = usual_interval(times)


def _check_names(kf: Filter, observations: Observations) -> None:
    """Columns that the model does not know by name go by their order, which must not change."""
    earlier = [name.casefold() for name in kf.source["names"]] if kf.source else []
    names = [name.casefold() for name in observations.names or ()]
    by_name = set(names) <= {name.casefold() for name in kf.model.state_names}
    if earlier and names != earlier and not by_name and observations.locations is None:
        raise ValueError(
            f"the file has {_checks.listing(names)}, but the checkpoint was learned from "
            f"{_checks.listing(earlier)}; rename them, or choose --columns"
        )


def _after_tail(kf: Filter, observations: Observations, tail: list[str]) -> Observations:
    """The file may be the earlier one with rows added, or only new rows."""
    rows, taken = _digests(observations), int(kf.time or 0) + 1
    ends = [taken, *(k + 1 for k, row in enumerate(rows) if row == tail[-1])]
    skipped = next((end for end in ends if rows[max(0, end - len(tail)) : end] == tail), 0)
    new = observations[skipped:]
    new.times = taken + np.arange(len(new), dtype=float)
    return new


def new_rows(kf: Filter, observations: Observations) -> Observations:
    if kf.time is None:
        return observations
    _check_names(kf, observations)
    if observations.numbered:
        if not (kf.source and kf.source["tail"]):
            raise ValueError("the checkpoint has times, but the file has none; give time=")
        new = _after_tail(kf, observations, kf.source["tail"])
    else:
        times = kf.clock_for(observations.clock).convert(observations.times, observations.clock)
        new = observations[int(np.searchsorted(times, kf.time + 4 * np.spacing(abs(kf.time)))) :]
    now, skipped = kf.clock.show(kf.time), len(observations) - len(new)
    if not len(new):
        print(f"Nothing is later than the checkpoint's time, {now}.")
    else:
        print(f"Taking in {len(new):,} rows after time {now}, and skipping {skipped:,} before.")
    return new
