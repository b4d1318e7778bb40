"""Cuts a series of observations, which was checked when it was made, into batches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from enkfml._types import Floats
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.observations import Observations
from enkfml.models.matching import layout_of
from enkfml.models.model import Model


def cut_up(
    layout: CheckedBatch, times: Floats, observations: Observations
) -> Iterator[CheckedBatch]:
    """Yields a batch for each time of the series, without its missing values.

    `layout` says what the columns observe, and has their errors if the series does not.
    """
    std, covariance, kinds = observations.std, layout.covariance, observations.kinds or layout.kinds
    if std is None and layout.std is not None:
        std = np.broadcast_to(layout.std, observations.values.shape)
    varies = std is not None and std.strides[0] != 0
    errors = None if std is None or not len(std) else np.ascontiguousarray(std[0])
    columns, width, indices = layout.columns, layout.width, layout.indices
    operator, locations = layout.operator, layout.locations
    seen = np.ones(width, bool) if indices is None else indices >= 0
    gaps: Any = (np.isnan(observations.values).any(axis=1) | ~seen.all()).tolist()
    for k, (time, values) in enumerate(zip(times.tolist(), observations.values, strict=True)):
        if varies and std is not None:
            errors = np.ascontiguousarray(std[k])
        own = kinds and kinds.rows(k)
        batch = CheckedBatch(
            time, values, errors, columns, width, indices, operator, locations, covariance, own
        )
        yield batch.only(seen & ~np.isnan(values)) if gaps[k] else batch


def _last_errors(observations: Observations) -> Floats | None:
    """Returns the std of each column's last value, or None if the series gives none."""
    if observations.covariance is not None:
        return np.asarray(np.sqrt(np.diag(observations.covariance)))
    if observations.std is None or not len(observations):
        return None
    last = -1 - np.argmax(~np.isnan(observations.values[::-1]), axis=0)
    return np.asarray(observations.std[last, np.arange(len(last))])


def columns_of(model: Model, observations: Observations) -> CheckedBatch:
    """Returns a batch with no values that describes a series' columns and their errors."""
    kinds = observations.kinds.rows(-1) if observations.kinds and len(observations) else None
    std, covariance = _last_errors(observations), observations.covariance
    return replace(layout_of(model, observations), std=std, covariance=covariance, kinds=kinds)
