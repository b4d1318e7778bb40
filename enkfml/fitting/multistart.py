"""A multistart search for the optimum of a shooting problem (Raue et al. 2013).

Each start is descended by the solver's trust-region steps, with the errors that are not stated set
anew at each one. The search has settled once several starts reach the best value.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from enkfml._types import Floats, Mask
from enkfml.fitting.shooting_problem import Shooting
from enkfml.statespace.optimiser import Subproblem, TrustRegion
from enkfml.statespace.quadratic import Quadratic

#: A descent takes at most so many steps, and ends when a round of trials gains under the tolerance.
MOST_STEPS, ROUND, TOLERANCE = 200, 6, 2e-3
#: In the unknowns' own sizes: its first step, its longest, and the width that stands for no prior.
FIRST_RADIUS, LONGEST, FLAT = 2.0, 8.0, 1e4
#: Far from an optimum, the integrator's error may be this many times larger.
ROUGH = 100.0
#: A start is dropped unless this many more rounds like its last would bring it to the best.
PATIENCE = 12
#: Starts are made so many at a time, each the best of so many draws.
BATCH, DRAWS = 4, 3
#: The later half of a batch hops from the best so far, with this share of its coordinates drawn
#: again (Wales and Doye 1997). Such a start counts for so much of an independent one.
REDRAWN, HOP = 0.3, 0.2
#: Two optima are the same if their costs are this close, and so many settle a search.
SAME, AGREEING = 0.05, 3
#: It goes on while more than this share of the starts is expected to lead somewhere new, until
#: there have been so many.
UNSEEN, ENOUGH = 0.02, 40
#: By default a search ends after this work: steps of the integrator, times the variables and the
#: unknowns, and so much more for each run.
MOST_WORK, RUN = 3e8, 6000


class Optimum(NamedTuple):
    cost: float
    z: Floats
    #: Of its start: the number, and how much it counts as an independent one.
    number: int = 0
    weight: float = 1.0


def typical_sizes(problem: Shooting) -> Floats:
    """Returns a size for each unknown: its prior's, or the data's for a first state, or else 1."""
    unknowns, layout = problem.unknowns, problem.layout
    values = np.abs(np.vstack([one.values for one in problem.series]))
    sizes = np.ones(len(unknowns.names))
    sizes[unknowns.parameters :] = np.nanmean(values) or 1
    if layout.indices is not None:
        for own, one in zip(unknowns.source[:, layout.indices], problem.series, strict=False):
            levels = np.fmax.reduce(np.abs(one.values))
            sizes[own[(own >= 0) & (levels > 0)]] = levels[(own >= 0) & (levels > 0)]
    given = np.fmin(np.hypot(*unknowns.prior.moments()), sizes)
    return np.where(given > 0, given, sizes)


def _draws(problem: Shooting, number: int) -> Floats:
    """Returns the candidates for the start with this number. Start 0 is the prior's centre."""
    unknowns, rng = problem.unknowns, np.random.default_rng([0, number])
    (mean, std, *_), (low, high) = unknowns.prior.table, unknowns.bounds
    shape, sizes = (DRAWS if number else 1, len(mean)), typical_sizes(problem)
    normals, shares = (
        rng.standard_normal(shape) * bool(number),
        rng.random(shape) if number else 0.5,
    )
    # With no prior, a rate is one of the record's own, and a first state has the data's size.
    times = problem.series[0].times
    paces = np.array([1, len(times) / 4]) / (np.ptp(times) or 1)
    rates = np.where(rng.random(shape) < 0.3, 1, rng.choice(paces, shape))
    rates = rates / np.where(rng.random(shape) < 0.15, np.abs(problem.values).mean() or 1, 1)
    blind = np.where(np.arange(len(mean)) < unknowns.parameters, rates, sizes) * 10 ** (
        0.7 * normals
    )
    blind *= np.where(number and rng.random(shape) < 0.1, -1, 1)
    if problem.layout.indices is not None:
        for own, one in zip(
            unknowns.source[:, problem.layout.indices], problem.series, strict=False
        ):
            first = one.values[np.argmax(~np.isnan(one.values), axis=0), np.arange(len(own))]
            usable = (own >= 0) & np.isfinite(first)
            blind[:, own[usable]] = first[usable] * np.exp(0.2 * normals[:, own[usable]])
    # Wide bounds say little of the size, so half of the draws between them are blind ones.
    with np.errstate(invalid="ignore"):
        between = low + shares * (high - low)
    inside = ~unknowns.logged & (low < blind) & (blind < high) & (number % 2 == 1)
    bounded = np.where(inside, blind, between)
    return np.where(
        unknowns.prior.default, blind, np.where(np.isfinite(high), bounded, mean + std * normals)
    )


class ShootingSearch(TrustRegion):
    """Descends from one start. The errors that are not stated are set anew at each point.

    Args:
        best: The lowest cost of any start so far. It gives up when it is far behind that.
        held: The coordinates that stay as they are.
        steps: The integrator's, after which it gives up.
    """

    def __init__(
        self, problem: Shooting, z: Floats, best: float, held: Mask | None, steps: float
    ) -> None:
        super().__init__(FIRST_RADIUS, LONGEST)
        self._problem, self._best, self._steps = problem, best, steps
        self._sizes, self._free = typical_sizes(problem), problem.unknowns.widths > 0
        if held is not None:
            self._free &= ~held
        self.z, (self.cost, self._columns) = z, self._linearised(z)
        #: The cost after each attempt.
        self._costs = [self.cost]

    def _linearised(self, z: Floats) -> tuple[float, Floats]:
        """Returns the cost, and the residuals beside their derivatives, over the errors."""
        problem, free = self._problem, self._free
        lanes, moves = problem.fd_lanes(z, self._sizes)
        misses = problem.misses(lanes[np.append(True, free)])
        cost = problem.likelihood_cost(misses[:, 0]) + np.sum(problem.departures(z) ** 2) / 2
        misses[:, 1:] = (misses[:, 1:] - misses[:, :1]) / moves[free]
        return float(cost), misses / problem.errors(misses[:, 0])[:, None]

    def expand(self) -> Subproblem:
        unknowns, z, free = self._problem.unknowns, self.z, self._free
        unit = np.where(unknowns.logged, 1, np.abs(z) + 0.1 * self._sizes)[free]
        # A flat prior is taken to be far wider than any step, and centred here.
        widths = np.minimum(unknowns.widths[free], FLAT * unit)
        u = self._problem.departures(z)[free] * widths / unknowns.widths[free]
        data = Quadratic.from_residuals(u, self._columns * np.append(1, widths))
        triangle, target = data.with_prior()
        return Subproblem(triangle / widths, target, unit, (unknowns.bounds - z)[:, free])

    def attempt(self, change: Floats, tolerance: float) -> float:
        z = self.z.copy()
        z[self._free] += change
        cost, columns = self._linearised(z := z.clip(*self._problem.unknowns.bounds))
        if (gain := self.cost - cost) > 0:
            self.z, self.cost, self._columns = z, cost, columns
        self._costs.append(self.cost)
        return gain

    def is_exhausted(self) -> bool:
        gain = self._costs[-1 - ROUND] - self.cost if len(self._costs) > ROUND else np.inf
        behind = self.cost - PATIENCE * gain > self._best + SAME
        return gain < TOLERANCE or behind or self._problem.steps >= self._steps


def descend(
    problem: Shooting,
    z: Floats,
    best: float = np.inf,
    held: Mask | None = None,
    steps: float = np.inf,
) -> Optimum:
    """Returns the optimum near z, or where a `ShootingSearch` with these arguments gives up."""
    search = ShootingSearch(problem, z, best, held, steps)
    search.converge(TOLERANCE / 100, MOST_STEPS)
    return Optimum(search.cost, search.z)


def _from_start(problem: Shooting, z: Floats, best: float, steps: float) -> Optimum:
    """Descends on rough runs of the model, and goes on with precise ones if it may be the best."""
    problem.resolution *= ROUGH
    rough = descend(problem, z, best, steps=steps)
    problem.resolution /= ROUGH
    cost = problem.cost(rough.z)
    if cost - 10 * abs(cost - rough.cost) > best + SAME or problem.steps > steps:
        return Optimum(cost, rough.z)
    return descend(problem, rough.z, best, steps=steps)


def search(
    make: Callable[[], Shooting], starts: int | None, work: float = MOST_WORK
) -> list[Optimum]:
    """Returns the optimum from each start, best first. The result does not depend on the cores.

    Args:
        make: Gives a problem, for each start to have its own.
        starts: How many to make. By default they go on until they agree or the work is spent.
    """

    def one(number: int, leader: Optimum | None) -> tuple[Optimum, float]:
        problem, hop = make(), leader is not None and number % BATCH >= BATCH / 2
        draws, size = (
            _draws(problem, number),
            problem.model.n_state * (len(problem.unknowns.names) + 8),
        )
        if leader is not None and hop:
            shares = np.random.default_rng([1, number]).random(draws.shape)
            draws = np.where(
                shares <= shares.min(axis=1, keepdims=True, initial=1).clip(REDRAWN),
                draws,
                leader.z,
            )
        with np.errstate(all="ignore"):
            z = draws[0] if hop else min(draws, key=problem.cost)
            try:
                found = _from_start(
                    problem, z, leader.cost if leader else np.inf, MOST_WORK / 12 / size
                )
            except (ValueError, np.linalg.LinAlgError):  # its derivatives overflow
                found = Optimum(np.inf, z)
        return found._replace(
            weight=HOP if hop else 1.0, number=number
        ), problem.steps * size + problem.runs * RUN

    found: list[Optimum] = []
    program = make().model.traits().program
    compiled = program and not any(term.function for term in program().terms)
    with ThreadPoolExecutor(min(BATCH, os.cpu_count() or 1) if compiled else 1) as pool:
        while len(found) < (starts or np.inf) and (starts or work > 0):
            numbers = range(len(found), min(len(found) + BATCH, starts or 2**31))
            for optimum, spent in pool.map(
                one, numbers, [found[0] if found else None] * len(numbers)
            ):
                found, work = [*found, optimum], work - spent * (1 if compiled else 30)
            found.sort(key=lambda optimum: optimum.cost)
            # The expected share of the space with unseen optima (Boender and Rinnooy Kan 1987).
            optima = 1 + np.count_nonzero(np.diff([optimum.cost for optimum in found]) > SAME)
            unseen = optima * (optima + 1) / max(len(found) * (len(found) - 1), 1)
            if not starts and (unseen < UNSEEN or len(found) >= ENOUGH) and is_settled(found):
                break
    return found


def agreeing(found: list[Optimum]) -> list[Optimum]:
    """Returns those of the optima, which are in order, that are the best."""
    return [optimum for optimum in found if optimum.cost < found[0].cost + SAME]


def is_settled(found: list[Optimum]) -> bool:
    """Returns whether enough starts agree, and the later half of them has found nothing better."""
    best = agreeing(found)
    early = 2 * min((optimum.number for optimum in best), default=len(found)) < len(found)
    return early and sum(optimum.weight for optimum in best) >= AGREEING
