"""The parts of a filter, and the order in which the cycle calls them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from enkfml._native.core import Cycle, Engine, Part, Scores, Seldom, Step, TransformAnalysis
from enkfml.adaptation import mixing
from enkfml.adaptation.errors import ErrorEstimate
from enkfml.adaptation.first_ensemble import FirstState
from enkfml.adaptation.forgetting import Forgetting
from enkfml.adaptation.half_width import HalfWidth
from enkfml.adaptation.inflation import FiniteSize, FiniteSizeFactor, Hybrid
from enkfml.adaptation.refit import MOST_ROWS
from enkfml.adaptation.renewal import Renewal
from enkfml.adaptation.scoring import beats_climate, new_scores
from enkfml.adaptation.spread_limit import SpreadLimit
from enkfml.analysis.sampling import Streams
from enkfml.filters.forecast import Forecast
from enkfml.filters.monitor import Monitor
from enkfml.filters.observer import Observer, QualityControl
from enkfml.filters.settings import Settings
from enkfml.models.external import HANDED

Stage: TypeAlias = Callable[[Step], None]


class Parts:
    """The parts of one filter. A part that the settings do not call for is None."""

    def __init__(self, settings: Settings) -> None:
        self.settings, model, members = settings, settings.model, settings.members
        self.engine, self.streams = Engine(settings.variant.workers), Streams(settings.seed)
        self.forecast = forecast = Forecast(settings)
        self.inflation = forecast.inflation
        self.errors = ErrorEstimate(settings.traits.fields, forecast.bounds, forecast.predicted)
        self.observer = Observer(members, forecast, self.errors, settings.variant.local)
        self.screen = None if settings.reject is None else QualityControl(settings.reject)
        self.monitor = Monitor(self._confounded)
        adaptive, cold = settings.inflation is None, bool(settings.parameters.default.any())
        restarts = adaptive and settings.traits.repeatable and not forecast.bounded_state
        self.first_state = FirstState(model.n_state, settings.global_rows, restarts, cold)

        #: A local filter sets this, if it is to learn its half-width.
        self.half_width: HalfWidth | None = None
        self.finite_size = self.forgetting = self.renewal = None
        if isinstance(settings.inflation, FiniteSize | Hybrid):
            self.finite_size = FiniteSizeFactor(settings.inflation, self.observer.observed)
        learned, placebo = np.split(settings.global_rows, [settings.n_global])
        if adaptive and learned.size:
            refitted = settings.searches and settings.rows <= MOST_ROWS
            self.forgetting = Forgetting(
                self.inflation, members, learned, bool(placebo.size), refitted
            )
        # Local parameters that drift have their spread renewed by that.
        local = settings.noise == 0
        local[: model.n_state] = local[settings.global_rows] = False
        if adaptive and local.any():
            rows = np.flatnonzero(local).astype(np.int32)
            self.renewal = Renewal(members, rows, settings.global_rows)

    def _confounded(self, step: Step) -> str | None:
        if step.scales is None or not self.settings.estimates_noise:
            return None
        found = np.flatnonzero(self.errors.confounded(step.scales, self.inflation.memory()))
        return self.settings.model.state_names[found[0]] if found.size else None

    def by_name(self) -> dict[str, Part]:
        """Returns the parts that have a state, under the names that checkpoints use."""
        names = [
            "errors",
            "screen",
            "monitor",
            "first_state",
            "finite_size",
            "forgetting",
            "renewal",
        ]
        own = {name: part for name in names if (part := getattr(self, name)) is not None}
        return self.forecast.parts() | own | {"error_scales": self.observer.scales}


def _share_forcing(settings: Settings) -> Stage | None:
    """Returns a stage that moves the mean of a local forcing into the constant term, or None.

    The data cannot tell the two apart, and the move changes no tendency.
    """
    if settings.traits.redundancy is None or np.isfinite(settings.parameters.table[2]).any():
        return None
    constant, forcings = settings.traits.redundancy

    def share(step: Step) -> None:
        values = step.target.values[settings.model.n_state :]
        mean = values[forcings].mean(axis=0)
        values[forcings] -= mean
        values[constant] += mean
        step.target.update_moments(step.engine)

    return share


def _limit_spread(settings: Settings) -> Stage | None:
    """Returns the stage that limits the spread in a cold start, or None if none is needed.

    It limits the variables that have no prior and whose field has several variables.
    """
    fields = settings.traits.fields
    limited = settings.state.default & (np.bincount(fields)[fields] > 1)
    cold = settings.searches and settings.parameters.default.any()
    return SpreadLimit(fields, limited).apply if cold and limited.any() else None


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
    return [stage for stage in stages if stage is not None]


def assemble(parts: Parts, analysis: Stage, others: dict[str, Part]) -> Cycle:
    """Builds the cycle from the parts and the analysis.

    The analysing stages are skipped at a time with no observations.
    """
    settings, forecast, observe = parts.settings, parts.forecast, parts.observer.observe
    keep_constraints = Seldom(forecast.constraints, forecast.constraints.enforce).run
    mix: Stage | None = None
    if settings.rotate:
        mix = mixing.rotate
    elif (
        settings.rotate is None
        and settings.inflation is None
        and settings.traits.repeatable
        and settings.members <= mixing.MOST_MEMBERS
    ):
        mix = mixing.periodic_mixing(parts.streams, settings.members, parts.inflation)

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

    scores = {"scores": new_scores()} if settings.searches or parts.half_width else {}
    moving: list[Stage] = [forecast.advance, *[forecast.take_handed] * settings.traits.external]
    analysing = analysing_by(analysis)
    if settings.variant.iterative:
        moving, analysing = [analysis], []
        if scores and settings.parameters.default.any() and not settings.traits.probed_prior:
            plain = analysing_by(TransformAnalysis(parts.observer.observed, serial=False).update)
            moving = [partial(_iterate_if_skilful, scores["scores"], analysis, forecast, plain)]
    learning = _present(
        Seldom(None, parts.observer.conclude).run,
        _share_forcing(settings),
        parts.inflation.learn,
        settings.noise_recipe and forecast.noise.learn,
        parts.errors.learn,
        parts.forgetting and parts.forgetting.review,
        mix,
        parts.renewal and parts.renewal.renew,
        _limit_spread(settings),
    )

    cycle = Cycle(Step(parts.engine, parts.streams), parts.by_name() | scores | others)
    cycle.forecasting = [
        parts.errors.fill,
        *[partial(_await_host, parts)] * settings.traits.external,
        Seldom(parts.first_state, parts.first_state.start).run,
        Seldom(forecast.constraints, forecast.look).run,
        *moving,
    ]
    cycle.analysing = analysing + learning
    cycle.closing = [keep_constraints]
    cycle.watching = [*(part.add for part in scores.values()), parts.monitor.watch]
    cycle.recover = parts.first_state.can_restart
    return cycle
