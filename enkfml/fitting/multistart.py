"""A multistart search for the optimum of a shooting problem (Raue et al. 2013).

Each start is descended by the solver's trust-region steps, with the errors that are not stated set
anew at each one. The search has settled once several starts reach the best value.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from enkfml._types import Floats, Mask
from enkfml.fitting.shooting_problem import ShootingProblem
from enkfml.statespace.optimiser import Subproblem, TrustRegion

#: A descent takes at most so many steps, and ends when a round of trials gains under the tolerance.
MOST_STEPS, ROUND, TOLERANCE = 200, 6, 2e-3
#: The length of its first step and of its longest, in the unknowns' own sizes.
FIRST_RADIUS, LONGEST = 2.0, 8.0
#: The width of the prior that stands for none, in those sizes.
FLAT_WIDTH = 1e4
#: Far from an optimum, the integrator's error may be this many times larger.
COARSENING = 100.0
#: A start is dropped unless this many more rounds like its last would bring it to the best.
PATIENCE = 12
#: Starts are made so many at a time.
BATCH = 4
#: A start is the best of so many draws.
DRAWS = 3
#: The later half of a batch hops from the best so far, with this share of its coordinates drawn
#: again (Wales and Doye 1997).
REDRAWN = 0.3
#: What such a start counts for, where an independent one counts for 1.
HOP_WEIGHT = 0.2
#: Two optima are the same if their costs are this close.
SAME = 0.05
#: The count of starts that must reach the best optimum.
AGREEING = 3
#: A search goes on while more than this share of starts is expected to find a new optimum.
UNSEEN_SHARE = 0.02
#: After so many starts it stops once they agree, whatever that share is.
ENOUGH_STARTS = 40
#: By default a search ends after this work, in the unit of `_size`.
MOST_WORK = 3e8
#: The work of setting up one run of the model.
RUN_OVERHEAD = 6000


class Optimum(NamedTuple):
    cost: float
    z: Floats
    #: Of its start: the number, and how much it counts as an independent one.
    number: int = 0
    weight: float = 1.0


def _blind_draws(problem: ShootingProblem, normals: Floats, rng: np.random.Generator) -> Floats:
    """Returns draws that need no prior. A rate is one of the record's own, and a first state has
    the size of the data."""
    shape, times = normals.shape, problem.series[0].times
    paces = np.array([1, len(times) / 4]) / (np.ptp(times) or 1)
    rates = np.where(rng.random(shape) < 0.3, 1, rng.choice(paces, shape))
    rates = rates / np.where(rng.random(shape) < 0.15, np.abs(problem.values).mean() or 1, 1)
    sizes = np.where(np.arange(shape[1]) < problem.unknowns.parameters, rates, problem.sizes)
    draws = sizes * 10 ** (0.7 * normals)
    if normals.any():
        draws *= np.where(rng.random(shape) < 0.1, -1, 1)
    for unknown, values in problem.measured_first_states().items():
        draws[:, unknown] = values[0] * np.exp(0.2 * normals[:, unknown])
    return draws


def _draws(problem: ShootingProblem, number: int) -> Floats:
    """Returns the candidates for the start with this number. Start 0 is the prior's centre."""
    unknowns, rng = problem.unknowns, np.random.default_rng([0, number])
    (mean, std, *_), (low, high) = unknowns.prior.table, unknowns.bounds
    normals = rng.standard_normal((DRAWS if number else 1, len(mean))) * bool(number)
    shares = rng.random(normals.shape) if number else 0.5
    blind = _blind_draws(problem, normals, rng)
    # Wide bounds say little of the size, so half of the draws between them are blind ones.
    inside = ~unknowns.logged & (low < blind) & (blind < high) & (number % 2 == 1)
    bounded = np.where(inside, blind, low + shares * (high - low))
    drawn = np.where(np.isfinite(high), bounded, mean + std * normals)
    return np.where(unknowns.prior.default, blind, drawn)


class ShootingSearch(TrustRegion):
    """Descends from one start. The errors that are not stated are set anew at each point.

    Args:
        best: The lowest cost of any start so far. It gives up when it is far behind that.
        held: The coordinates that stay as they are.
        steps: The integrator's, after which it gives up.
    """

    def __init__(
        self, problem: ShootingProblem, z: Floats, best: float, held: Mask | None, steps: float
    ) -> None:
        super().__init__(FIRST_RADIUS, LONGEST)
        self._problem, self._best, self._steps = problem, best, steps
        self._free = problem.unknowns.widths > 0
        if held is not None:
            self._free &= ~held
        self._move_to(z, *self._linearised(z))
        #: The cost after each attempt.
        self._costs = [self.cost]

    def _linearised(self, z: Floats) -> tuple[float, Floats]:
        """Returns the cost, and the residuals beside their derivatives, over the errors."""
        problem, free = self._problem, self._free
        lanes, moves = problem.fd_lanes(z)
        misses = problem.misses(lanes[np.append(True, free)])
        cost = problem.likelihood_cost(misses[:, 0]) + np.sum(problem.departures(z) ** 2) / 2
        misses[:, 1:] = (misses[:, 1:] - misses[:, :1]) / moves[free]
        return float(cost), misses / problem.errors(misses[:, 0])[:, None]

    def _move_to(self, z: Floats, cost: float, columns: Floats) -> None:
        self.z, self.cost, unknowns, free = z, cost, self._problem.unknowns, self._free
        unit = np.where(unknowns.logged, 1, np.abs(z) + 0.1 * self._problem.sizes)[free]
        # A flat prior is taken to be far wider than any step, and centred here.
        widths = np.minimum(unknowns.widths[free], FLAT_WIDTH * unit)
        u = self._problem.departures(z)[free] * widths / unknowns.widths[free]
        self._near = Subproblem.of(columns, u, widths, unit, (unknowns.bounds - z)[:, free])

    def expand(self) -> Subproblem:
        return self._near

    def attempt(self, change: Floats, tolerance: float) -> float:
        z = self.z.copy()
        z[self._free] += change
        cost, columns = self._linearised(z := z.clip(*self._problem.unknowns.bounds))
        if (gain := self.cost - cost) > 0:
            self._move_to(z, cost, columns)
        self._costs.append(self.cost)
        return gain

    def is_exhausted(self) -> bool:
        gain = self._costs[-1 - ROUND] - self.cost if len(self._costs) > ROUND else np.inf
        behind = self.cost - PATIENCE * gain > self._best + SAME
        return gain < TOLERANCE or behind or self._problem.steps >= self._steps


def descend(
    problem: ShootingProblem,
    z: Floats,
    best: float = np.inf,
    held: Mask | None = None,
    steps: float = np.inf,
) -> Optimum:
    """Returns the optimum near z, or where a `ShootingSearch` with these arguments gives up."""
    search = ShootingSearch(problem, z, best, held, steps)
    search.converge(TOLERANCE / 100, MOST_STEPS)
    return Optimum(search.cost, search.z)


def _from_start(problem: ShootingProblem, z: Floats, best: float) -> Optimum:
    """Descends on rough runs of the model, and goes on with precise ones if it may be the best."""
    steps = MOST_WORK / 12 / _size(problem)
    problem.resolution *= COARSENING
    rough = descend(problem, z, best, steps=steps)
    problem.resolution /= COARSENING
    cost = problem.cost(rough.z)
    if cost - 10 * abs(cost - rough.cost) > best + SAME or problem.steps > steps:
        return Optimum(cost, rough.z)
    return descend(problem, rough.z, best, steps=steps)


def _size(problem: ShootingProblem) -> int:
    """Returns the work of one step of the integrator."""
    return problem.model.n_state * (len(problem.unknowns.names) + 8)


def _start(problem: ShootingProblem, number: int, leader: Optimum | None) -> Optimum:
    """Returns the optimum from the start with this number, given the best one so far."""
    hop = leader is not None and number % BATCH >= BATCH / 2
    with np.errstate(all="ignore"):
        draws = _draws(problem, number)
        if leader is not None and hop:
            shares = np.random.default_rng([1, number]).random(draws[0].shape)
            z = np.where(shares <= max(shares.min(initial=1), REDRAWN), draws[0], leader.z)
        else:
            z = min(draws, key=problem.cost)
        try:
            found = _from_start(problem, z, leader.cost if leader else np.inf)
        except (ValueError, np.linalg.LinAlgError):  # its derivatives overflow
            found = Optimum(np.inf, z)
    return found._replace(weight=HOP_WEIGHT if hop else 1.0, number=number)


def search(
    make: Callable[[], ShootingProblem], starts: int | None, work: float = MOST_WORK
) -> list[Optimum]:
    """Returns the optimum from each start, best first. The result does not depend on the cores.

    Args:
        make: Gives a problem, for each start to have its own.
        starts: How many to make. By default they go on until they agree or the work is spent.
    """
    found: list[Optimum] = []
    compiled = make().model.traits().is_compiled()
    with ThreadPoolExecutor(min(BATCH, os.cpu_count() or 1) if compiled else 1) as pool:
        while len(found) < starts if starts else work > 0:
            numbers = range(len(found), min(len(found) + BATCH, starts or 2**31))
            problems, leader = [make() for _ in numbers], found[0] if found else None
            found += pool.map(partial(_start, leader=leader), problems, numbers)
            found.sort(key=lambda optimum: optimum.cost)
            spent = sum(one.steps * _size(one) + one.runs * RUN_OVERHEAD for one in problems)
            work -= spent * (1 if compiled else 30)
            # The expected share of the space with unseen optima (Boender and Rinnooy Kan 1987).
            optima = 1 + np.count_nonzero(np.diff([optimum.cost for optimum in found]) > SAME)
            unseen = optima * (optima + 1) / max(len(found) * (len(found) - 1), 1)
            if (
                not starts
                and (unseen < UNSEEN_SHARE or len(found) >= ENOUGH_STARTS)
                and is_settled(found)
            ):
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
