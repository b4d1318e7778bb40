"""Reads wide tables, which have a column for each variable."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.tables import bookkeeping
from enkfml.io.tables.cells import Cells, limits_of
from enkfml.io.tables.long import ERROR_NAMES
from enkfml.io.tables.names import as_list, bracketed, match, match_all, plain, report_left_out
from enkfml.io.tables.parsed import Options, Parsed

_ERROR_ENDING = re.compile(rf"(.+) (?:{'|'.join(ERROR_NAMES)})")


def error_columns(names: Sequence[str]) -> dict[str, str]:
    """Returns the column that holds each variable's error, as x_std does for x."""
    by_word = {plain(name): name for name in names}
    stems = ((_ERROR_ENDING.fullmatch(plain(name)), name) for name in names)
    pairs = [(by_word[stem[1]], name) for stem, name in stems if stem and stem[1] in by_word]
    # A column that has an error of its own is a variable, whatever it is called.
    variables = {variable for variable, _ in pairs}
    return {variable: error for variable, error in pairs if error not in variables}


def _errors(cells: Cells, chosen: list[str], pairs: dict[str, str], given: Any) -> Any:
    present = [pairs[name] for name in chosen if name in pairs]
    if given is not None:
        report_left_out(present, "std is given")
        return given
    if len(present) == len(chosen):
        return cells.block(present)[0]
    if present:
        bare = [name for name in chosen if name not in pairs]
        warn(
            f"left out {_checks.listing(present)}: there is no column of errors for "
            f"{_checks.listing(bare)}; give {option('std')} to set them all"
        )
    return None


def read_wide(
    cells: Cells, times: Any, clock: Sequence[str], free: list[str], options: Options
) -> Parsed:
    """Reads a wide table as one series.

    Args:
        clock: The columns that gave the times.
        free: The columns that have no other use.
    """
    std, wanted = options.std, as_list(options.columns)
    error = match("std", std, free) if isinstance(std, str) else None
    drivers = dict(
        zip(options.input_kinds, match_all("inputs", list(options.input_kinds), free), strict=True)
    )
    pairs = error_columns([name for name in free if name != error])
    if wanted:
        chosen = match_all("columns", wanted, free)
    else:
        taken = {error, *drivers.values(), *pairs.values()}
        others = [name for name in free if name not in taken]
        chosen = cells.numeric(others)
        report_left_out(sorted(set(others) - set(chosen), key=others.index), "no numbers there")
    values, sides = cells.block(chosen)
    empty = np.isnan(values).all(axis=0)
    cells.drop_fills(values, chosen, sides)
    if not wanted:
        dead = np.asarray(np.isnan(values).all(axis=0) & ~empty)
        report_left_out([chosen[k] for k in np.flatnonzero(dead).tolist()], "only fill values")
        keep = [k for k in bookkeeping.measurements(chosen, values, clock) if not dead[k]]
        chosen, values = [chosen[k] for k in keep], values[:, keep]
        sides = None if sides is None else sides[:, keep]
    if not chosen:
        raise ValueError("the table has no column of numbers besides the time")

    if error:
        std = np.broadcast_to(cells.column(error)[:, None], values.shape)
    inputs = {name: cells.column(own) for name, own in drivers.items()}
    for name, column in inputs.items():
        cells.drop_fills(column[:, None], [name])
    own = dict(zip(wanted or chosen, chosen, strict=True)) | drivers
    units = {name: cells.units.get(column) or bracketed(column) for name, column in own.items()}
    return Parsed(
        times=times,
        values=values,
        names=wanted or chosen,
        std=_errors(cells, chosen, pairs, std),
        censored=limits_of(values, sides),
        inputs=inputs,
        units={name: unit for name, unit in units.items() if unit},
    )
