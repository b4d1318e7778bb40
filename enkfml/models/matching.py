"""Finds the state variable that each column of observations sees."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.data.observations import Observations
from enkfml.data.reading import Reading
from enkfml.errors import warn
from enkfml.models.model import Model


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
    # Names that the model does not use are only labels, if there is no doubt about the order.
    if len(found) != model.n_state or any(at not in (-1, k) for k, at in enumerate(found)):
        unknown = [name for name, at in zip(names, found, strict=True) if at < 0]
        raise ValueError(
            f"observations has {_checks.listing(unknown)}, but the model's state variables are "
            f"{_checks.listing(model.state_names)}; rename them, or give operator="
        )
    return None


def implied_operator(
    model: Model, count: int, names: Sequence[str] | None, points: Floats | None
) -> Indices | None:
    """Each value is of one state variable: the one at its place, or of its name, or in order."""
    grid, found = model.grid, None
    if names is not None and len(names) != count:
        raise ValueError(f"names has {len(names)} entries for {count} columns of values")
    if points is not None and grid is not None:
        points = points.reshape(1, -1) if count == 1 else points
        if len(points) != count:
            raise ValueError(f"locations has {len(points)} points for {count} values")
        found = grid.variables_at(points)
    if found is None and names is not None:
        found = _operator_by_name(model, names)
    if found is None and points is not None and grid is not None and count == model.n_state:
        warn(
            "the locations of the observations do not each pick out one point of the model's "
            "grid, so the values were matched to the state variables in order"
        )
    return found


def layout_of(model: Model, observations: Observations) -> Reading:
    """What the columns see, as a reading without values."""
    count = observations.values.shape[1]
    if observations.operator is None:
        operator, locations = (
            implied_operator(model, count, observations.names, observations.locations),
            None,
        )
    else:
        operator, locations = observations.operator, located(model, observations.locations)
    return Reading.layout(count, operator, locations, model.n_state)
