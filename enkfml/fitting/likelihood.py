"""Makes a `Fit` of the state-space solver's solution, and is the backend of such a fit.

The likelihood itself is in `statespace.problem`, and the search is run by `by_likelihood`.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.likelihood import nearest_turn
from enkfml.data.scales import Scales
from enkfml.errors import DivergenceError
from enkfml.filters.filter import Filter
from enkfml.fitting import hindcast, plotting, warm_start
from enkfml.fitting.backend import Backend, Findings
from enkfml.fitting.fitted import Fit
from enkfml.fitting.logarithms import Logged, exponentiated
from enkfml.fitting.profile import Profile
from enkfml.fitting.report import unidentified_note
from enkfml.models.statement import Equation, Statement, named_equations
from enkfml.statespace.guard import numerical_guard
from enkfml.statespace.posterior import Estimate, Posterior, symmetric_root
from enkfml.statespace.priors import WhitenedPrior
from enkfml.statespace.problem import Iterate, NotFiniteError, Problem
from enkfml.statespace.pruning import reselected
from enkfml.statespace.record import medians
from enkfml.statespace.refinement import refine
from enkfml.statespace.solution import QUICK, Solution
from enkfml.validation.rolling import Forecaster, seen_rows
from enkfml.validation.verdict import innovation_doubts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


#: Model noise that changes the log-likelihood by less than this is reported as zero.
NO_DIFFERENCE = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class Likelihood(Backend):
    """Keeps the solver's estimate, from which it forecasts, profiles and starts filters."""

    estimate: Estimate
    scales: Scales
    #: Model noise that the data hint at, but that was not used.
    hinted_noise: Floats | None = None
    #: For equations as text that are sums of terms: what each parameter multiplies, by variable.
    labels: Sequence[Sequence[str]] | None = None
    #: The columns of which the estimate has the logarithms.
    logged: Logged = ()
    #: If terms were selected, the prior that has all of them.
    choices: WhitenedPrior | None = None

    def method(self) -> str:
        return "likelihood"

    def terms(self, fit: Fit) -> Sequence[Equation]:
        """Returns the model's equations, or those that `labels` spells out if there are any."""
        if not self.labels:
            return fit.model.traits().equations
        numbers = itertools.count()
        terms = {
            k: [(next(numbers), label) for label in own] for k, own in enumerate(self.labels) if own
        }
        return named_equations(fit.state_names, terms, fit.model.traits().inputs)

    def statement(self, fit: Fit) -> Statement:
        """Returns the equations and their estimates, in centred variables where possible."""
        known, centring, plain = self.estimate, fit.model.traits().centred, super().statement(fit)
        if centring is None or not (known.prior.limits.free.all() and len(known.root)):
            return replace(plain, equations=self.terms(fit))
        root = symmetric_root(fit.parameter_covariance)
        moves = root.T * np.sqrt(len(root) - 0.5)
        members = fit.parameter_mean + np.vstack([moves, -moves])
        return centring(self.scales, lambda: members) or plain

    def problem(self, fit: Fit) -> Problem:
        """Returns the solver's problem, built anew so that threads do not share it."""
        return self.estimate.problem(fit.model, fit.series)

    def first_state(self, fit: Fit, series: int) -> tuple[float, Floats]:
        node = self.problem(fit).record.first_nodes[series]
        start = float(self.estimate.start_times[series])
        return start, self.estimate.iterate.path[node, : fit.model.n_state]

    def forecaster(self, fit: Fit) -> Forecaster:
        """Returns the forecaster of a refit, or raises `DivergenceError` if that fails.

        The refit starts from the whole record's optimum, and keeps its kind of noise. Any selection
        of terms is made again.
        """
        problem, iterate = self.problem(fit), self.estimate.iterate
        head = problem.head(seen_rows(len(fit.times)))
        path = head.record.carried(iterate.path, problem.record)
        try:
            earlier = refine(head, replace(iterate, path=path), self.estimate.noisy, QUICK)
            if self.choices is not None:
                earlier = reselected(earlier, self.choices, QUICK)
            return hindcast.Hindcaster(problem, iterate.path, earlier, self.logged).forecasts
        except NotFiniteError:
            raise DivergenceError("the fit without the end of the record failed") from None

    def findings(self, fit: Fit) -> Findings:
        known, remarks = self.estimate, []
        doubts = innovation_doubts(known.innovations, fit.times, fit.clock, 'give errors="student"')
        if fit.model.n_parameters and not fit.parameter_mean.any():
            kind = "a random walk" if fit.model_noise.any() else "noise about a constant"
            remarks.append(f"No term is supported by the data, which look like {kind}.")
        if self.logged:
            names = _checks.listing([(fit.series[0].names or ())[k] for k in self.logged])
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
        bounded = hindcast.bounded(self.problem(fit), known.iterate)
        return Findings(bounded, tuple(doubts), tuple(remarks))

    def filter(self, fit: Fit, options: dict[str, Any]) -> Filter:
        return warm_start.filter_after(fit, self.estimate, options)

    def profile(self, fit: Fit, name: str, level: float) -> tuple[float, float]:
        problem, known = self.problem(fit), self.estimate
        k = fit.parameter_names.index(_checks.choice("name", name, fit.parameter_names))
        prior, held = known.prior, np.arange(len(fit.parameter_mean)) == k
        best, std = prior.latent(known.iterate.u), np.linalg.norm(prior.root[k] @ known.root)

        def refit(
            value: float, near: tuple[Iterate, Floats]
        ) -> tuple[float, tuple[Iterate, Floats]]:
            # `without` conditions on zero, so the value is moved there and back.
            given = replace(prior, mean=prior.mean - value * held).without(held)
            given = replace(given, mean=given.mean + value * held)
            start = replace(near[0], u=given.coordinates(near[1]))
            try:
                found = refine(problem.with_prior(given), start, known.noisy)
            except NotFiniteError:
                return lowest + 1e6, near
            own = (value - prior.mean[k]) / np.linalg.norm(prior.root[k])
            return found.cost + own**2 / 2, (found.iterate, given.latent(found.iterate.u))

        with numerical_guard():
            lowest = refine(problem, known.iterate, known.noisy).cost
            ends = Profile(refit, best[k], lowest, (known.iterate, best)).interval(
                float(std), level
            )
        low, high = prior.limits.physical(np.array(ends)[:, None] + 0 * best)[:, k]
        return float(low), float(high)

    def plot(self, fit: Fit) -> Figure:
        problem, known = self.problem(fit), self.estimate
        record = problem.record
        states = known.iterate.path[record.node_of_row]
        fitted = exponentiated(problem.measurement.operator(states, record.windows), self.logged)
        values = nearest_turn(record.kinds, exponentiated(record.values, self.logged), fitted)
        return plotting.draw(fit, values, fitted, known.innovations)


def _effective_noise(solution: Solution) -> Floats:
    """Returns the model noise to report, with zero wherever it makes no difference to the cost.

    An estimated variance only approaches zero.
    """
    linear, fields = solution.linear, solution.problem.fields
    noise = linear.iterate.noise[: len(fields)] * (not linear.iterate.slack)
    if solution.noisy:
        cost = linear.cost_here()
        for field in np.unique(fields):
            without = linear.iterate.noise.copy()
            without[: len(fields)] = np.where(fields == field, 0, noise)
            other = linear.with_noise(without)
            if abs(other.cost_here() - cost) < NO_DIFFERENCE:
                noise[fields == field] = 0
    return noise


def fit_from_solution(
    solution: Solution,
    scales: Scales,
    periods: Sequence[float],
    notes: Sequence[str] = (),
    **kept: Any,
) -> Fit:
    """Returns the `Fit` at a solution, with the errors of its `Posterior`.

    Args:
        scales: The scales of the state, from `Initialisation`.
        periods: The periods of the seasons that the simple methods may use.
        notes: The caller's warnings. Those on convergence and identifiability are added.
        kept: Further fields of `Likelihood`.
    """
    problem, iterate, posterior = solution.problem, solution.iterate, Posterior(solution)
    model, record, measurement = problem.model, problem.record, problem.measurement
    (std, estimate), groups = posterior.states(), posterior.unidentified()
    mean, notes = problem.prior.values(iterate.u), list(notes)
    if not solution.converged:
        notes.append(
            "the fit has not converged, so its values and errors may be wrong; try narrower "
            "priors, or fewer terms"
        )
    notes += map(unidentified_note, groups)
    sizes = np.full(record.values.shape, np.nan)
    sizes[measurement.rows, measurement.columns] = measurement.scales(iterate.errors)
    sizes = np.where(np.isnan(record.std), sizes, record.std)
    hinted = _effective_noise(solution.alternative) if solution.alternative else None
    return Fit(
        model=model,
        series=record.series,
        parameter_mean=mean,
        parameter_covariance=posterior.covariance(),
        state_mean=estimate.iterate.path[record.node_of_row, : model.n_state],
        state_std=std[record.node_of_row, : model.n_state],
        model_noise=_effective_noise(solution),
        observation_std=medians(sizes),
        log_likelihood=float(iterate.u @ iterate.u) / 2 - solution.cost,
        converged=solution.converged,
        unidentified=groups,
        notes=tuple(notes),
        backend=Likelihood(
            estimate=estimate,
            scales=replace(scales, inputs=None),
            hinted_noise=hinted,
            **kept,
        ),
        periods=tuple(periods),
    )
