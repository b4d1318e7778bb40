"""What the two local filters share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Ensemble
from enkfml._types import Floats
from enkfml.adaptation.inflation import FiniteSize, Hybrid
from enkfml.analysis.local import LocalAnalysis, check_room
from enkfml.analysis.localisation import default_half_width
from enkfml.data.reading import Reading
from enkfml.filters.filter import Filter
from enkfml.filters.settings import Options
from enkfml.filters.window import Window


class LocalFilter(Filter):
    _local = True

    def _construct_local(
        self,
        model: Any,
        half_width: ArrayLike | None,
        taper: float | None,
        form: str,
        workers: int,
        options: Options,
    ) -> None:
        self._requested = form, half_width, taper
        self._construct(model, options, _checks.integer("workers", workers, 1, 256))

    def _prepare_analysis(self) -> None:
        (form, half_width, taper), grid = self._requested, self._model.grid
        if grid is None:
            raise ValueError(
                "model has no grid, so a local filter cannot tell its variables' locations; give "
                "the model grid=, or use the ETKF"
            )
        if isinstance(self._settings.inflation, FiniteSize | Hybrid):
            raise ValueError("inflation must be adaptive or fixed for a local filter")
        n_global = self._settings.n_global
        check_room(self.members, n_global, taper)
        if taper is not None:
            self._settings.warn_if_crowded()
        if half_width is None:
            half_width = default_half_width(grid, max(2, self.members - 1 - n_global))
        sites = np.append(self._model.traits().parameter_sites, np.int32(-1))
        sites = sites[: self._settings.rows - len(grid)]
        self._analysis = LocalAnalysis(form, grid, sites, half_width, taper)

    def _variant_options(self) -> dict[str, Any]:
        analysis = self._analysis
        widths = analysis.localisation.half_width
        return {
            "half_width": float(widths[0]) if (widths == widths[0]).all() else widths,
            "taper": analysis.taper,
            "form": analysis.form,
            "workers": self._engine.workers,
        }

    def _analyse(
        self, ensemble: Ensemble, reading: Reading, predicted: Floats | None, past: Window | None
    ) -> tuple[float, float, Window | None]:
        linear = not self._forecaster.bounded_state
        misfit = self._analysis.update(
            self._engine, ensemble, self._observed, reading, predicted, linear
        )
        return misfit, np.nan, past
