"""Turns what the user passes as observations into checked readings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.clock import Clock
from enkfml.models.model import Model
from enkfml.observations import Batch, Observations
from enkfml.reading import Reading, checked_reading


def _locate(model: Model, locations: object) -> Floats | None:
    if locations is None or model.grid is None:
        return None
    return model.grid._locate("locations", locations).copy()


def from_batch(model: Model, clock: Clock, batch: Batch) -> Reading:
    time = batch.time if type(batch.time) is float else clock.numbers("time", batch.time)
    return checked_reading(
        _checks.number("time", time),
        batch.values,
        batch.std,
        batch.operator,
        _locate(model, batch.locations),
        batch.covariance,
        model.n_state,
    )


def as_batches(observations: Any) -> Iterator[Batch]:
    expected = "observations must be an Observations, or an iterable of (time, values, std, ...)"
    if not isinstance(observations, Iterable) or hasattr(observations, "shape"):
        raise TypeError(f"{expected}, not {type(observations).__name__}")
    for item in observations:
        try:
            batch = Batch(**item) if isinstance(item, Mapping) else Batch(*item)
        except TypeError:
            raise TypeError(f"{expected}; one item is {item!r}") from None
        yield batch


def _operator_by_place(model: Model, observations: Observations) -> Any:
    """Observations at the points of a one-field grid see the variables there."""
    points, grid = observations.locations, model.grid
    if points is None or grid is None or points.size != len(points) * grid.points.shape[1]:
        return None
    position = {tuple(point): k for k, point in enumerate(grid.points.tolist())}
    found = [position.get(tuple(point), -1) for point in points.reshape(len(points), -1).tolist()]
    one_field = len(position) == model.n_state
    return np.array(found, np.int32) if one_field and min(found, default=-1) >= 0 else None


def _operator_by_name(model: Model, observations: Observations) -> Any:
    if observations.names is None:
        return None
    position = {name.casefold(): k for k, name in enumerate(model.state_names)}
    position |= {name: k for k, name in enumerate(model.state_names)}
    found = [position.get(name, position.get(name.casefold(), -1)) for name in observations.names]
    if min(found, default=0) >= 0:
        return np.array(found, np.int32)
    # Names that the model does not use are only labels, if there is no doubt about the order.
    if len(found) != model.n_state or any(at not in (-1, k) for k, at in enumerate(found)):
        unknown = [name for name, at in zip(observations.names, found, strict=True) if at < 0]
        raise ValueError(
            f"observations has {_checks.listing(unknown)}, but the model's state variables are "
            f"{_checks.listing(model.state_names)}; rename them, or give operator="
        )
    return None


def layout_of(model: Model, observations: Observations) -> Reading:
    operator, locations = observations.operator, None
    if operator is not None:
        locations = _locate(model, observations.locations)
    else:  # each value is then of one state variable, and is where that variable is
        operator = _operator_by_place(model, observations)
    if operator is None:
        operator = _operator_by_name(model, observations)
    return Reading.layout(observations.values.shape[1], operator, locations, model.n_state)


def from_series(layout: Reading, observations: Observations) -> Iterator[Reading]:
    """The series was checked when it was made, so this only cuts it up."""
    std, covariance = observations.std, observations.covariance
    if covariance is not None:
        std = np.broadcast_to(np.sqrt(np.diag(covariance)), observations.values.shape)
    varies = std is not None and std.strides[0] != 0
    errors = None if std is None or not len(std) else np.ascontiguousarray(std[0])
    columns, width, indices = layout.columns, layout.width, layout.indices
    operator, locations = layout.operator, layout.locations
    gaps: Any = np.isnan(observations.values).any(axis=1).tolist()
    for k, (time, values) in enumerate(
        zip(observations.times.tolist(), observations.values, strict=True)
    ):
        if varies and std is not None:
            errors = np.ascontiguousarray(std[k])
        reading = Reading(
            time, values, errors, columns, width, indices, operator, locations, covariance
        )
        yield reading.only(~np.isnan(values)) if gaps[k] else reading
