"""The fit of a model with a small state, to one series or several."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Course, Engine
from enkfml._types import Floats
from enkfml.data.inputs import check_inputs, warn_outside
from enkfml.data.scales import Scales
from enkfml.errors import DivergenceError
from enkfml.filters.filter import Filter
from enkfml.fitting import hindcast, plotting, warm_start
from enkfml.fitting.fitted import Fit
from enkfml.fitting.logarithms import Logged
from enkfml.models.statement import Equation, Statement, named_equations
from enkfml.statespace.posterior import Estimate, Posterior, symmetric_root
from enkfml.statespace.problem import NotFiniteError, Problem, lanes_for
from enkfml.statespace.record import medians
from enkfml.statespace.refinement import refine
from enkfml.statespace.solution import QUICK, Solution
from enkfml.validation.skill import Skill
from enkfml.validation.verdict import Verdict, innovation_doubts, weigh

if TYPE_CHECKING:
    from matplotlib.figure import Figure


#: In log-likelihood.
NO_DIFFERENCE = 0.05


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SeriesFit(Fit):
    estimate: Estimate
    scales: Scales
    #: Of the seasonal mean that the verdict compares with.
    periods: Sequence[float] = ()
    #: Model noise that the data hint at, but that was not used.
    hinted_noise: Floats | None = None
    #: If the forecasts of unseen values have been made already.
    skill: Skill | None = None
    #: For equations as text that are sums of terms: what each parameter multiplies, by variable.
    labels: Sequence[Sequence[str]] | None = None
    #: The columns of which the estimate has the logarithms.
    logged: Logged = ()

    def terms(self) -> Sequence[Equation]:
        if not self.labels:
            return self.model.traits().equations
        numbers = itertools.count()
        terms = {
            k: [(next(numbers), label) for label in own] for k, own in enumerate(self.labels) if own
        }
        return named_equations(self.state_names, terms, self.model.traits().inputs)

    def statement(self) -> Statement:
        known, centring = self.estimate, self.model.traits().centred
        if centring is None or not (known.prior.limits.free.all() and len(known.root)):
            return replace(super().statement(), equations=self.terms())
        root = symmetric_root(self.parameter_covariance)
        moves = root.T * np.sqrt(len(root) - 0.5)
        members = self.parameter_mean + np.vstack([moves, -moves])
        return centring(self.scales, lambda: members) or super().statement()

    def problem(self) -> Problem:
        """A new one for each call, so that threads do not share it."""
        return self.estimate.problem(self.model, self.series)

    def first_state(self, node: int) -> Floats:
        return self.estimate.iterate.path[node, : self.model.n_state]

    def forecaster(self, problem: Problem) -> tuple[hindcast.Forecaster, int] | None:
        """From a fit of the earlier part of the record, and how many rows that saw."""
        rows, iterate = len(problem.record.values), self.estimate.iterate
        seen = round(hindcast.SEEN_SHARE * rows)
        if rows - seen < hindcast.FEWEST_UNSEEN or np.isnan(problem.record.values[:seen]).all():
            return None
        head = problem.head(seen)
        path = head.record.carried(iterate.path, problem.record)
        with suppress(NotFiniteError):
            earlier = refine(head, replace(iterate, path=path), self.estimate.noisy, QUICK)
            return hindcast.Forecaster(problem, iterate.path, earlier, self.logged), seen
        return None

    def judge(self) -> Verdict:
        problem, skill, known = self.problem(), self.skill, self.estimate
        if skill is None and (made := self.forecaster(problem)):
            rows = made[1], len(problem.record.values)
            leads = hindcast.leads_of(problem, rows[1] - rows[0])
            skill = hindcast.scored(made[0], problem, rows, leads, self.periods)
        doubts = [f"{note[0].upper()}{note[1:]}." for note in self.notes]
        advice = 'give errors="student"'
        doubts += innovation_doubts(known.innovations, self.times, self.clock, advice)
        remarks = []
        if self.model.n_parameters and not self.parameter_mean.any():
            kind = "a random walk" if self.model_noise.any() else "noise about a constant"
            remarks.append(f"No term is supported by the data, which look like {kind}.")
        if self.logged:
            names = _checks.listing([(self.series[0].names or ())[k] for k in self.logged])
            remarks.append(
                f"The noise and errors of {names} are relative, so later values must be positive."
            )
        if self.hinted_noise is not None:
            sizes = ", ".join(f"{size:.2g}" for size in self.hinted_noise)
            remarks.append(
                "The data hint at model noise, though not decisively. The equations are taken as "
                f"exact, with errors wide enough for either case; "
                f"model_noise=[{sizes}] fits the other."
            )
        return weigh(skill, hindcast.bounded(problem, known.iterate), doubts, remarks)

    def filter(self, **options: Any) -> Filter:
        given = self.model, self.series[-1], self.estimate, self.observation_std
        return warm_start.filter_after(*given, options)

    def simulate(
        self,
        times: ArrayLike,
        state: ArrayLike | None = None,
        inputs: Mapping[str, Any] | None = None,
        *,
        series: int = 0,
    ) -> Floats:
        which = _checks.integer("series", series, 0, len(self.series) - 1)
        problem, n = self.problem(), self.model.n_state
        when = np.atleast_1d(self.clock.numbers("times", times))
        if when.ndim != 1 or not when.size or (np.diff(when) < 0).any():
            raise ValueError("times must be one or more times, in order")
        given, start = check_inputs(inputs, self.clock), when[0]
        if state is None:
            first = self.first_state(problem.record.starts[which])
            fitted = self.estimate.start_times[which]
            # Inputs of another experiment may not reach back to the fitted one.
            if all(u.between == "impulse" or u.times[0] <= fitted for u in given.values()):
                start = min(start, fitted)
        else:
            first = _checks.finite("state", state)
            if first.shape != (n,):
                listed = _checks.listing(self.state_names)
                raise ValueError(f"state must have a value for each of {listed}, not {first.shape}")
        needed = self.model.traits().inputs
        if unknown := [name for name in given if name not in needed]:
            raise ValueError(f"inputs has {unknown[0]!r}, which the model does not take")
        given = {
            name: u for name, u in (self.series[which].inputs | given).items() if name in needed
        }
        warn_outside(given, start, when[-1], self.clock, forecast=True)
        nodes = np.unique(np.append(start, when))
        path = np.zeros((len(nodes), n, 1))
        path[0, :, 0] = first
        course = Course(self.model.propagator(given), Engine(), nodes, n)
        course.run(lanes_for(n, self.parameter_mean[None]), path)
        if (lost := ~np.isfinite(path).all(axis=(1, 2))).any():
            raise DivergenceError(
                f"the fitted equations blow up by time {self.clock.show(nodes[lost][0])}"
            )
        return path[np.searchsorted(nodes, when), :, 0]

    def plot(self) -> Figure:
        problem = self.problem()
        return plotting.draw(self, problem, self.estimate, self.forecaster(problem), self.logged)


def _effective_noise(solution: Solution) -> Floats:
    """An estimate only approaches zero, so one that makes no difference is reported as that."""
    linear, fields = solution.linear, solution.problem.fields
    noise = linear.iterate.noise[: len(fields)] * (not linear.iterate.slack)
    if solution.noisy:
        cost = linear.cost(*linear.here()[:2])
        for field in np.unique(fields):
            without = linear.iterate.noise.copy()
            without[: len(fields)] = np.where(fields == field, 0, noise)
            other = linear.with_noise(without)
            if abs(other.cost(*other.here()[:2]) - cost) < NO_DIFFERENCE:
                noise[fields == field] = 0
    return noise


def finished(
    solution: Solution, scales: Scales, periods: Sequence[float], notes: Sequence[str] = ()
) -> SeriesFit:
    """The fit at a solution. Its notes are the caller's, and what else deserves a warning."""
    problem, iterate, posterior = solution.problem, solution.iterate, Posterior(solution)
    model, record, measurement, n = (
        problem.model,
        problem.record,
        problem.measurement,
        problem.model.n_state,
    )
    (std, estimate), groups = posterior.states(), posterior.unidentified()
    mean, notes = problem.prior.values(iterate.u), list(notes)
    if not solution.converged:
        notes.append(
            "the fit has not converged, so its values and errors may be wrong; try narrower "
            "priors, or fewer terms"
        )
    for group in groups:
        what = "is not" if len(group) == 1 else "are not separately"
        notes.append(
            f"{_checks.listing(group, 8)} {what} identified: the data leave it to the prior"
        )
    sizes = np.full(record.values.shape, np.nan)
    sizes[measurement.rows, measurement.columns] = measurement.scales(iterate.errors)
    sizes = np.where(np.isnan(record.std), sizes, record.std)
    return SeriesFit(
        model=model,
        series=record.series,
        parameter_mean=mean,
        parameter_covariance=posterior.covariance(),
        state_mean=iterate.path[record.node_of_row, :n],
        state_std=std[record.node_of_row, :n],
        model_noise=_effective_noise(solution),
        hinted_noise=_effective_noise(solution.alternative) if solution.alternative else None,
        observation_std=medians(sizes),
        log_likelihood=float(iterate.u @ iterate.u) / 2 - solution.cost,
        converged=solution.converged,
        unidentified=groups,
        notes=tuple(notes),
        estimate=estimate,
        scales=replace(scales, inputs=None),
        periods=tuple(periods),
    )
