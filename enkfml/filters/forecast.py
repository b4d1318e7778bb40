"""The forecast, with its inputs, its repairs, and the values that it passes on its way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from enkfml._native import core
from enkfml._native.core import Engine, Ensemble, Inflation, Noise, Propagator, Step
from enkfml._types import Floats
from enkfml.adaptation.constraints import Constraints
from enkfml.analysis import path, repair
from enkfml.analysis.sampling import standard_anomalies
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.inputs import Input
from enkfml.errors import Overflow
from enkfml.filters.settings import Settings
from enkfml.models.external import HANDED
from enkfml.models.readout import Outputs
from enkfml.statespace.priors import BoundTransform

#: Sampling error calls for inflation that gives back up to this much of the spread that analyses
#: remove, divided by the members that the parameters leave to the state.
SAMPLING_SHARE = 4.0


def _inflation(settings: Settings) -> Inflation:
    n, fixed = settings.model.n_state, None
    if settings.inflation is not None:
        pair = settings.inflation if isinstance(settings.inflation, tuple) else (1.0, 1.0)
        fixed = np.repeat(pair, [n, settings.rows - n])
    share = min(0.5, SAMPLING_SHARE / max(2, settings.members - 1 - len(settings.global_rows)))
    layout = settings.rows, settings.traits.fields, settings.global_rows
    return Inflation(*layout, fixed, share, settings.estimates_noise, settings.variant.local)


def _add_uncorrelated(sampled: Floats, step: Step, ensemble: Ensemble, std: Floats) -> bool:
    """Adds noise that is uncorrelated with the members and their samples.

    It returns False, and adds none, if the ensemble has no room for that.
    """
    noisy, rows = np.flatnonzero(std), ensemble.rows + sampled.shape[1]
    if not 0 < len(noisy) < ensemble.members - rows:
        return False
    known = Ensemble.of(np.vstack([ensemble.values, sampled.T]))
    known.update_moments(step.engine)
    free = known.free_directions(step.engine, np.arange(rows, dtype=np.int32))
    draws = standard_anomalies(step.forecast_generator(), len(noisy), free)
    ensemble.values[noisy] += std[noisy, None] * draws
    ensemble.update_moments(step.engine)
    return True


class _Deferred(Propagator):
    """Makes the model's own at the first forecast, since its inputs are not needed before."""

    def __init__(self, forecast: Forecast) -> None:
        self._forecast = forecast

    def advance(self, *arguments: Any) -> None:
        self._forecast.ready().advance(*arguments)


class Forecast(core.Forecast):
    """Advances the ensemble. held is a step that a checkpoint had chosen, or None."""

    def __init__(self, settings: Settings) -> None:
        model, recipe, state = settings.model, settings.noise_recipe, settings.state
        self.inflation, bounds, self._settings = _inflation(settings), settings.bounds(), settings
        build = Noise if recipe is None else partial(recipe.build, model)
        noise = build(
            estimator=self.inflation,
            members=settings.members,
            global_rows=settings.global_rows,
            given=settings.noise,
            by_root=settings.noise_method == "sqrt",
        )
        can_share = state.members is not None or bool((state.latent_std == 0).any())
        constraints = Constraints(model.n_state, bounds, can_share)
        super().__init__(model.n_state, bounds, noise, constraints)
        self.controls_error = settings.traits.program is not None and settings.traits.step is None
        if settings.traits.program is None:
            self.grain = settings.traits.step or getattr(model, "step", None) or np.inf
        self.use({})

    def draw_noise(self) -> None:
        """Has the noise drawn at random, for a run with no analyses.

        Step after step, a square root would put the noise on the few members that are furthest out:
        the variance is right, but not the percentiles.
        """
        settings = self._settings
        if settings.noise_method == "sqrt" and settings.members > 2 * settings.rows:
            self.noise.add_new = partial(_add_uncorrelated, np.empty((settings.members, 0)))

    def parts(self) -> dict[str, core.Part]:
        """Returns all that a forecast depends on, beside the ensemble and the inputs."""
        others = {"inflation": self.inflation, "noise": self.noise, "constraints": self.constraints}
        return {"forecast": self, **others}

    def use(self, inputs: Mapping[str, Input]) -> None:
        self.inputs, self.propagator = inputs, _Deferred(self)

    def allocate(self) -> None:
        self.use(self.inputs)

    def ready(self) -> Propagator:
        if isinstance(self.propagator, _Deferred):
            self.propagator = self._settings.model.propagator(self.inputs, self.held)
        return self.propagator

    def physical(self, engine: Engine, ensemble: Ensemble) -> Ensemble:
        """Returns the variables themselves: the same ensemble, unless some are bounded."""
        return ensemble if self.bounds is None else self.bounds.reveal(engine, ensemble)

    def take_handed(self, step: Step) -> None:
        """Takes the host's members if no time has passed, since the model was then not run."""
        if step.start == step.end and (members := HANDED.get()) is not None:
            with np.errstate(all="ignore"):  # a member outside the bounds is replaced
                latent = BoundTransform(*self._settings.state.bounds).latent(members)
            step.target.write(0, latent)
            if not step.target.update_moments(step.engine):
                self.repair(step, step.source)

    def observed(self, batch: CheckedBatch, values: Floats, time: float) -> Floats:
        """Returns what each column of physical values would observe, as `(columns, values)`."""
        state = values[: self.n_state].T.copy()
        with np.errstate(all="ignore"):  # whoever moved the members deals with overflow
            if not isinstance(batch.operator, Outputs):
                return batch.predict(state)
            parameters = values[self._settings.parameter_rows].T.copy()
            return batch.predict(state, parameters, time, self.inputs)

    def predicted(self, step: Step, batch: CheckedBatch, ensemble: Ensemble) -> Floats:
        """Returns what each member would observe at the end of the step."""
        return self.observed(batch, self.physical(step.engine, ensemble).values, step.end)

    def look(self, step: Step) -> None:
        if self.constraints.held is not None or step.batch.kinds is not None:
            self.constraints.look(
                step, lambda probe: self.integrate(step.engine, probe, probe, step.start, step.end)
            )

    def repair(self, step: Step, earlier: Ensemble) -> None:
        """Replaces the members that overflowed, in the past too."""
        values = step.target.values
        lost = repair.lost_members(values, earlier.moments)
        count = int(lost.sum())
        if 2 * count > len(lost) or len(lost) - count < 2:
            raise Overflow(f"{count} of {len(lost)} members overflowed")
        if not count:
            return
        weights = repair.replacement(step.forecast_generator(), lost)
        values[:, lost] = values[:, ~lost] @ weights
        step.target.update_moments(step.engine)
        step.replaced += count
        if (past := step.past) is not None:
            past.values[..., lost] = past.values[..., ~lost] @ weights
            past.stacked.update_moments(step.engine)
            step.past = replace(past, unbroken=0)

    def pace(self) -> path.Pace:
        """Returns how finely to sample a path, from the step of the last integration."""
        step = self._settings.traits.step or self.ready().step
        return path.Pace(step, discrete=self.grain > 0)

    def nodes(self, step: Step) -> list[tuple[float, Floats]]:
        """Returns where the forecast must stop, and drops the values that it cannot predict."""
        step.start = min(step.start, step.batch.first_time)
        step.batch = batch = path.within_reach(step.batch, step.start)
        if batch.kinds is not None and self.controls_error:
            self.integrate(step.engine, step.source, step.target, step.start, step.end)  # for pace
        return path.plan(batch, step.start, self.pace())

    def sample(self, step: Step) -> None:
        nodes = self.nodes(step)

        def move(t0: float, t1: float) -> Floats:
            self.move(step, step.target, t0, t1)
            return self.observed(step.batch, self.physical(step.engine, step.target).values, t1)

        step.target.copy_from(step.source)
        total = np.zeros((step.target.members, step.count))
        usual, self.noise.add_new = self.noise.add_new, partial(_add_uncorrelated, total)
        try:
            step.sampled = path.sample(step.start, nodes, move, total)
        finally:
            self.noise.add_new = usual
