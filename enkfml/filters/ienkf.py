"""The iterative ensemble Kalman filter."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from enkfml import _checks
from enkfml._native.core import Ensemble
from enkfml._types import Floats
from enkfml.adaptation.inflation import FiniteSize, Hybrid
from enkfml.data.reading import Reading
from enkfml.filters.control import Pass, Problem, fewer_columns
from enkfml.filters.filter import Filter
from enkfml.filters.gauss_newton import NEARLY_LINEAR, GaussNewton, Solution, plausible_misfit
from enkfml.filters.run_state import Outcome, RunState
from enkfml.filters.settings import Options
from enkfml.filters.window import Window
from enkfml.models.model import Model

#: The model error tried for a cycle that fits badly, in multiples of the analysis spread.
ERROR_LADDER = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
#: Once the innovations have been this much too large for a while, restarts only cost time.
HOPELESS = 10.0


class IEnKF(Filter):
    """Repeats the forecast while it minimises the analysis cost, for strong nonlinearity.

    This is the IEnKF-Q of Sakov, Haussaire and Bocquet (2018): `model_noise` and
    `parameter_noise` are control variables. `Filter` describes the other keywords.

    Args:
        variant: How the model is linearised: "bundle" runs members very close to the mean, and
            "transform" runs them at the analysis spread.
        iterations: The most for one analysis. A step that raises the cost is halved.
        tolerance: Stop once a step is this small, in analysis standard deviations.
    """

    def __init__(
        self,
        model: Model | Any,
        *,
        variant: str = "bundle",
        iterations: int = 20,
        tolerance: float = 0.05,
        **options: Unpack[Options],
    ) -> None:
        self._requested = (
            _checks.choice("variant", variant, ["bundle", "transform"]) == "bundle",
            _checks.integer("iterations", iterations, 1, 10_000),
            _checks.positive("tolerance", tolerance),
        )
        super().__init__(model, **options)

    def _prepare_analysis(self) -> None:
        if isinstance(self._settings.inflation, FiniteSize | Hybrid):
            raise ValueError("inflation must be adaptive or fixed for an iterative filter")
        if self._settings.noise_method != "sqrt":
            raise ValueError("noise_method must be 'sqrt': here the noise is a control variable")
        self._settings.warn_if_crowded()
        self._solver = GaussNewton(self._engine, *self._requested)

    def _variant_options(self) -> dict[str, Any]:
        bundle, iterations, tolerance = self._requested
        variant = "bundle" if bundle else "transform"
        return {"variant": variant, "iterations": iterations, "tolerance": tolerance}

    def _update(
        self, run: RunState, source: Ensemble, reading: Reading, t0: float, past: Window | None
    ) -> tuple[Outcome | None, int, Window | None]:
        if not reading.values.size:
            return super()._update(run, source, reading, t0, past)
        engine, work = self._engine, run.work
        noise = self._forecaster.noise_over(run, reading.time - t0)
        # The window reaches back as far as the model alone links the past to the present.
        reach = 0 if past is None else past.unbroken if noise is None else min(1, past.unbroken)
        start, times = source.copy(), [t0, reading.time]
        if past is not None and reach > 1:
            start.values[:], times = past.values[-reach], [*past.times[-reach:], reading.time]
            start.update_moments(engine)
        run.ledger.inflate(engine, start, 1.0)
        if noise is not None:
            noise = noise * run.ledger.factor
        problem = Problem(self._forecaster, start, work, times, run.step, noise)

        first = self._solver.first_pass(problem, reading)
        self._expect(run, source, first)
        mean, slopes = problem.observe(first, reading, None)
        forecast = np.array([mean, np.sqrt(np.einsum("ij,ij->i", slopes, slopes))])
        if self._settings.reject is not None:
            kept = self._screened(run, reading, forecast)
            if not kept.values.size:
                return super()._update(run, source, kept, t0, past)
            forecast, reading = forecast[:, np.isin(reading.columns, kept.columns)], kept
        solve = self._solver.search if run.surprise < HOPELESS else self._solver.minimise
        solution = solve(problem, first, reading)
        scores = solution.misfit, solution.log_determinant, solution.iterations
        if self._settings.estimates_noise and solution.iterations > NEARLY_LINEAR:
            problem, solution = self._admit_model_error(problem, solution, reading)
        past = self._conclude(problem, solution, work, past, reach)
        return Outcome(reading, forecast, *scores), 0, past

    def _expect(self, run: RunState, source: Ensemble, first: Pass) -> None:
        """Shows the ledger the linearised forecast, noise included."""
        work, n = run.work, self.members
        np.multiply(first.slopes[:, :n], math.sqrt(n - 1), out=work.values)
        work.values[...] += first.centre[:, None]
        work.mean[:] = first.centre
        work.std[:] = np.sqrt(np.einsum("ij,ij->i", first.slopes, first.slopes))
        run.ledger.expect(self._engine, source, work)

    def _admit_model_error(
        self, problem: Problem, solution: Solution, reading: Reading
    ) -> tuple[Problem, Solution]:
        """Lets model error explain a bad fit, which would otherwise be forced on the parameters."""
        limit = plausible_misfit(reading)
        if solution.misfit <= limit:
            return problem, solution
        n, fields, known = self._model.n_state, self._fields, problem.noise
        variance = np.bincount(fields, problem.start.std[:n] ** 2) / np.bincount(fields)
        spread = np.append(np.sqrt(variance)[fields], np.zeros(problem.start.rows - n))
        for size in ERROR_LADDER:
            wider = problem.with_noise(np.hypot(size * spread, 0 if known is None else known))
            control = np.zeros(wider.controls)
            control[: self.members] = solution.last.control[: self.members]
            if solution.misfit <= limit or (start := wider.linearise(control, None)) is None:
                break
            problem, solution = wider, self._solver.minimise(wider, start, reading)
        return problem, solution

    def _conclude(
        self, problem: Problem, solution: Solution, work: Ensemble, past: Window | None, reach: int
    ) -> Window | None:
        """Leaves the analysis in work, from a last pass at the analysis spread if that is safe."""
        n, root = self.members, math.sqrt(self.members - 1)
        control, transform = solution.control, solution.transform
        path: list[Floats] | None = [] if reach > 1 else None
        plain = problem.noise is None
        if plain and problem.propagate(control, transform, path):
            mixing = transform
        else:
            final = (None if plain else problem.linearise(control, transform)) or solution.last
            anomalies = final.slopes @ transform
            keep = np.eye(n) if plain else fewer_columns(anomalies, self._settings.global_rows, n)
            centre = final.centre + final.slopes @ (control - final.control)
            work.values[:] = centre[:, None] + root * anomalies @ keep
            work.update_moments(self._engine)
            mixing, path = transform[:n] @ keep, None
        if past is None:
            return None
        mean, anomalies = past.anomalies()
        mean = mean + anomalies @ control[:n, None] / root
        if not plain:
            variance = ((anomalies @ transform[:n]) ** 2).sum(axis=2) / (n - 1)
            return past.with_anomalies(mean, anomalies @ mixing, variance)
        values = mean + anomalies @ mixing
        if path is not None:
            values[-reach:] = path
        return replace(past, values=values)
