"""Finds the rows of a file that a checkpoint has not yet taken in."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml.cli.printing import say
from enkfml.data.calendars import RECENT
from enkfml.data.inputs import Input
from enkfml.data.observations import Observations
from enkfml.data.scales import usual_interval
from enkfml.filters.filter import Filter

#: A table with no times is recognised by this many of the last rows that were taken in.
TAIL = 64


def _digests(observations: Observations) -> list[str]:
    rows = np.nan_to_num(observations.values, nan=np.inf)
    return [hashlib.sha256(row.tobytes()).hexdigest()[:16] for row in rows]


def fingerprint(observations: Observations) -> str:
    """Returns a digest that tells one file's contents from another's."""
    digest = hashlib.sha256(repr(observations.clock.unit).encode())
    inputs = (given.values for given in observations.inputs.values())
    for array in (observations.times, observations.values, *inputs):
        digest.update(np.nan_to_num(array, nan=np.inf).tobytes())
    return digest.hexdigest()[:32]


def remember(kf: Filter, whole: Observations, taken: slice) -> None:
    """Notes in the filter which rows of the file it has taken in."""
    earlier: dict[str, Any] = {"names": [], "tail": [], "interval": None, **(kf.source or {})}
    kf.source = earlier | {
        "names": list(dict.fromkeys([*earlier["names"], *(whole.names or ())])),
        "tail": [*earlier["tail"], *_digests(whole[taken][-TAIL:])][-TAIL:] * whole.numbered,
        "file": fingerprint(whole),
        "rows": taken.stop,
    }
    times = kf.clock.convert(whole.times[taken][-RECENT:], whole.clock)
    if kf.clock.dated and len(times):
        before = [time for time in earlier.get("recent", ()) if time < times[0]]
        kf.source["recent"] = [*before, *times.tolist()][-RECENT:]
    if whole.layout is not None:
        kf.source["layout"] = whole.layout.to_plain()
    if len(np.unique(whole.times)) > 2:
        kf.source["interval"] = usual_interval(kf.clock.convert(whole.times, whole.clock))


def check_names(kf: Filter, observations: Observations) -> None:
    """Refuses a change in the order of columns that the model does not know by name."""
    earlier = [name.casefold() for name in (kf.source or {}).get("names", ())]
    names = [name.casefold() for name in observations.names or ()]
    by_name = set(names) <= {name.casefold() for name in kf.model.state_names}
    if earlier and names != earlier and not by_name and observations.locations is None:
        raise ValueError(
            f"the file has {_checks.listing(names)}, but the checkpoint was learned from "
            f"{_checks.listing(earlier)}; rename them, or choose --columns"
        )


def _rows_taken(kf: Filter, observations: Observations, time: float) -> int:
    source = kf.source or {}
    if observations.numbered and not source.get("tail"):
        raise ValueError("the checkpoint has times, but the file has none; give --time")
    if source.get("file") == fingerprint(observations):
        return int(source["rows"])
    if not observations.numbered:
        times = kf.clock_for(observations.clock).convert(observations.times, observations.clock)
        return int(np.searchsorted(times, time + 4 * np.spacing(abs(time))))
    # The file may be the earlier one with rows added, or only new rows.
    rows, tail = _digests(observations), source["tail"]
    ends = [int(time) + 1, *(k + 1 for k, row in enumerate(rows) if row == tail[-1])]
    return next((end for end in ends if rows[max(0, end - len(tail)) : end] == tail), 0)


def new_rows(kf: Filter, observations: Observations) -> Observations:
    if kf.time is None:
        return observations
    check_names(kf, observations)
    new = observations[(skipped := _rows_taken(kf, observations, kf.time)) :]
    if observations.numbered:
        shift = int(kf.time) + 1 - skipped
        new.times = new.times + shift
        new.inputs = {n: Input(u.times + shift, u.values, u.between) for n, u in new.inputs.items()}
    now = kf.clock.show(kf.time)
    if not len(new):
        say(f"Nothing is later than the checkpoint's time, {now}.")
    else:
        say(f"Taking in {len(new):,} rows after time {now}, and skipping {skipped:,} before.")
    return new
