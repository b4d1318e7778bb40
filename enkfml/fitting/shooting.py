"""The backend of a fit by single shooting, which `by_shooting` makes."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.filters.filter import Filter
from enkfml.fitting import multistart, plotting, warm_start
from enkfml.fitting.backend import Backend, Findings
from enkfml.fitting.fitted import Fit
from enkfml.fitting.profile import Profile
from enkfml.fitting.shooting_posterior import ShootingPosterior
from enkfml.fitting.shooting_problem import ShootingProblem, Unknowns
from enkfml.models.model import Model
from enkfml.models.statement import Statement
from enkfml.models.text import tree
from enkfml.statespace.priors import BoundTransform
from enkfml.statespace.record import head_of, table_of
from enkfml.validation.rolling import Forecaster, seen_rows
from enkfml.validation.skill import HALF_WIDTH, Forecasts
from enkfml.validation.verdict import innovation_doubts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False)
class Shot(Backend):
    """Keeps the optimum, from which it runs the model again as needed."""

    unknowns: Unknowns
    #: The optimum, and a root of its covariance, in the unknowns' coordinates.
    z: Floats
    root: Floats
    #: `(rows, columns)` residuals over their errors.
    residuals: Floats

    def method(self) -> str:
        return "shooting"

    def at_bounds(self) -> list[str]:
        """Returns the names of the unknowns that a bound holds back."""
        return list(compress(self.unknowns.names, self.unknowns.at_bounds(self.z, self.root)))

    def _problem(self, fit: Fit, rows: int | None = None) -> ShootingProblem:
        return ShootingProblem(
            fit.model, head_of(fit.series, rows or len(fit.times)), self.unknowns
        )

    def parameter_names(self, fit: Fit) -> tuple[str, ...]:
        return tuple(self.unknowns.names[: self.unknowns.parameters])

    def parameters(self, fit: Fit, series: int) -> Floats:
        return np.asarray(self._problem(fit).first(self.z[None], series)[1][0])

    def first_state(self, fit: Fit, series: int) -> tuple[float, Floats]:
        states = self._problem(fit).first(self.z[None], series)[0]
        return float(self.unknowns.starts[series]), states[0]

    def statement(self, fit: Fit) -> Statement:
        """Returns the equations, in which a parameter that differs by series stays a name."""
        source, names = self.unknowns.source[:, fit.model.n_state :], fit.model.parameter_names
        shared = np.where((source == source[0]).all(axis=0), source[0], -1).tolist()

        def coefficient(k: Any) -> Any:
            if not isinstance(k, int):
                return k
            unknown = int(source[:, k].max())
            return unknown if unknown >= 0 else float(self.parameters(fit, 0)[k])

        def parameter(k: int) -> tree.Node:
            return tree.parameter(shared[k]) if shared[k] >= 0 else tree.symbol(names[k])

        equations = [one.renumbered(coefficient, parameter) for one in fit.model.traits().equations]
        return Statement(equations, fit.parameter_mean, fit.parameter_std)

    def learned_model(self, fit: Fit) -> Model:
        return fit.model.fix(self.parameters(fit, len(fit.series) - 1))

    def forecaster(self, fit: Fit) -> Forecaster:
        """Returns forecasts from one run, since exact equations learn nothing from a row."""
        whole, head = self._problem(fit), self._problem(fit, seen_rows(len(fit.times)))
        with np.errstate(all="ignore"):
            z = multistart.descend(head, self.z).z
            earlier, run = ShootingPosterior(head, z), ShootingPosterior(whole, z)
            sizes = np.full(whole.seen.shape, np.nan)
            sizes[whole.seen] = whole.stated
            sizes = np.where(np.isnan(sizes), head.by_column(earlier.errors), sizes)
            reach = HALF_WIDTH * np.hypot(np.linalg.norm(run.slopes @ earlier.root, axis=2), sizes)
            low, high = (
                np.where(whole.logged, run.measured * np.exp(move), run.measured + move)
                for move in (-reach, reach)
            )

        def forecasts(origins: Indices, leads: Indices) -> Forecasts:
            rows = np.minimum(origins[:, None] + leads, len(fit.times) - 1)
            return Forecasts(leads, run.measured[rows], low[rows], high[rows])

        return forecasts

    def findings(self, fit: Fit) -> Findings:
        doubts = innovation_doubts(self.residuals, fit.times, fit.clock, "leave it out")
        return Findings(None, tuple(doubts))

    def filter(self, fit: Fit, options: dict[str, Any]) -> Filter:
        """Returns a filter that continues the last series, and holds its constants fixed."""
        problem, n, last = self._problem(fit), fit.model.n_state, len(fit.series) - 1
        normals = warm_start.normals_for(len(self.z), options)
        # Along a direction that the data leave open the valley may bend, so members stay close.
        sizes = np.where(self.unknowns.logged, 1, np.abs(self.z) + 1e-300)[:, None]
        root = self.root / np.maximum(np.abs(self.root / sizes).max(axis=0, initial=0) * 2, 1)
        members = np.clip(self.z + normals @ root.T, *self.unknowns.bounds)
        near = ShootingPosterior(problem, self.z)
        positive = np.append(self.unknowns.logged, False)[self.unknowns.source[last, n:]]
        limits = BoundTransform(np.where(positive, 0, -np.inf), np.full(len(positive), np.inf))
        chosen = {
            "state": near.states[-1] + (members - self.z) @ near.state_slopes[-1].T,
            "parameters": warm_start.prior_of(
                limits.latent(problem.first(members, last)[1]), limits
            ),
            "model_noise": 0,
            "inflation": 1,
            "rotate": True,
        }
        return warm_start.filter_for(fit, chosen, options, fit.observation_std)

    def plot(self, fit: Fit) -> Figure:
        fitted, values = self._problem(fit).run(self.z[None])[1][:, 0], table_of(fit.series).values
        return plotting.draw(fit, values, fitted, self.residuals)

    def profile(self, fit: Fit, name: str, level: float) -> tuple[float, float]:
        unknowns, problem = self.unknowns, self._problem(fit)
        k = list(unknowns.names).index(_checks.choice("name", name, list(unknowns.names)))
        held, std = np.arange(len(self.z)) == k, float(np.linalg.norm(self.root[k]))
        std = min(std, 1.0 if unknowns.logged[k] else abs(self.z[k]) or std)

        def refit(value: float, near: Floats) -> tuple[float, Floats]:
            return multistart.descend(problem, np.where(held, value, near), held=held)[:2]

        with np.errstate(all="ignore"):
            profile = Profile(refit, self.z[k], problem.cost(self.z), self.z)
            ends = profile.interval(std, level, unknowns.bounds[:, k].tolist())
        low, high = np.exp(ends) if unknowns.logged[k] else ends
        return float(low), float(high)
