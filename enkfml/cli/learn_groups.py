"""Runs `enkfml learn --group`: one filter over several series, whose parameters carry on."""

from __future__ import annotations

import argparse
import threading
from pathlib import Path

from enkfml._progress import counted
from enkfml.cli import model_flags, resume
from enkfml.cli.printing import say
from enkfml.data.observations import Observations
from enkfml.errors import DivergenceError
from enkfml.filters.filter import Filter
from enkfml.io.run_folder import CHECKPOINT, TABLE
from enkfml.results.export import write_csv
from enkfml.results.result import Result


def new_series(kf: Filter, series: list[Observations]) -> list[Observations]:
    """Returns the series whose labels the filter has not yet taken in."""
    done = (kf.source or {}).get("groups", [])
    new = [one for one in series if one.label not in done]
    if not new:
        say("The checkpoint has taken in every series of the file.")
    elif done:
        resume.check_names(kf, new[0])
        say(f"Taking in {len(new):,} series, and skipping {len(series) - len(new):,}.")
    return new


def assimilate(
    kf: Filter,
    series: list[Observations],
    options: argparse.Namespace,
    draft: Path,
    earlier: list[str],
    stop: threading.Event,
) -> Result | BaseException:
    """Writes the checkpoint and the table, which continues the earlier lines.

    Only whole series are kept. Returns the result of the last one, or whatever ended the run early.
    """
    import pandas as pd

    assert kf.source is not None
    tables, every = [], kf.source["every"]
    outcome: Result | BaseException = KeyboardInterrupt()
    for one in counted(series, len(series), " series"):
        if kf.time is not None:
            first = model_flags.state_prior(options, kf.model, one)
            kf.reset(first, model_flags.start_time(options, one))
        try:
            outcome = kf.run(one, every=every, stop=stop)
        except DivergenceError as error:
            outcome = DivergenceError(f"in the series {one.label!r}, {error}")
            break
        if outcome.times[-1] < one.times[-1]:
            outcome = KeyboardInterrupt()
            break
        tables.append(outcome.to_pandas())
        tables[-1].insert(0, "series", one.label, allow_duplicates=True)
        resume.remember(kf, one, slice(0, len(one)))
        kf.source["groups"] = [*kf.source.get("groups", []), one.label]
        kf.source["unfinished"] = one is not series[-1]
        kf.save(draft / CHECKPOINT)
    if not tables and isinstance(outcome, BaseException):
        raise outcome
    write_csv(pd.concat(tables), draft / TABLE, earlier)
    return outcome
