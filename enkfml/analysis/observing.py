"""Turns any observations into the whitened Y and d that the analyses take."""

from __future__ import annotations

import numpy as np

from enkfml._native.core import Engine, Ensemble, Observed
from enkfml._types import Floats
from enkfml.data.reading import Reading


def observe_predicted(
    engine: Engine, observed: Observed, predicted: Floats, reading: Reading
) -> None:
    """predicted is `(members, observations)`."""
    assert reading.std is not None
    members, count = predicted.shape
    lanes = Ensemble(count, members)
    lanes.write(0, np.ascontiguousarray(predicted))
    lanes.update_moments(engine)
    rows = np.arange(count, dtype=np.int32)
    if reading.covariance is None:
        observed.observe(engine, lanes, rows, reading.values, reading.std)
        return
    observed.observe(engine, lanes, rows, reading.values, np.ones(count))
    whitener = reading.whitener()
    observed.anomalies[:] = whitener @ observed.anomalies
    observed.innovations[:] = whitener @ observed.innovations
