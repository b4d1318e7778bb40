"""The parts of a filter, and the order in which the cycle calls them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from enkfml._native.core import Cycle, Engine, Part, Scores, Seldom, Step, TransformAnalysis
from enkfml.adaptation import mixing
from enkfml.adaptation.errors import ErrorEstimate
from enkfml.adaptation.first_state import FirstState
from enkfml.adaptation.forgetting import Forgetting
from enkfml.adaptation.half_width import HalfWidth
from enkfml.adaptation.inflation import FiniteSize, FiniteSizeFactor, Hybrid
from enkfml.adaptation.refit import MOST_ROWS, Refit
from enkfml.adaptation.renewal import Renewal
from enkfml.adaptation.scoring import MOST_CYCLES, WILDEST, beats_climate
from enkfml.adaptation.spread_limit import spread_limit
from enkfml.analysis.sampling import Streams
from enkfml.filters.forecast import Forecast
from enkfml.filters.monitor import Monitor
from enkfml.filters.observer import Observer, QualityControl
from enkfml.filters.settings import Settings
from enkfml.models.external import HANDED

Stage: TypeAlias = Callable[[Step], None]


class Parts:
    """The parts of one filter. A part that the settings do not call for is None.

    Attributes:
        start_time: When the prior holds, or None for at the first observation.
        half_width: A local filter sets this, if it is to learn its half-width.
    """

    def __init__(self, settings: Settings, start_time: float | None) -> None:
        self.settings, self.start_time = settings, start_time
        n, members, adaptive = settings.model.n_state, settings.members, settings.adaptive
        self.engine, self.streams = Engine(settings.variant.workers), Streams(settings.seed)
        self.forecast = forecast = Forecast(settings)
        self.inflation = forecast.inflation
        self.errors = ErrorEstimate(settings.traits.fields, forecast.bounds, forecast.predicted)
        self.observer = Observer(members, forecast, self.errors, settings.variant.local)
        self.screen = None if settings.reject is None else QualityControl(settings.reject)
        self.monitor = Monitor(settings, self.errors, self.inflation)
        restarts = adaptive and settings.traits.repeatable and not forecast.bounded_state
        self.first_state = FirstState(n, settings.global_rows, restarts, settings.cold)

        self.half_width: HalfWidth | None = None
        self.finite_size = self.forgetting = self.refit = self.renewal = None
        if isinstance(settings.inflation, FiniteSize | Hybrid):
            self.finite_size = FiniteSizeFactor(settings.inflation, self.observer.observed)
        if adaptive and settings.n_global:
            placebo = len(settings.global_rows) > settings.n_global
            refitted = settings.searches and settings.rows <= MOST_ROWS
            self.forgetting = Forgetting(
                self.inflation, members, settings.learned_rows, placebo, refitted
            )
            self.refit = self._refit(self.forgetting)
        # Local parameters that drift have their spread renewed by that.
        local = settings.noise == 0
        local[:n] = local[settings.global_rows] = False
        if adaptive and local.any():
            rows = np.flatnonzero(local).astype(np.int32)
            self.renewal = Renewal(members, rows, settings.global_rows)

    def _refit(self, forgetting: Forgetting) -> Refit | None:
        """Returns the part that refits a short record, or None if it does not suit.

        It is for a small model of the user's own, or one with priors, that may be exact.
        """
        settings, traits = self.settings, self.settings.traits
        rows, unknown = settings.parameter_rows.stop, settings.state.default
        suits = traits.repeatable and (traits.probed_prior or not settings.cold)
        small = rows <= MOST_ROWS and settings.rows < settings.members
        if settings.variant.local or settings.has_given_noise or not (suits and small):
            return None
        adapting = self.inflation, forgetting, self.errors
        in_python = not traits.is_compiled()
        return Refit(self.forecast, unknown, rows, lambda: self.start_time, adapting, in_python)

    def by_name(self, scores: Scores | None) -> dict[str, Part]:
        """Returns the parts that have a state, under the names that checkpoints use."""
        own = "errors", "screen", "monitor", "first_state", "finite_size", "forgetting", "renewal"
        parts: dict[str, Any] = self.forecast.parts() | {name: getattr(self, name) for name in own}
        parts |= {"error_scales": self.observer.scales, "scores": scores, "refit": self.refit}
        return {name: part for name, part in parts.items() if part is not None}


def _share_forcing(settings: Settings) -> Stage | None:
    """Returns a stage that moves the mean of a local forcing into the constant term, or None.

    The data cannot tell the two apart, and the move changes no tendency.
    """
    if settings.traits.redundancy is None or np.isfinite(settings.parameters.bounds).any():
        return None
    constant, forcings = settings.traits.redundancy

    def share(step: Step) -> None:
        values = step.target.values[settings.model.n_state :]
        mean = values[forcings].mean(axis=0)
        values[forcings] -= mean
        values[constant] += mean
        step.target.update_moments(step.engine)

    return share


def _mixing(parts: Parts) -> Stage | None:
    settings = parts.settings
    if settings.rotate is not None:
        return mixing.rotate if settings.rotate else None
    if settings.adaptive and settings.traits.repeatable and settings.members <= mixing.MOST_MEMBERS:
        return mixing.periodic_mixing(parts.streams, settings.members, parts.inflation)
    return None


def _await_host(parts: Parts, step: Step) -> None:
    """Cancels the draw of a first state from the observations if the host gave a forecast.

    The host's forecast is the better first state.
    """
    if HANDED.get() is not None:
        parts.first_state.held = None


def _iterate_if_skilful(
    scores: Scores, iterate: Stage, forecast: Forecast, plain: list[Stage], step: Step
) -> None:
    """Runs the iterative analysis, or the ETKF's stages `plain` while the model has no skill.

    Until a surrogate has some skill its tangent means nothing, and iterations would only chase
    false minima. The ETKF's regression over the whole spread is the safer guide till then.
    """
    if not step.batch.is_direct or beats_climate(scores, step):
        iterate(step)
        return
    forecast.advance(step)
    for stage in plain:
        if step.count:
            stage(step)


def _present(*stages: Any) -> list[Stage]:
    return [stage for stage in stages if stage]


def assemble(parts: Parts, analysis: Stage) -> Cycle:
    """Builds the cycle from the parts and the analysis.

    The analysing stages are skipped at a time with no observations.
    """
    settings, forecast, observe = parts.settings, parts.forecast, parts.observer.observe
    traits = settings.traits
    keep_constraints = Seldom(forecast.constraints, forecast.constraints.enforce).run

    def analysing_by(update: Stage) -> list[Stage]:
        return _present(
            parts.finite_size and observe,
            parts.finite_size and parts.finite_size.choose,
            parts.inflation.apply,
            keep_constraints,
            observe,
            parts.screen and partial(parts.screen.apply, observe=observe),
            update,
        )

    scores = Scores(MOST_CYCLES, WILDEST) if settings.searches or parts.half_width else None
    cycle = Cycle(Step(parts.engine, parts.streams), parts.by_name(scores))
    move: Stage = forecast.advance
    analysing = analysing_by(analysis)
    if settings.variant.iterative:
        move, analysing = analysis, []
        if scores and settings.cold and not traits.probed_prior:
            plain = analysing_by(TransformAnalysis(parts.observer.observed, serial=False).update)
            move = partial(_iterate_if_skilful, scores, analysis, forecast, plain)
    cycle.forecasting = _present(
        parts.errors.fill,
        traits.external and partial(_await_host, parts),
        Seldom(parts.first_state, parts.first_state.start).run,
        Seldom(forecast.constraints, forecast.look).run,
        move,
        traits.external and forecast.take_handed,
    )
    cycle.analysing = analysing + _present(
        Seldom(None, parts.observer.conclude).run,
        _share_forcing(settings),
        parts.inflation.learn,
        settings.noise_recipe and forecast.noise.learn,
        parts.errors.learn,
        parts.forgetting and parts.forgetting.review,
        _mixing(parts),
        parts.renewal and parts.renewal.renew,
        settings.searches and settings.cold and spread_limit(traits.fields, settings.state.default),
    )
    cycle.closing = _present(parts.refit and parts.refit.refine, keep_constraints)
    cycle.watching = _present(scores and scores.add, parts.monitor.watch)
    cycle.recover = parts.first_state.can_restart
    return cycle
