"""Turns what the user passes as observations into checked readings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.errors import warn
from enkfml.models.model import Model
from enkfml.observations import Batch, Observations
from enkfml.reading import Reading, checked_reading


def _locate(model: Model, locations: object) -> Floats | None:
    if locations is None or model.grid is None:
        return None
    return model.grid._locate("locations", locations).copy()


def from_batch(model: Model, time: float, batch: Batch) -> Reading:
    operator, locations, names = batch.operator, batch.locations, batch.names
    if operator is None and names is None and hasattr(batch.values, "iloc"):
        labels = list(getattr(batch.values, "index", ()))
        names = labels if all(isinstance(label, str) for label in labels) else None
    if operator is None and (locations is not None or names is not None):
        row = np.reshape(_checks.floats("values", batch.values), (1, -1))
        one_time = Observations([0], row, names=names, locations=locations)
        operator, locations = _implied_operator(model, one_time), None
    return checked_reading(
        _checks.number("time", time),
        batch.values,
        batch.std,
        operator,
        _locate(model, locations),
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


def _implied_operator(model: Model, observations: Observations) -> Indices | None:
    """Each value is of one state variable: the one at its place, or of its name, or in order."""
    names, points, grid = observations.names, observations.locations, model.grid
    count, found = observations.values.shape[1], None
    if points is not None and grid is not None:
        points = points.reshape(1, -1) if count == 1 else points
        if len(points) != count:
            raise ValueError(f"locations has {len(points)} points for {count} values")
        found = grid._variables_at(points)
    if found is None and names is not None:
        found = _operator_by_name(model, names)
    if found is None and points is not None and grid is not None and count == model.n_state:
        warn(
            "the locations of the observations do not each pick out one point of the model's "
            "grid, so the values were matched to the state variables in order"
        )
    return found


def layout_of(model: Model, observations: Observations) -> Reading:
    if observations.operator is None:
        operator, locations = _implied_operator(model, observations), None
    else:
        operator, locations = observations.operator, _locate(model, observations.locations)
    return Reading.layout(observations.values.shape[1], operator, locations, model.n_state)


def from_series(layout: Reading, times: Floats, observations: Observations) -> Iterator[Reading]:
    """The series was checked when it was made, so this only cuts it up."""
    std, covariance = observations.std, observations.covariance
    if covariance is not None:
        std = np.broadcast_to(np.sqrt(np.diag(covariance)), observations.values.shape)
    varies = std is not None and std.strides[0] != 0
    errors = None if std is None or not len(std) else np.ascontiguousarray(std[0])
    columns, width, indices = layout.columns, layout.width, layout.indices
    operator, locations = layout.operator, layout.locations
    gaps: Any = np.isnan(observations.values).any(axis=1).tolist()
    for k, (time, values) in enumerate(zip(times.tolist(), observations.values, strict=True)):
        if varies and std is not None:
            errors = np.ascontiguousarray(std[k])
        reading = Reading(
            time, values, errors, columns, width, indices, operator, locations, covariance
        )
        yield reading.only(~np.isnan(values)) if gaps[k] else reading
