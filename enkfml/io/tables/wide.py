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
from enkfml.io.tables.cells import TableCells
from enkfml.io.tables.long import ERROR_NAMES
from enkfml.io.tables.names import as_list, bracketed, match, match_all, plain, report_left_out
from enkfml.io.tables.parsed import Parsed

_ERROR_ENDING = re.compile(rf"(.+) (?:{'|'.join(ERROR_NAMES)})")


def error_columns(names: Sequence[str]) -> dict[str, str]:
    """Returns the column that holds each variable's error, as x_std does for x."""
    by_word = {plain(name): name for name in names}
    stems = ((_ERROR_ENDING.fullmatch(plain(name)), name) for name in names)
    pairs = [(by_word[stem[1]], name) for stem, name in stems if stem and stem[1] in by_word]
    # A column that has an error of its own is a variable, whatever it is called.
    variables = {variable for variable, _ in pairs}
    return {variable: error for variable, error in pairs if error not in variables}


def _errors(cells: TableCells, chosen: list[str], pairs: dict[str, str], given: Any) -> Any:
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


def read_wide(cells: TableCells, times: Any, clock: Sequence[str]) -> Parsed:
    """Reads a wide table as one series. `clock` names the columns that gave the times."""
    std, wanted, free = cells.options.std, as_list(cells.options.columns), cells.free
    error = match("std", std, free) if isinstance(std, str) else None
    drivers = {name: match("inputs", name, free) for name in cells.options.input_kinds}
    pairs = error_columns([name for name in free if name != error])
    if not wanted:
        cells.take({error, *drivers.values(), *pairs.values()})
        cells.leave_out(cells.without_numbers(), "no numbers there")
    chosen = match_all("columns", wanted, free) or cells.free
    values, sides = cells.block(chosen)
    empty = np.isnan(values).all(axis=0)
    cells.drop_fills(values, chosen, sides)
    if not wanted:
        dead = np.asarray(np.isnan(values).all(axis=0) & ~empty)
        report_left_out([chosen[k] for k in np.flatnonzero(dead).tolist()], "only fill values")
        keep = [k for k in bookkeeping.measurements(chosen, values, clock) if not dead[k]]
        chosen, values, sides = [chosen[k] for k in keep], values[:, keep], sides[:, keep]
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
        sides=sides,
        inputs=inputs,
        units={name: unit for name, unit in units.items() if unit},
    )
