"""Turns what the user passes as observations into checked readings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.observations import Batch, Observations
from enkfml.data.reading import Reading, checked_reading
from enkfml.models.matching import implied_operator, located
from enkfml.models.model import Model


def from_batch(model: Model, time: float, batch: Batch) -> Reading:
    operator, locations, names = batch.operator, batch.locations, batch.names
    if operator is None and names is None and hasattr(batch.values, "iloc"):
        labels = list(getattr(batch.values, "index", ()))
        names = labels if all(isinstance(label, str) for label in labels) else None
    if operator is None and (locations is not None or names is not None):
        count = _checks.floats("values", batch.values).size
        known = None if names is None else _checks.names("names", names)
        points = None if locations is None else _checks.finite("locations", locations)
        operator, locations = implied_operator(model, count, known, points), None
    return checked_reading(
        _checks.number("time", time),
        batch.values,
        batch.std,
        operator,
        located(model, locations),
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
