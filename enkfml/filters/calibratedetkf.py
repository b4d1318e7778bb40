"""The filter of a discovered model, whose intervals are calibrated on its own forecasts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from enkfml._types import Floats
from enkfml.data.inputs import Input
from enkfml.filters.etkf import ETKF
from enkfml.filters.settings import Options, Variant
from enkfml.models.model import Model


class CalibratedETKF(ETKF):
    """An ETKF whose `predict` widens the ensemble by factors calibrated on past forecasts.

    The factors grow while the latest innovations are larger than those of the calibration.

    Args:
        widening: Two rows: how far ahead in model time, and the factor for that lead.
        floor: For each column the least value that it can have, or minus infinity.
    """

    def __init__(
        self, model: Model | Any, *, widening: Floats, floor: Floats, **options: Unpack[Options]
    ) -> None:
        self._construct(model, options, Variant(), {"widening": widening, "floor": floor})

    def _report(self) -> dict[str, Any]:
        return {k: v for k, v in super()._report().items() if k not in self._keywords}

    def predict(self, times: Any, inputs: Mapping[str, Input] | None = None) -> Floats:
        with self._lock:
            now, members = self.time or 0.0, super().predict(times, inputs)
            recent = np.sqrt(self._runner.parts.monitor.surprise)
        ahead = np.atleast_1d(self.clock.numbers("times", times)) - now
        leads, factors = self._keywords["widening"]
        factors = np.interp(ahead, leads, factors * max(1, recent / factors[0]))[:, None, None]
        mean, floor = members.mean(axis=1, keepdims=True), self._keywords["floor"]
        members = mean + factors * (members - mean)
        if len(floor) != members.shape[2]:  # later observations were of other columns
            return np.asarray(members)
        # The members are cut off at the floor, and drawn towards it so that their mean stays.
        above = np.maximum(members - np.where(np.isinf(floor), 0, floor), 0)
        share = np.maximum(mean - floor, 0) / (above.mean(axis=1, keepdims=True) + 1e-300)
        above = floor.clip(-1e300) + above * share.clip(0, 1)
        return np.asarray(np.where(np.isinf(floor), members, above))
