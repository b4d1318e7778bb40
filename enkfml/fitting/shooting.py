"""The fit of exact equations by single shooting, from many starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices, Mask
from enkfml.analysis.sampling import centred_basis, standard_anomalies
from enkfml.data.priors import PriorTable
from enkfml.data.seasons import periods_of
from enkfml.errors import DivergenceError
from enkfml.filters.filter import Filter
from enkfml.fitting import multistart, plotting, warm_start
from enkfml.fitting.backend import Backend, Findings
from enkfml.fitting.fitted import Fit
from enkfml.fitting.profile import profile_end
from enkfml.fitting.report import bound_note, unidentified_note
from enkfml.fitting.request import Request
from enkfml.fitting.shooting_problem import LARGEST, Shooting, Unknowns, unknowns_of
from enkfml.models.model import Model
from enkfml.models.statement import Statement
from enkfml.models.text import tree
from enkfml.statespace.posterior import loose_groups
from enkfml.statespace.priors import state_priors
from enkfml.statespace.record import head_of, start_times, table_of
from enkfml.validation.rolling import FEWEST_UNSEEN, Stretch, seen_rows
from enkfml.validation.skill import HALF_WIDTH, Forecasts, Skill
from enkfml.validation.verdict import innovation_doubts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: An unknown with no prior is taken to be within this many of its own sizes.
FLAT = 10.0
#: Residuals this many times their stated errors, or their own scatter from row to row, are absurd.
ABSURD = 3.0
#: The normal approximation is poor if the cost is off by this factor, two deviations out.
SKEWED = 3.0


@dataclass(frozen=True, eq=False)
class Linearised:
    """A problem at an optimum. The slopes are by the coordinates, on the last axis."""

    states: Floats
    measured: Floats
    state_slopes: Floats
    #: Of the measured values, as logarithms where their errors are log-normal.
    slopes: Floats

    @classmethod
    def at(cls, problem: Shooting, z: Floats) -> Linearised:
        lanes, steps = problem.fd_lanes(z, multistart.typical_sizes(problem))
        states, measured = problem.run(lanes)
        slopes = [
            np.nan_to_num((own[:, 1:] - own[:, :1]).swapaxes(1, 2) / steps, posinf=0, neginf=0)
            for own in (states, problem.transformed(measured))
        ]
        return cls(states[:, 0], measured[:, 0], *slopes)


def _posterior(problem: Shooting, z: Floats, near: Linearised) -> tuple[Floats, Floats, Floats]:
    """Returns the errors of the values, a root of the covariance of z, and the part of that root
    which the data leave to the prior."""
    unknowns, misses = problem.unknowns, problem.misses(z[None])[:, 0]
    errors, (low, high) = problem.errors(misses), unknowns.bounds
    # Estimated errors have been fitted too, and Student's t is wider than the normal.
    freedom = max(len(misses) - int(np.count_nonzero(unknowns.widths)), 3)
    errors = errors * np.where(np.isnan(problem.stated), np.sqrt(len(misses) / (freedom - 2)), 1)
    widths = np.fmin(unknowns.widths, (high - low) / np.sqrt(12))
    widths = np.where(
        np.isinf(widths), FLAT * (np.abs(z) + 0.1 * multistart.typical_sizes(problem)), widths
    )
    design = near.slopes[problem.seen] / errors[:, None] * widths
    _, sizes, axes = np.linalg.svd(
        np.vstack([design, np.zeros((len(z),) * 2)]), full_matrices=False
    )
    root = widths[:, None] * axes.T / np.sqrt(1 + sizes**2)
    return errors, root, root * (sizes < 1)


def _at_bounds(unknowns: Unknowns, z: Floats, root: Floats) -> Mask:
    low, high = unknowns.bounds
    reach = np.minimum(np.nan_to_num(high - low, posinf=0), np.linalg.norm(root, axis=1) * 100)
    return np.asarray(np.minimum(z - low, high - z) < 1e-4 * reach)


@dataclass(frozen=True, kw_only=True, eq=False)
class Shot(Backend):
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
        return list(compress(self.unknowns.names, _at_bounds(self.unknowns, self.z, self.root)))

    def _problem(self, fit: Fit, rows: int | None = None) -> Shooting:
        return Shooting(fit.model, head_of(fit.series, rows or len(fit.times)), self.unknowns)

    def parameter_names(self, fit: Fit) -> tuple[str, ...]:
        return tuple(self.unknowns.names[: self.unknowns.parameters])

    def parameters(self, fit: Fit, series: int) -> Floats:
        return np.asarray(self._problem(fit).first(self.z[None], series)[1][0])

    def first_state(self, fit: Fit, series: int) -> tuple[float, Floats]:
        return float(self.unknowns.starts[series]), self._problem(fit).first(self.z[None], series)[
            0
        ][0]

    def statement(self, fit: Fit) -> Statement:
        """Returns the equations, in which a parameter that differs by series stays a name."""
        source, names = self.unknowns.source[:, fit.model.n_state :], fit.model.parameter_names
        shared = np.where((source == source[0]).all(axis=0), source[0], -1).tolist()

        def coefficient(k: Any) -> Any:
            return (
                k
                if not isinstance(k, int)
                else int(source[:, k].max())
                if source[:, k].max() >= 0
                else float(self.parameters(fit, 0)[k])
            )

        def parameter(k: int) -> tree.Node:
            return tree.parameter(shared[k]) if shared[k] >= 0 else tree.symbol(names[k])

        equations = [one.renumbered(coefficient, parameter) for one in fit.model.traits().equations]
        return Statement(equations, fit.parameter_mean, fit.parameter_std)

    def learned_model(self, fit: Fit) -> Model:
        return fit.model.fix(self.parameters(fit, len(fit.series) - 1))

    def _forecasts(self, fit: Fit, origins: Indices, leads: Indices) -> Forecasts:
        """Returns forecasts from one run, since exact equations learn nothing from a row."""
        whole, head = self._problem(fit), self._problem(fit, seen_rows(len(fit.times)))
        with np.errstate(all="ignore"):
            z = multistart.descend(head, self.z).z
            errors, root, _ = _posterior(head, z, Linearised.at(head, z))
            near, sizes = Linearised.at(whole, z), np.full(whole.seen.shape, np.nan)
            sizes[whole.seen], typical = whole.stated, _by_column(head, errors)
            sizes = np.where(np.isnan(sizes), typical, sizes)
            reach = HALF_WIDTH * np.hypot(np.linalg.norm(near.slopes @ root, axis=2), sizes)
            low, high = (
                np.where(whole.logged, near.measured * np.exp(move), near.measured + move)
                for move in (-reach, reach)
            )
        rows = np.minimum(origins[:, None] + leads, len(fit.times) - 1)
        return Forecasts(leads, near.measured[rows], low[rows], high[rows])

    def skill(self, fit: Fit) -> Skill | None:
        seen, table = seen_rows(len(fit.times)), table_of(fit.series, fit.periods)
        if len(fit.times) - seen <= FEWEST_UNSEEN or np.isnan(table.values[:seen]).all():
            return None
        return Stretch.of(table, seen).skill(partial(self._forecasts, fit))

    def findings(self, fit: Fit) -> Findings:
        doubts = innovation_doubts(self.residuals, fit.times, fit.clock, "leave it out")
        return Findings(None, tuple(doubts))

    def filter(self, fit: Fit, options: dict[str, Any]) -> Filter:
        """Returns a filter that continues the last series, and holds its constants fixed."""
        problem, n, last = self._problem(fit), fit.model.n_state, len(fit.series) - 1
        members = _checks.integer(
            "members", options.get("members", warm_start.MEMBERS), 2, _checks.MAX_MEMBERS
        )
        normals = standard_anomalies(np.random.default_rng(0), len(self.z), centred_basis(members))
        # Along a direction that the data leave open the valley may bend, so members stay close.
        sizes = np.where(self.unknowns.logged, 1, np.abs(self.z) + 1e-300)[:, None]
        moves = (
            self.root
            / np.maximum(np.abs(self.root / sizes).max(axis=0, initial=0) * 2, 1)
            @ normals
        ).T
        with np.errstate(all="ignore"):
            near = Linearised.at(problem, self.z)
        moves = np.clip(self.z + moves, *self.unknowns.bounds) - self.z
        state = near.states[-1] + moves @ near.state_slopes[-1].T
        values = problem.first(self.z + moves, last)[1]
        positive = np.append(self.unknowns.logged, False)[self.unknowns.source[last, n:]]
        latent = np.where(positive, np.log(np.where(positive, values, 1)), values)
        table = (
            PriorTable.parse("parameters", latent, latent.shape[1], tuple).table
            if latent.size
            else None
        )
        if table is not None:
            table[2, positive] = 0
        chosen = {
            "state": state,
            "parameters": None
            if table is None
            else PriorTable(table, np.ascontiguousarray(latent)),
        }
        chosen |= {"model_noise": 0, "inflation": 1, "rotate": True}
        return warm_start.filter_for(fit, chosen, options, fit.observation_std)

    def plot(self, fit: Fit) -> Figure:
        fitted, values = self._problem(fit).run(self.z[None])[1][:, 0], table_of(fit.series).values
        forecaster = partial(self._forecasts, fit) if fit.verdict().skill else None
        return plotting.draw(fit, values, fitted, self.residuals, forecaster)

    def profile(self, fit: Fit, name: str, level: float) -> tuple[float, float]:
        unknowns, problem = self.unknowns, self._problem(fit)
        k = list(unknowns.names).index(_checks.choice("name", name, list(unknowns.names)))
        held, ends = np.arange(len(self.z)) == k, []
        std = float(np.linalg.norm(self.root[k]))
        std = min(std, 1.0 if unknowns.logged[k] else abs(self.z[k]) or std)
        with np.errstate(all="ignore"):
            lowest = problem.cost(self.z)
            for sign, bound in zip((-1, 1), unknowns.bounds[:, k].tolist(), strict=True):
                path = [self.z]

                def rise(value: float, path: list[Floats] = path) -> float:
                    nearest = min(path, key=lambda z: abs(z[k] - value))
                    cost, z, *_ = multistart.descend(
                        problem, np.where(held, value, nearest), held=held
                    )
                    path.append(z)
                    return cost - lowest

                ends.append(
                    profile_end(rise, self.z[k], sign * std / 2, bound, level) if std else self.z[k]
                )
        low, high = np.exp(ends) if unknowns.logged[k] else ends
        return float(low), float(high)


def _by_column(problem: Shooting, errors: Floats) -> Floats:
    count = problem.seen.shape[1]
    with np.errstate(all="ignore"):
        return np.asarray(np.bincount(problem.column, errors, count) / problem.seen.sum(axis=0))


def _is_absurd(problem: Shooting, misses: Floats) -> bool:
    """Returns whether some column's residuals are far more than errors of measurement."""
    for column in np.unique(problem.column):
        own, stated = misses[problem.column == column], problem.stated[problem.column == column]
        if np.isfinite(stated).all() and np.mean((own / stated) ** 2) > ABSURD**2:
            return True
        smooth = np.mean(own**2) > ABSURD**2 * np.mean(np.diff(own, prepend=0) ** 2) / 2
        if smooth and np.mean(own**2) > 1e-6 * problem.values[problem.column == column].var():
            return True
    return False


def _skewed(problem: Shooting, z: Floats, root: Floats, among: Sequence[int]) -> list[int]:
    """Returns the unknowns along which the cost is far from its quadratic."""
    found, lowest = [], problem.cost(z)
    for k in among:
        move = 2 * root @ root[k] / np.linalg.norm(root[k])
        rises = [
            problem.cost(np.clip(z + s * move, *problem.unknowns.bounds)) - lowest for s in (-1, 1)
        ]
        found += [k] * (not 2 / SKEWED < min(rises) <= max(rises) < 2 * SKEWED)
    return found


def _notes(
    problem: Shooting, found: list[multistart.Optimum], root: Floats, blind: Floats
) -> tuple[bool, tuple[tuple[str, ...], ...], list[str], list[str]]:
    """Returns whether the search has settled, the groups that are not identified, the notes that
    cast doubt on the fit, and other remarks."""
    z, names, notes = found[0].z, np.array(problem.unknowns.names), []
    agreeing, longer = len(multistart.agreeing(found)), f"starts={max(100, 10 * len(found))}"
    if unsettled := not multistart.is_settled(found):
        notes.append(
            f"the search has not converged: {agreeing} of {len(found)} starts reached the "
            f"best value, which is too few or too late; search longer with {longer}"
        )
    elif unsettled := _is_absurd(problem, problem.misses(z[None])[:, 0]):
        notes.append(
            "the search has not converged: the misfit is far more than errors of measurement "
            f"explain; search longer with {longer}, or check the equations"
        )
    at_bound = _at_bounds(problem.unknowns, z, root)
    groups = loose_groups(names, root, blind * ~at_bound[:, None])
    notes += map(bound_note, names[at_bound].tolist())
    notes += map(unidentified_note, groups)
    loose = at_bound | np.isin(names, sum(groups, ())) | ~root.any(axis=1)
    skewed = _skewed(
        problem, z, root, np.flatnonzero(~loose[: problem.unknowns.parameters]).tolist()
    )
    listed = _checks.listing(names[skewed].tolist(), 8)
    remark = f"the normal approximation is poor for {listed}; profile() gives intervals"
    return not unsettled, groups, notes, [remark] * bool(skewed)


def by_shooting(request: Request, work: float = multistart.MOST_WORK) -> Fit:
    """Searches for the optimum, and returns the fit there."""
    model, series, readout = request.model, request.series, request.model.traits().readout
    time = 0.0 if request.time is None and readout and len(readout.started) else request.time
    priors = state_priors(request.state, len(series), model.state_names), request.prior
    unknowns = unknowns_of(model, series, priors, request.each or (), start_times(series, time))
    found = multistart.search(partial(Shooting, model, series, unknowns), request.starts, work)
    problem, z, count = Shooting(model, series, unknowns), found[0].z, unknowns.parameters
    with np.errstate(all="ignore"):
        if np.abs(misses := problem.misses(z[None])[:, 0]).max() >= LARGEST:
            raise DivergenceError(
                f"the fit failed: the model overflows, or is not defined, at all {len(found)} "
                "starts. Give priors nearer the truth, and check the unit of time"
            )
        near = Linearised.at(problem, z)
        errors, root, blind = _posterior(problem, z, near)
        converged, groups, notes, remarks = _notes(problem, found, root, blind)
    values, residuals = unknowns.values(z), np.full(problem.seen.shape, np.nan)
    spread = (np.where(unknowns.logged, values, 1)[:, None] * root)[:count]
    residuals[problem.seen] = -misses / errors
    return Fit(
        model=model,
        series=series,
        parameter_mean=values[:count],
        parameter_covariance=spread @ spread.T,
        state_mean=near.states,
        state_std=np.linalg.norm(near.state_slopes @ root, axis=2),
        model_noise=np.zeros(model.n_state),
        observation_std=_by_column(problem, problem.errors(misses)),
        log_likelihood=-problem.likelihood_cost(misses),
        converged=converged,
        unidentified=groups,
        notes=tuple(notes),
        remarks=tuple(remarks),
        periods=periods_of(series[0].clock, [one.times for one in series]),
        backend=Shot(unknowns=unknowns, z=z, root=root, residuals=residuals),
    )
