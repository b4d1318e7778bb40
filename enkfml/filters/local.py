"""The base class of the two local filters, the LETKF and the LEnSRF."""

from __future__ import annotations

from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._native.core import Step
from enkfml._types import Floats
from enkfml.adaptation.half_width import HalfWidth
from enkfml.adaptation.search import FIRST_REVIEW
from enkfml.analysis.local import LocalAnalysis, check_room
from enkfml.analysis.localisation import default_half_width, half_width_limits
from enkfml.filters.assembly import Parts, Stage
from enkfml.filters.filter import Filter
from enkfml.filters.settings import Options, Variant


def _plain(widths: Floats) -> float | Floats:
    return float(widths[0]) if (widths == widths[0]).all() else widths


class LocalFilter(Filter):
    def _construct_local(self, model: Any, options: Options, keywords: dict[str, Any]) -> None:
        workers = keywords["workers"] = _checks.integer("workers", keywords["workers"], 1, 256)
        self._construct(model, options, Variant(local=True, workers=workers), keywords)

    def _analysis(self, parts: Parts) -> Stage:
        settings, keywords, grid = parts.settings, self._keywords, self.model.grid
        if grid is None:
            raise ValueError(
                "model has no grid, so a local filter cannot tell its variables' locations; give "
                "the model grid=, or use the ETKF"
            )
        half_width, taper = keywords["half_width"], keywords["taper"]
        check_room(settings.members, settings.n_global, taper)
        if taper is not None:
            settings.warn_if_crowded()
        sites = np.append(settings.traits.parameter_sites, np.int32(-1))
        sites[settings.global_rows - len(grid)] = -1
        sites = sites[: settings.rows - len(grid)]
        widths = half_width
        if half_width is None:
            widths = default_half_width(grid, max(2, settings.members - 1 - settings.n_global))
        groups = {k: own for k, own in settings.traits.parameter_groups.items() if sites[k] >= 0}
        analysis = LocalAnalysis(keywords["form"], grid, sites, widths, taper, groups)
        keywords["taper"], widths = analysis.taper, analysis.localisation.half_width
        if half_width is None and settings.traits.repeatable:
            # What suits a model that has yet to be learned may slow the learning down.
            first = FIRST_REVIEW * settings.cold
            parts.half_width = HalfWidth(widths, half_width_limits(grid), first)
        else:
            keywords["half_width"] = _plain(widths)
        observed, bounded = parts.observer.observed, parts.forecast.bounded_state
        learned = parts.half_width

        def update(step: Step) -> None:
            if learned is not None and learned.widths is not analysis.widths:
                analysis.resize(learned.widths)
            linear = not bounded and step.sampled is None
            step.misfit = analysis.update(
                step.engine, step.target, observed, step.gaussian, step.predicted, linear
            )

        return update

    def _report(self) -> dict[str, Any]:
        learned = self._runner.parts.half_width
        return super()._report() | ({"half_width": _plain(learned.widths)} if learned else {})
