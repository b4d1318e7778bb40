"""Differential equations: libraries of terms, of which the data choose some."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from enkfml._types import Floats
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales
from enkfml.data.seasons import frequencies_in
from enkfml.fitting import hindcast
from enkfml.models.equations import Equations
from enkfml.models.polynomial import Polynomial
from enkfml.models.text.tokens import written
from enkfml.statespace.initialisation import Initialisation, Start
from enkfml.statespace.priors import state_priors
from enkfml.statespace.problem import Problem
from enkfml.statespace.pruning import reselected, select_terms, shortlisted
from enkfml.statespace.record import Record, start_times, table_of
from enkfml.statespace.refinement import refine
from enkfml.statespace.search import reconsidered, solve
from enkfml.statespace.selection import term_penalty
from enkfml.statespace.solution import QUICK, ROUGH, Solution, SolverOptions
from enkfml.statespace.trajectory import optimise_path

VALUES_PER_TERM, MOST_TERMS, MOST_HARMONICS = 3, 170, 3
#: With more terms than this, a fit of the path alone thins them out first.
MANY_TERMS = 24
#: Errors are summed over so many stretches, and at most so many of them count as one.
BATCHES, MOST_ALIKE = 16, 19
#: Dry friction is the hyperbolic tangent of the velocity over this share of its spread.
SLIP = 0.02
DEGREES = {0: "no dynamics", 1: "linear", 2: "quadratic", 3: "cubic"}


@dataclass(frozen=True)
class Library:
    """The polynomial equations of a degree and an order, with any inputs and seasons added."""

    degree: int
    order: int = 1
    friction: bool = False

    def __str__(self) -> str:
        order = ", second order" if self.order > 1 else ""
        return DEGREES[self.degree] + order + (", dry friction" if self.friction else "")

    def polynomial(self, series: Sequence[Observations], periods: Sequence[float]) -> Polynomial:
        table = table_of(series)
        frequencies = frequencies_in(table.times, table.values, periods if self.degree else ())
        present = [p for p in periods if np.isclose(frequencies * p, 1).any()]
        make = partial(
            Polynomial,
            series[0].names or (),
            self.degree,
            inputs=list(series[0].inputs) if self.degree else None,
            order=self.order,
            period=present or None,
            harmonics=min(MOST_HARMONICS, len(frequencies) // len(present)) if present else 1,
            seasonal_degree=0,
        )
        # Inputs multiply the variables only where that leaves few terms to choose from.
        plain = make(input_degree=1)
        whole = make() if plain.n_parameters <= MANY_TERMS else plain
        return whole if whole.n_parameters <= MANY_TERMS else plain

    def suits(self, series: Sequence[Observations], periods: Sequence[float], rows: int) -> bool:
        """Returns whether so many first rows have the values for it, and it is not too large."""
        try:
            model = self.polynomial(series, periods)
        except ValueError:  # it has too many terms to be made
            return False
        values = np.count_nonzero(~np.isnan(table_of(series).values[:rows]))
        room = min(MOST_TERMS / self.order**2, (values - model.n_state) / VALUES_PER_TERM)
        return model.n_parameters <= room or not self.degree


#: Simplest first.
LIBRARIES = (
    Library(1),
    Library(2),
    Library(1, 2),
    Library(1, 2, friction=True),
    Library(3),
    Library(3, 2),
)


def _with_friction(plain: Polynomial, scales: Scales) -> tuple[Equations, list[list[str]]]:
    """Returns the equations with a term for friction, and what each parameter multiplies."""
    lines, labels = [], []
    for name, equation, spread in zip(
        plain.state_names, plain.traits().equations, scales.spread, strict=True
    ):
        terms = {plain.parameter_names[int(k or 0)]: str(label) for k, label in equation.terms}
        if terms:
            terms[f"{name}: friction"] = f"tanh({written(name)}/{SLIP * spread:.1g})"
            right = (f"`{own}`*{label}".removesuffix("*1") for own, label in terms.items())
            lines.append(f"{written(name)}' = {' + '.join(right)}")
        labels.append(list(terms.values()))
    return Equations("\n".join(lines), inputs=list(plain.traits().inputs) or None), labels


def _initialisation(model: Polynomial | Equations, record: Record) -> Initialisation:
    """Returns the model's starts, with the default priors."""
    states = state_priors(None, len(record.series), model.state_names)
    prior = PriorTable.parse("parameters", None, model.n_parameters, tuple)
    return Initialisation(model, record, states, prior)


def _with_penalty(found: Solution, problem: Problem, options: SolverOptions) -> SolverOptions:
    """Returns the options with the penalty of a term. Errors that follow a pattern in time count
    for fewer (Bartlett 1935), so each term must explain more of them."""
    errors, measurement = np.zeros(problem.record.values.shape), problem.measurement
    errors[measurement.rows, measurement.columns] = found.linear.here().innovations[:, 0]
    total = np.vdot(errors, errors) + 1e-300
    memory = max(np.vdot(errors[1:], errors[:-1]) / total, 0)
    # Batch means show slow patterns too. White errors seldom give them twice their share.
    slow = sum(np.sum(part.sum(axis=0) ** 2) for part in np.array_split(errors, BATCHES)) / total
    factor = np.clip(max((1 + memory) / (1 - memory + 1e-9), slow / 2), 1, MOST_ALIKE)
    penalty = term_penalty(len(measurement.values), problem.model.n_parameters)
    return replace(options, penalty=float(penalty * factor))


class Candidate:
    """A library on a record, which is fitted to ever more of its first rows.

    Args:
        work: The most work for each fit, in the units of statespace/budget.py.

    Attributes:
        fitted: Whether any fit has succeeded.
        solution: The latest fit, if so.
        labels: For equations as text, what each parameter multiplies, by variable.
    """

    solution: Solution

    def __init__(
        self,
        library: Library,
        series: Sequence[Observations],
        periods: Sequence[float],
        work: float,
    ) -> None:
        self._library, self._work, self.labels = library, work, None
        record = Record(series, start_times(series, None), True)
        starts = _initialisation(plain := library.polynomial(series, periods), record)
        if library.friction:
            model, self.labels = _with_friction(plain, starts.scales)
            starts = _initialisation(model, record)
        start = next(iter(starts))
        start.problem.approximate = library.degree == 1
        if not library.degree:
            prior = start.problem.prior
            problem = start.problem.with_prior(prior.without(prior.varies))
            start = Start(problem, replace(start.iterate, u=np.zeros(0)))
        self.scales, self._start = starts.scales, start
        self._path, self.fitted = start.iterate.path, False

    def fit(self, rows: int, options: SolverOptions = QUICK, work: float = 0.0) -> None:
        """Fits so many first rows, and chooses the terms anew."""
        whole = self._start.problem
        head, budget = whole.head(rows), whole.budget
        path = head.record.carried(self._path, whole.record)
        budget.limit = budget.spent + max(work, self._work)
        if not self.fitted:
            start = Start(head, replace(self._start.iterate, path=path))
            start = shortlisted(start) if head.model.n_parameters > MANY_TERMS else start
            found = solve(start, None, replace(ROUGH, thorough=False))
            found = select_terms(found, _with_penalty(found, head, options))
        else:
            last = self.solution
            kept = head.with_prior(last.problem.prior)
            found = refine(kept, replace(last.iterate, path=path), last.noisy, ROUGH)
            found = reselected(found, head.prior, _with_penalty(found, head, options))
            found = reconsidered(found, options)
        self.solution, budget.limit = found, np.inf
        self._path = found.iterate.path if len(path) == len(self._path) else self._followed()
        self.fitted = True

    def _followed(self) -> Floats:
        """Returns a path through the whole record. The noise falls from that of the start, with
        which the path is easy to find."""
        start, found = self._start, self.solution
        problem, path = start.problem.with_prior(found.problem.prior), start.iterate.path
        for share in (1, 0.1, 0.01)[: 2 if found.noisy else 3]:
            extra = share * start.iterate.noise * (share == 1 or not found.noisy)
            loose = replace(found.iterate, path=path, noise=np.maximum(found.iterate.noise, extra))
            path = optimise_path(problem, loose, path, len(path) / 100, False)[0].iterate.path
        return path

    def kept(self) -> list[str]:
        """Returns the names of the terms that the latest fit has."""
        problem = self.solution.problem
        return list(compress(problem.model.parameter_names, problem.prior.varies))

    def fault(self) -> str:
        """Returns why the latest fit is no model of this library's kind, or nothing if it is."""
        if self._library.degree and not self.kept():
            return "no term is supported"
        lacks = self._library.friction and not any(n.endswith(": friction") for n in self.kept())
        return "no friction is supported" * lacks

    def forecaster(self) -> hindcast.Hindcaster:
        """Returns what forecasts the later rows with the latest fit."""
        return hindcast.Hindcaster(self._start.problem, self._path, self.solution, ())
