"""Fits one form of equation to the earlier parts of a record, and has it forecast the later."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from enkfml._types import Floats
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales
from enkfml.errors import DivergenceError
from enkfml.fitting import hindcast
from enkfml.fitting.candidates import Form, saturating
from enkfml.fitting.logarithms import logs_of
from enkfml.models.model import Model
from enkfml.statespace.budget import CALL, SECOND, Budget
from enkfml.statespace.guard import numerical_guard
from enkfml.statespace.initialisation import VAGUE, Initialisation, Start
from enkfml.statespace.priors import state_priors
from enkfml.statespace.problem import Iterate, NotFiniteError, Problem
from enkfml.statespace.pruning import select_terms, shortlisted
from enkfml.statespace.record import Record, start_times
from enkfml.statespace.refinement import expanded_at, refine
from enkfml.statespace.search import reconsidered, solve
from enkfml.statespace.solution import QUICK, ROUGH, Solution, SolverOptions
from enkfml.statespace.trajectory import optimise_path
from enkfml.validation.skill import MODEL, Skill

VALUES_PER_TERM = 3
#: Past the second order. With fewer, some plausible coefficients are unstable.
VALUES_PER_ORDER = 30
#: The most work for a form that is not linear, and the fewest passes that it must allow.
MOST_WORK, FEWEST_PASSES = 6 * SECOND, 6
#: Up to this many rows times the square of the columns, the later part of the record is forecast
#: in several stretches, each after a new fit.
SMALL = 1000
#: Of the spread of the data: the one-step error of a rough record.
ROUGH_SHARE = 0.2
#: Plain polynomials of up to this many terms are tried whatever they cost.
MOST_NEEDED = 170
CUTS = (0.55, 0.7, 0.85)


@dataclass(frozen=True, eq=False)
class Opening:
    """Where the fit of a form to a whole record starts."""

    start: Start
    scales: Scales
    #: As `saturating` gives them.
    labels: list[list[str]] | None


@dataclass(frozen=True, eq=False)
class Audition:
    form: Form
    #: None if the form could not be judged; then `fault` says why.
    skill: Skill | None = None
    fault: str = ""
    #: To each of the earlier parts.
    fits: tuple[Solution, ...] = ()
    #: Of the whole record, and the last fit's path through it.
    opening: Opening | None = None
    path: Floats | None = None

    @property
    def kept(self) -> set[str]:
        problems = [found.problem for found in self.fits]
        return {n for p in problems for n in np.array(p.model.parameter_names)[p.prior.varies]}

    @property
    def terms(self) -> int:
        return int(self.fits[-1].problem.prior.varies.sum()) if self.fits else 0

    @property
    def cost(self) -> float:
        """Minus the log-likelihood of the values themselves, whether or not they were logged.
        What the vague prior of each hidden variable costs is given back."""
        if not self.fits:
            return np.inf
        last = self.fits[-1]
        record = last.problem.record
        hidden = (last.problem.model.n_state - record.values.shape[1]) * len(record.series)
        jacobian = np.nansum(record.values[:, self.form.logged])
        return float(last.cost + jacobian - hidden * np.log(VAGUE))

    @property
    def work(self) -> float:
        return self.opening.start.problem.budget.spent if self.opening else 0.0

    @property
    def score(self) -> float:
        """The logarithm of its error over that of the best simple method."""
        return np.inf if self.skill is None else self.skill.versus(self.skill.rival())[0]

    @property
    def rough(self) -> bool:
        """Whether it is driven by noise that leaves much of even the next value open."""
        if self.skill is None or not self.fits[-1].noisy:
            return False
        return bool(np.nanmean(self.skill.squares[MODEL][:, 0]) > ROUGH_SHARE**2)

    @property
    def complexity(self) -> tuple[int, ...]:
        form = self.form
        return (
            self.terms + 2 * form.order + max(form.degree, 1) + form.saturating,
            form.order,
            form.degree,
            form.trend,
            form.mixed,
        )


def cuts_of(series: Sequence[Observations]) -> list[int]:
    """The rows at which each unseen stretch starts, and the end."""
    rows, columns = sum(map(len, series)), series[0].values.shape[1]
    several = 40 <= rows <= SMALL / columns**2
    return [round(share * rows) for share in (*(CUTS if several else [hindcast.SEEN_SHARE]), 1)]


def opening(form: Form, series: Sequence[Observations], periods: Sequence[float]) -> Opening:
    record = Record(logs_of(series, form.logged), start_times(series, None), True)

    def starts_of(model: Model) -> Initialisation:
        prior = PriorTable.parse("parameters", None, model.n_parameters, tuple)
        return Initialisation(
            model, record, state_priors(None, len(series), model.state_names), prior
        )

    labels = None
    if form.saturating:
        linear = replace(form, degree=1).polynomial(series, periods)
        model, labels = saturating(linear, starts_of(linear).scales)
        starts = starts_of(model)
    else:
        starts = starts_of(form.polynomial(series, periods))
    start = next(iter(starts))
    start.problem.budget.lane += form.saturating * CALL * start.problem.variables
    start.problem.approximate = form.degree <= 1 and not form.empty
    if form.empty:
        problem = start.problem.with_prior(start.problem.prior.without(start.problem.prior.varies))
        start = Start(problem, replace(start.iterate, u=np.zeros(0)))
    return Opening(start, starts.scales, labels)


def _part(start: Start, rows: int) -> Start:
    head = start.problem.head(rows)
    path = head.record.carried(start.iterate.path, start.problem.record)
    return Start(head, replace(start.iterate, path=path))


def _followed_on(start: Start, earlier: Solution) -> Iterate:
    """The earlier fit, with a path for the whole record. The noise falls from that of the start,
    with which the path is easy to find."""
    problem, iterate = start.problem.with_prior(earlier.problem.prior), earlier.iterate
    path: Floats = start.iterate.path
    for share in (1, 0.1, 0.01):
        noise = np.maximum(
            iterate.noise, share * start.iterate.noise * (share == 1 or not earlier.noisy)
        )
        loose = replace(iterate, path=path, noise=noise)
        path = optimise_path(problem, loose, path, len(path) / 100, False)[0].iterate.path
        if earlier.noisy and share < 1:
            break
    return replace(iterate, path=path)


def _too_rich(
    form: Form, series: Sequence[Observations], periods: Sequence[float], rows: int
) -> str:
    try:
        model = form.polynomial(series, periods)
    except ValueError:
        return "too many terms"
    values = np.count_nonzero(~np.isnan(np.concatenate([one.values for one in series])[:rows]))
    fewest = VALUES_PER_TERM * model.n_parameters + model.n_state
    if not form.empty and values < max(fewest, VALUES_PER_ORDER * model.n_state * (form.order > 2)):
        return "too many terms for so few values"
    plain = form.order == 1 and not (form.seasonal or form.saturating or form.mixed)
    needed = plain and (form.degree <= 1 or (not form.trend and model.n_parameters <= MOST_NEEDED))
    return "too many terms to try" if _costly(model, rows, FEWEST_PASSES) and not needed else ""


def _costly(model: Model, rows: int, passes: int) -> bool:
    """Whether so many passes of Fisher scoring with every term would be too much work."""
    budget, n = Budget.of(model), model.n_state
    budget.count(rows, rows, (n + 1) * (model.n_parameters + 2 * n), n)
    return budget.spent > MOST_WORK / passes


def _enriched(
    problem: Problem, earlier: Solution, path: Floats, options: SolverOptions
) -> Solution:
    """Chooses among the problem's terms, starting from a fit that has some of them."""
    theirs, names = earlier.problem, problem.model.parameter_names
    values = dict(
        zip(theirs.model.parameter_names, theirs.prior.values(earlier.iterate.u), strict=True)
    )
    u = problem.prior.coordinates(np.array([values.get(name, 0) for name in names]))
    full = expanded_at(problem, replace(earlier.iterate, u=u, path=path), earlier.noisy)
    return reconsidered(select_terms(full, options), options)


def audition(
    form: Form,
    series: Sequence[Observations],
    periods: Sequence[float],
    parent: Audition | None,
    work: float,
) -> Audition:
    """parent is a simpler form to start from, if it has the same variables. work limits any
    form but the first-order linear ones."""
    cuts = cuts_of(series)
    if fault := _too_rich(form, series, periods, cuts[-2]):
        return Audition(form, fault=fault)
    try:
        with numerical_guard():
            whole = (first := opening(form, series, periods)).start
            whole.problem.budget.limit = work if form.degree > 1 or form.order > 1 else np.inf
            names = set(whole.problem.model.parameter_names)
            related = parent and parent.form.order == form.order and parent.kept <= names
            inherited = parent.fits if parent and related else ()
            return _judged(form, first, periods, cuts, inherited)
    except (NotFiniteError, DivergenceError):
        return Audition(form, fault="the fit failed")


def _judged(
    form: Form,
    first: Opening,
    periods: Sequence[float],
    cuts: list[int],
    inherited: Sequence[Solution],
) -> Audition:
    whole, path = first.start, first.start.iterate.path
    options = form.options(QUICK, whole.problem.model)
    leads, skills = hindcast.leads_of(whole.problem, cuts[-1] - cuts[0]), []
    fits: list[Solution] = []
    for k, stretch in enumerate(pairwise(cuts)):
        part = _part(whole, stretch[0])
        if _costly(part.problem.model, stretch[0], 2 * FEWEST_PASSES) and not (
            inherited and form.degree < 2
        ):
            found = select_terms(
                solve(shortlisted(part), None, replace(ROUGH, thorough=False)), options
            )
        elif inherited:
            earlier = inherited[k]
            found = _enriched(
                part.problem, earlier, earlier.iterate.path, replace(options, rounds=2)
            )
        elif fits and fits[-1].noisy:
            so_far = part.problem.record.carried(path, whole.problem.record)
            found = _enriched(part.problem, fits[-1], so_far, options)
        else:
            found = select_terms(solve(part, None, replace(ROUGH, thorough=False)), options)
        fits.append(found)
        path = _followed_on(whole, found).path
        forecaster = hindcast.Forecaster(whole.problem, path, found, form.logged)
        share = 1 / (len(cuts) - 1)
        skills.append(hindcast.scored(forecaster, whole.problem, stretch, leads, periods, share))
    skill = Skill.joined([one for one in skills if one is not None])
    fault = "too few values to judge it" if skill is None else ""
    if not (fault or hindcast.bounded(found.problem, found.iterate)):
        fault = "its free run blows up"
    return Audition(form, skill, fault, tuple(fits), first, path)


def refitted(found: Audition, options: SolverOptions) -> Solution:
    """To the whole of the record that it was judged on, choosing its terms anew."""
    assert found.opening is not None
    assert found.path is not None
    whole, last = found.opening.start.problem, found.fits[-1]
    options = found.form.options(options, whole.model)
    whole.budget.limit = whole.budget.spent + 2 * MOST_WORK
    same = whole.with_prior(last.problem.prior)
    iterate = replace(last.iterate, path=found.path)
    if last.noisy and _costly(whole.model, len(found.path), FEWEST_PASSES):
        return refine(same, iterate, True, options)
    last = refine(same, iterate, last.noisy, ROUGH)
    return _enriched(whole, last, last.iterate.path, options)
