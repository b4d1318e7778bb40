"""Turns any observations into the whitened Y and d that the analyses take."""

from __future__ import annotations

import numpy as np

from enkfml._native.core import Engine, Ensemble, Observed
from enkfml._types import Floats
from enkfml.data.checked_batch import CheckedBatch


def observe_predicted(
    engine: Engine, observed: Observed, predicted: Floats, batch: CheckedBatch
) -> None:
    """Fills `observed` with the whitened Y and d of `(members, observations)` predictions."""
    assert batch.std is not None
    members, count = predicted.shape
    lanes = Ensemble(count, members)
    lanes.write(0, np.ascontiguousarray(predicted))
    lanes.update_moments(engine)
    rows = np.arange(count, dtype=np.int32)
    if batch.covariance is None:
        observed.observe(engine, lanes, rows, batch.values, batch.std)
        return
    observed.observe(engine, lanes, rows, batch.values, np.ones(count))
    whitener = batch.whitener()
    observed.anomalies[:] = whitener @ observed.anomalies
    observed.innovations[:] = whitener @ observed.innovations
