"""Finds the state variable that each column of observations sees."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices, Mask
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.grid import part_of
from enkfml.data.observations import Observations
from enkfml.errors import warn
from enkfml.models.model import Model
from enkfml.models.readout import Outputs


def located(model: Model, locations: object) -> Floats | None:
    if locations is None or model.grid is None:
        return None
    return model.grid.locate("locations", locations).copy()


def _operator_by_name(model: Model, names: Sequence[str]) -> Indices | None:
    position = {name.casefold(): k for k, name in enumerate(model.state_names)}
    position |= {name: k for k, name in enumerate(model.state_names)}
    found = [position.get(name, position.get(name.casefold(), -1)) for name in names]
    if min(found, default=0) >= 0:
        return np.array(found, np.int32)
    # Names that the model does not use are only labels, unless it uses some of them.
    if len(found) != model.n_state or max(found) >= 0:
        unknown = [name for name, at in zip(names, found, strict=True) if at < 0]
        raise ValueError(
            f"observations has {_checks.listing(unknown)}, but the model's state variables are "
            f"{_checks.listing(model.state_names)}; rename them, define them in the equations, or "
            "give operator="
            + ". Is one an input?"
            * any(n in model.parameter_names for n in unknown)
        )
    return None


def _by_field(names: Sequence[str]) -> dict[str, Indices] | None:
    """Returns the positions of each field's cells, or None unless all names are field[place]."""
    if not all(name.endswith("]") and "[" in name for name in names):
        return None
    fields = np.array([name.rpartition("[")[0].casefold() for name in names])
    return {str(f): np.flatnonzero(fields == f).astype(np.int32) for f in dict.fromkeys(fields)}


def _among(variables: Indices, mask: Mask) -> Indices:
    """Returns the variables at the mask's True entries in turn, and -1 at the others."""
    found = np.full(len(mask), -1, np.int32)
    found[mask] = variables[: mask.sum()]
    return found


def _operator_by_field(model: Model, names: Sequence[str], points: Floats | None) -> Indices | None:
    """Matches several fields by name, and each one's cells by place or else in order."""
    theirs = _by_field(names)
    ours = theirs and _by_field(model.state_names)
    if not (theirs and ours) or len(ours) < 2 or not theirs.keys() & ours.keys():
        return None
    if unknown := [name for name in theirs if name not in ours]:
        if len(names) == model.n_state and all(
            name in unknown or np.array_equal(ours[name], at) for name, at in theirs.items()
        ):
            return None  # they are only labels, and the order is not in doubt
        raise ValueError(
            f"observations has the fields {_checks.listing(unknown)}, but the model's are "
            f"{_checks.listing(list(ours))}; rename them, or give operator="
        )
    grid, found = model.grid, np.empty(len(names), np.int32)
    for name, columns in theirs.items():
        variables, at = ours[name], None
        if (
            grid is not None
            and grid.mask is not None
            and len(grid.mask) == len(columns) * len(ours)
        ):
            found[columns] = _among(
                variables, np.split(grid.mask, len(ours))[list(ours).index(name)]
            )
            continue
        if grid is not None and points is not None:
            at = part_of(grid, variables).variables_at(points[columns])
        if at is None and len(columns) != len(variables):
            return None
        found[columns] = variables if at is None else variables[at]
    return found


def _operator_by_mask(model: Model, mask: Mask, names: Sequence[str] | None) -> Indices | None:
    """Matches columns to a model of only some of them, by name or else in order."""
    if names is None:
        return _among(np.arange(model.n_state, dtype=np.int32), mask)
    position = {name: k for k, name in enumerate(model.state_names)}
    found = np.array([position.get(name, -1) for name in names], np.int32)
    if np.count_nonzero(found >= 0) == mask.sum():
        return found
    by_field = _operator_by_field(model, names, None)
    return _operator_by_mask(model, mask, None) if by_field is None else by_field


def implied_operator(
    model: Model, count: int, names: Sequence[str] | None, points: Floats | None
) -> Indices | Outputs | None:
    """Returns the operator that the columns' places and names imply.

    Each column sees the model's output of its name, or else one state variable: the one at its
    place, or of its name. None means all the variables in order. A column that the model's grid
    masks is -1.
    """
    grid, found = model.grid, None
    if names is not None and len(names) != count:
        raise ValueError(f"names has {len(names)} entries for {count} columns of values")
    if names is not None and grid is None and (readout := model.traits().readout):
        known = [*model.state_names, *readout.names]
        if {*names} <= {*known} and {*names} & {*readout.names}:
            return Outputs(readout, np.array([known.index(name) for name in names], np.int32))
    if grid is not None and grid.mask is not None and count == len(grid.mask):
        return _operator_by_mask(model, grid.mask, names)
    if points is not None and grid is not None:
        points = points.reshape(1, -1) if count == 1 else points
        if len(points) != count:
            raise ValueError(f"locations has {len(points)} points for {count} values")
        found = grid.variables_at(points)
    if found is None and names is not None:
        found = _operator_by_field(model, names, points)
    if found is None and names is not None:
        found = _operator_by_name(model, names)
    if found is None and points is not None and grid is not None and count == model.n_state:
        warn(
            "the locations of the observations do not each pick out one point of the model's "
            "grid, so the values were matched to the state variables in order"
        )
    return found


def layout_of(model: Model, observations: Observations) -> CheckedBatch:
    """Returns a batch without values that says what each column observes."""
    count = observations.values.shape[1]
    if observations.operator is None:
        operator = implied_operator(model, count, observations.names, observations.locations)
        locations = None
    else:
        operator, locations = observations.operator, located(model, observations.locations)
    return CheckedBatch.layout(count, operator, locations, model.n_state)
