"""Multistart initialisation: builds a fit's problem, and the iterates from which to search.

Every start has a path that interpolates the data, and enough model noise to allow it. The starts
differ in their parameters, which are random draws ranked by their one-step errors.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from enkfml._types import Floats
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales
from enkfml.models.model import Model
from enkfml.statespace import scale_estimation
from enkfml.statespace.measurement import Measurement
from enkfml.statespace.priors import BoundTransform, InitialStatePrior, WhitenedPrior, root_of
from enkfml.statespace.problem import Iterate, Problem, lanes_for
from enkfml.statespace.record import Record

#: The factors by which a fit widens the filters' narrow default priors: a surrogate's enough not to
#: bias it, and that of the user's equations to flat.
SURROGATE_WIDENING, FLAT_WIDENING = 10.0, 1e3
#: The std of the default prior of a parameter whose size is not known.
UNSIZED_STD = 1e4
#: The std of the default prior of a first state, in spreads.
VAGUE = 100.0
#: How many sets of parameters are drawn as starts, and on how many intervals they are ranked.
DRAWS, SCREENED_NODES = 256, 48


@dataclass(frozen=True, eq=False)
class Start:
    """Holds a problem, and the iterate from which to solve it."""

    problem: Problem
    iterate: Iterate


def _first_states(
    priors: list[PriorTable], found: scale_estimation.ScaleEstimate, sums: int
) -> InitialStatePrior:
    """Returns the prior of the first states, padded with zeros for `sums` window integrals."""
    scales, none = found.scales, (0, sums)
    wide = VAGUE * np.where(found.seen, scales.spread, scales.spread + np.abs(found.path).max(0))
    table = np.array([prior.table for prior in priors])
    roots = [root_of(prior) + np.diag(prior.default * wide) for prior in priors]
    low, high = (
        np.pad(table[:, row], ((0, 0), none), constant_values=side * np.inf)
        for row, side in ((2, -1), (3, 1))
    )
    mean = np.where(np.isnan(table[:, 0]), scales.centre, table[:, 0])
    return InitialStatePrior(
        np.pad(mean, ((0, 0), none)), np.pad(roots, ((0, 0), none, none)), BoundTransform(low, high)
    )


def _whitened(given: PriorTable, mean: Floats, root: Floats, widened: float) -> WhitenedPrior:
    """Returns the given priors, with this mean and widened root where none was given."""
    whole, centre, default = root_of(given), given.latent_mean.copy(), given.default
    whole[np.ix_(default, default)], centre[default] = widened * root, mean
    varies = whole.any(axis=0)
    reach = np.where(default, 1 / widened, 1.0)[varies]
    return WhitenedPrior(centre, whole[:, varies], BoundTransform(*given.bounds), reach)


class Initialisation:
    """Yields starts: the centre of the prior if it has one, then draws that suit the data.

    The default prior needs the scales of hidden variables, and those need the model's Jacobian. So
    a provisional start, with a prior of no known size, is made first to take that Jacobian at.
    """

    def __init__(
        self, model: Model, record: Record, state: list[PriorTable], parameters: PriorTable
    ) -> None:
        self._model, self._state, self._table = model, state, parameters
        self._measurement = Measurement(model, record, model.traits().fields)
        self._rng = np.random.default_rng(0)
        self._scale_estimate = scale_estimation.estimate_scales(
            self._measurement, state, model.traits().derivatives
        )
        count = int(parameters.default.sum())
        self._unsized = _whitened(parameters, np.zeros(count), np.eye(count), UNSIZED_STD)
        self._provisional = self._start(self._unsized, np.zeros(len(self._unsized.reach)))
        #: The scales of the state, from which the default priors are made.
        self.scales: Scales = self._with_hidden_sizes(self._provisional).scales
        self._prior = self._default_prior()

    def _start(
        self, prior: WhitenedPrior, u: Floats, found: scale_estimation.ScaleEstimate | None = None
    ) -> Start:
        """Returns a new problem with this prior, and its first iterate at u.

        The first noise stands for not knowing the tendency at all. It is less where the tendency is
        mostly a hidden variable, so that the data inform that variable.
        """
        measurement, found = self._measurement, found or self._scale_estimate
        record, operator, scales = measurement.record, measurement.operator, found.scales
        sums = len(operator.windowed)
        positive = np.zeros(self._model.n_state + sums, bool)
        if operator.indices is not None:
            positive[operator.indices[record.kinds.positive]] = True
        positive[self._model.n_state :] = record.kinds.positive[operator.windowed]
        resets = np.union1d(record.node_of_row, record.first_nodes)
        before = resets[np.maximum(np.searchsorted(resets, np.arange(len(record.times))) - 1, 0)]
        since = record.times - record.times[before]
        totals = operator.instant(found.path)[:, operator.windowed] * since.clip(0)[:, None]
        path = np.hstack([found.path, totals])
        first = _first_states(self._state, found, sums)
        path[record.first_nodes] = first.allowed(path[record.first_nodes])
        spread = np.append(scales.spread, np.abs(totals).mean(axis=0) + 1e-300)
        noise = np.hypot(scales.speed * record.interval, found.seen * scales.noise / 2)
        noise = np.minimum(noise, scales.spread) * np.where(found.driven, 0.1, 1)
        fields = self._model.traits().fields
        noise = (np.bincount(fields, noise) / np.bincount(fields))[fields]
        problem = Problem(self._model, measurement, prior, first, spread, positive)
        noise = np.append(noise / np.sqrt(record.interval), np.zeros(sums))
        return Start(problem, Iterate(u, path, noise, found.errors))

    def _with_hidden_sizes(self, start: Start) -> scale_estimation.ScaleEstimate:
        """Returns the scale estimate, with hidden variables sized by the Jacobian at a start."""
        if self._scale_estimate.sized.all():
            return self._scale_estimate
        record, n = self._measurement.record, self._model.n_state
        moving = record.span > 0
        if not moving.any():
            return self._scale_estimate
        linear = start.problem.linearise(start.iterate, False)
        rates = np.abs(linear.transition[moving, :n, :n]) / record.span[moving, None, None]
        typical = np.median(np.nan_to_num(rates, posinf=0), axis=0) * record.interval
        return scale_estimation.with_hidden_sizes(self._scale_estimate, typical, record.interval)

    def _default_prior(self) -> WhitenedPrior | None:
        """Returns the parameters' prior, or None if it has no centre that could serve as a start.

        That is so if some parameters have no natural size, or the tendency is not affine in them.
        """
        given, model, default = self._table, self._model, self._table.default
        if not default.any():
            return self._unsized
        traits = (model if default.all() else model.fix(given.moments()[0])).traits()
        try:
            draws = traits.default_parameters(self.scales, np.eye(default.sum() + 1, default.sum()))
        except ValueError:
            if not traits.probed_prior:
                raise
            return None
        mean, root = draws[-1], (draws[:-1] - draws[-1]).T
        prior = _whitened(
            given, mean, root, FLAT_WIDENING if traits.probed_prior else SURROGATE_WIDENING
        )
        return prior if not traits.probed_prior or self._is_affine(prior) else None

    def _is_affine(self, prior: WhitenedPrior) -> bool:
        """Returns whether the tendency is affine in the default parameters, so that zero is a
        start.
        """
        problem, record = self._provisional.problem, self._measurement.record
        direction = self._rng.uniform(0.5, 1, len(prior.reach)) * prior.reach * (prior.reach < 1)
        lanes = lanes_for(problem.variables, prior.values(np.outer([0, 0.5, 1], direction)))
        state, t0 = (
            self._provisional.iterate.path.mean(axis=0) + problem.spread / 3,
            record.times[0],
        )
        lanes.values[: len(state)] = state[:, None]
        t1 = t0 + record.interval * (1e-3 if record.continuous else 1)
        problem.propagators[0].advance(problem.engine, lanes, lanes, t0, t1)
        none, half, whole = (lanes.read(0, len(state)) - state) / problem.spread
        with np.errstate(all="ignore"):
            return bool(
                np.linalg.norm(none + whole - 2 * half) <= 0.02 * np.linalg.norm(whole - none)
            )

    def _sizes_to_try(self) -> Floats:
        """Returns `(draws, defaults)` values, mostly positive, near the scales of the data."""
        scales = self.scales
        pace = float(np.median(scales.speed / scales.spread))
        anchors = np.log10(
            [1, pace, 1 / pace, *(np.abs(scales.centre) + scales.spread), *scales.speed]
        )
        shape = DRAWS, int(self._table.default.sum())
        powers = self._rng.choice(anchors, shape) + self._rng.normal(0, 0.7, shape)
        powers[0] = 0
        return np.asarray(10**powers * np.where(self._rng.random(shape) < 0.1, -1, 1))

    def _misfits(self, parameters: Floats) -> Floats:
        """Returns the sum of squared one-step errors for each row of parameters.

        Hidden variables run freely. The step is fixed, so that a wild draw cannot slow the rest.
        """
        record, found, n = self._measurement.record, self._scale_estimate, self._model.n_state
        part, lanes = record.parts[0], lanes_for(n, parameters)
        stride = max(1, (part.stop - 1) // SCREENED_NODES) if found.seen.all() else 1
        step = record.interval / 8 if record.continuous and not self._model.traits().step else None
        propagator = self._model.propagator(record.series[0].inputs, step)
        path, state = self._provisional.iterate.path[:, :n], lanes.values[:n]
        state[...], total = path[0, :, None], np.zeros(len(parameters))
        for k in range(0, part.stop - 1, stride)[:SCREENED_NODES]:
            state[found.seen] = path[k, found.seen, None]
            propagator.advance(
                self._provisional.problem.engine, lanes, lanes, *record.times[k : k + 2]
            )
            with np.errstate(all="ignore"):
                miss = (state - path[k + 1, :, None]) / self.scales.spread[:, None]
                total += np.sum(miss[found.seen] ** 2, axis=0)
        return np.nan_to_num(total, nan=np.inf, posinf=np.inf)

    def _at(self, prior: WhitenedPrior, u: Floats) -> Start:
        """Returns the start at u, with the hidden variables sized for those parameters."""
        return self._start(prior, u, self._with_hidden_sizes(self._start(prior, u)))

    def __iter__(self) -> Iterator[Start]:
        prior, default = self._prior or self._unsized, self._table.default
        if self._prior is not None:
            yield self._at(prior, np.zeros(len(prior.reach)))
        if not len(prior.reach):
            return
        draws = self._rng.standard_normal((DRAWS, len(prior.reach))) * prior.reach
        latent = prior.latent(draws)
        if self._prior is None:
            latent[:, default] = self._sizes_to_try()
        order = np.argsort(self._misfits(prior.limits.physical(latent)), kind="stable")
        # The best few may all lie in one valley, so later ones are taken from further down.
        for k in order[np.unique(np.geomspace(1, DRAWS / 2, 16).astype(int) - 1)]:
            if self._prior is None:
                sizes = np.abs(latent[k, default])
                prior = _whitened(self._table, 0 * sizes, np.diag(sizes / 10), 10 * UNSIZED_STD)
            yield self._at(prior, prior.coordinates(latent[k]))

    @property
    def centred(self) -> bool:
        """Whether the first start is the centre of a prior, and not a lucky draw."""
        return self._prior is not None
