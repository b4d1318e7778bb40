"""The ensemble transform Kalman filter."""

from __future__ import annotations

import numpy as np

from enkfml._native.core import Ensemble, Weights
from enkfml._types import Floats
from enkfml.data.reading import Reading
from enkfml.filters.filter import Filter
from enkfml.filters.window import Window


class ETKF(Filter):
    """The ensemble transform Kalman filter, with the symmetric square root (Hunt et al. 2007).

    The first choice while the members outnumber the parameters and the unstable directions.
    `Filter` describes the keywords.
    """

    _serial = False

    def _prepare_analysis(self) -> None:
        self._settings.warn_if_crowded()
        self._weights = Weights(self.members)

    def _analyse(
        self, ensemble: Ensemble, reading: Reading, predicted: Floats | None, past: Window | None
    ) -> tuple[float, float, Window | None]:
        weights = self._weights
        weights.solve(self._engine, self._observed, self._serial)
        weights.apply(self._engine, ensemble)
        if past is not None:
            shift = weights.shift[:, None] / np.sqrt(self.members - 1)
            past = past.transformed(weights.transform + shift)
        return weights.misfit, weights.log_determinant, past
