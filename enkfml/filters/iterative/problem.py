"""The model as a function of the iterative filters' control vector.

The control vector w has one weight per member, for the ensemble at the start of the window, and
then one per noisy variable, for the model error of the last interval.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from enkfml._native.core import Bounds, Engine, Ensemble, Step
from enkfml._types import Floats, Indices
from enkfml.analysis import path, repair
from enkfml.analysis.equivalent import in_latent
from enkfml.analysis.sampling import centred_basis
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.likelihood import nearest_turn
from enkfml.filters.forecast import Forecast
from enkfml.models.readout import Outputs

#: How far a bundle shrinks the anomalies: near the tangent, but well above rounding.
BUNDLE = 1e-4
#: The transform variant never shrinks a direction more than this before undoing it.
LEAST_SPREAD = 1e-5
#: A cycle stops iterating after this many integration steps: a learned model can become so wild
#: that each pass takes thousands.
MOST_STEPS = 30_000


@dataclass(slots=True)
class WindowRun:
    """The model run from one value of w, and its linearisation there."""

    control: Floats
    #: The augmented state at the end of the window.
    centre: Floats
    #: `(rows, controls)`: its derivative by w.
    slopes: Floats


@functools.lru_cache(maxsize=4)
def identity(size: int) -> Floats:
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def _inverse(matrix: Floats) -> Floats:
    """Returns the inverse of a matrix that is symmetric and positive definite, up to rounding."""
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        return np.asarray(np.linalg.inv(matrix), np.float64)
    half = lapack.dtrtri(factor)[0]
    return np.asarray(half @ half.T)


class WindowProblem:
    """start is the ensemble at the first of the times. Every pass overwrites the step's target.

    noise is a `(rows, sources)` root of its covariance. Values that depend on the path have their
    nodes, and are carried as further rows after the ensemble's.
    """

    def __init__(
        self,
        forecast: Forecast,
        step: Step,
        start: Ensemble,
        times: Sequence[float],
        noise: Floats | None,
        nodes: list[tuple[float, Floats]] | None,
    ) -> None:
        self._forecast, self._engine, self._times = forecast, step.engine, times
        self.start, self.work, self._step = start, step.target, step
        self._whole, self._nodes, self.has_path = step.batch, nodes, nodes is not None
        self.members, self._root = start.members, math.sqrt(start.members - 1)
        self._anomalies = start.spread_about(step.engine, None, 1.0).values
        self._spread = forecast.physical(step.engine, start)
        largest, grain = start.extremes()
        self._ceiling = repair.ceiling(largest)
        # Members must stay apart by more than the rounding of their values.
        self._bundle = min(1.0, max(BUNDLE, 1e-10 * grain))
        self._steps, self._constraints = 0.0, forecast.constraints.held
        self.use_noise(noise)
        self.aim(step.batch, None)

    @property
    def is_spent(self) -> bool:
        return self._steps > MOST_STEPS and self._forecast.controls_error

    def use_noise(self, noise: Floats | None) -> None:
        self.noise, self._shares = noise, identity(1)
        if noise is not None and self._nodes is not None and self._times[-1] > self._times[-2]:
            self._shares = path.noise_shares(self._times[-2], self._nodes)
        sources = 0 if noise is None else noise.shape[1] * self._shares.shape[1]
        self.controls = self.members + sources

    def _seen(self, values: Floats, batch: CheckedBatch) -> Floats:
        """Returns what each column of latent values would observe at the end of the window."""
        bounds = self._forecast.bounds
        physical = values if bounds is None else bounds.physical(values)
        return self._forecast.observed(batch, physical, self._step.end)

    def _noise_along_path(self, noise: Floats, end: Floats) -> Floats:
        """Returns the noise's effect on the rows and the values. The model does not act on it."""
        probes, shares = end[:, None] + BUNDLE * np.pad(noise, [(0, 0), (1, 0)]), self._shares
        seen = self._seen(probes, self._whole)
        slopes = (seen[1:] - seen[0]).T / BUNDLE
        of_values = shares[-len(slopes) :, :, None] * slopes[:, None]
        return np.vstack([np.kron(shares[0], noise), of_values.reshape(len(slopes), -1)])

    def with_noise(self, noise: Floats) -> WindowProblem:
        wider = copy.copy(self)
        wider.use_noise(noise)
        return wider

    def aim(self, batch: CheckedBatch, link: Bounds | None, latent: bool = False) -> None:
        """Says what is observed: some of the step's batch, through a link or as latent rows."""
        self.batch, self._link, self._rows = batch, link, None
        if self.has_path:
            whole = self._whole
            same = batch.columns[:, None] == whole.columns
            if whole.times is not None and batch.times is not None:
                same &= batch.times[:, None] == whole.times
            self._sampled_rows = self.work.rows + same.argmax(axis=1)
            self._rows = self._sampled_rows if link is None else None
        elif latent or not self._forecast.bounded_state:
            self._rows = batch.indices

    def _move(self, t0: float, t1: float) -> None:
        self._forecast.integrate(self._engine, self.work, self.work, t0, t1, self._spread)
        self._steps += (t1 - t0) / (self._forecast.propagator.step or math.inf)
        if self._forecast.constraints.held is not None:
            self._forecast.constraints.note(self._step)

    def _seen_after(self, t0: float, t1: float) -> Floats:
        self._move(t0, t1)
        physical = self._forecast.physical(self._engine, self.work)
        return self._forecast.observed(self._whole, physical.values, t1)

    def propagate(
        self, control: Floats, shape: Floats | None, earlier: list[Floats] | None = None
    ) -> bool:
        """Runs an ensemble centred on w: a bundle, or the anomalies times shape.

        Returns whether no member overflowed. earlier collects the ensemble before each interval.
        """
        work, start, engine = self.work, self.start, self._engine
        centre = start.mean + self._anomalies.dot(control[: self.members] / self._root)
        self._forecast.constraints.held = self._constraints  # whatever a wild trial made of them
        if shape is None:
            start.spread_about(engine, centre, self._bundle, work)
        else:
            work.copy_from(start)
            work.multiply(engine, Ensemble.of(shape))
            work.spread_about(engine, centre, 1.0, work)
        for t0, t1 in pairwise(self._times):
            if earlier is not None:
                earlier.append(work.values.copy())
            if self._nodes is None or t1 < self._times[-1]:
                self._move(t0, t1)
            else:
                self._sampled = path.sample(t0, self._nodes, self._seen_after).T
        return work.within(self._ceiling)

    def next_step(self, control: Floats, transform: Floats) -> float:
        """Runs the members of an analysis, and returns the length of Gauss-Newton's next step in
        its standard deviations. It is infinite if they cannot tell it, or are not the analysis."""
        batch = self.batch
        plain = self.noise is None and not self.has_path and len(self._times) == 2
        if not (plain and self._rows is not None and batch.std is not None):
            return math.inf
        if not self.propagate(control, transform):
            return math.inf
        mean, seen = self.work.mean.take(self._rows), self.work.values.take(self._rows, 0)
        weighted = (batch.values - mean) / batch.std**2
        # The members' anomalies are the slopes times the transform already.
        pull = (weighted.dot(seen) - weighted.dot(mean)) / self._root - transform.dot(control)
        return math.sqrt(pull.dot(pull))

    def _ends(self) -> Floats:
        """Returns the rows of the last pass, for each member."""
        return np.vstack([self.work.values, self._sampled]) if self.has_path else self.work.values

    def linearise(
        self, control: Floats, transform: Floats | None, inverse: Floats | None = None
    ) -> WindowRun | None:
        """Returns a pass of the model about this control, or None if it overflows.

        Args:
            transform: How far apart the members are, or None for a tight bundle.
            inverse: That of the members' block of transform, if the caller has it.
        """
        n = self.members
        shape = None if transform is None else transform[:n, :n]
        if shape is not None and inverse is None:
            shape = shape + LEAST_SPREAD * np.eye(n)
            inverse = _inverse(shape)
        if not self.propagate(control, shape):
            return None
        ends = self.work
        if self.has_path:
            ends = Ensemble.of(self._ends())
            ends.update_moments(self._engine)
        centre, scale = ends.mean.copy(), 1 / self._root / (self._bundle if inverse is None else 1)
        slopes = ends.spread_about(self._engine, None, scale).values
        if inverse is not None:
            slopes = slopes.dot(inverse)
        if (noise := self.noise) is None:
            return WindowRun(control, centre, slopes)
        if self.has_path:
            noise = self._noise_along_path(noise, centre[: len(noise)])
        return WindowRun(control, centre + noise @ control[n:], np.hstack([slopes, noise]))

    def member_passes(self) -> Iterator[WindowRun]:
        """Yields passes from the members themselves, those nearest the observations first."""
        self.propagate(np.zeros(self.controls), np.eye(self.members))
        ends, batch = self._ends(), self.batch
        alive = np.flatnonzero((np.abs(ends) < 1e100).all(axis=0))
        if not alive.size or batch.std is None:
            return
        seen = self._observe_members(ends[:, alive])
        for k in alive[np.argsort((((seen.T - batch.values) / batch.std) ** 2).sum(axis=1))]:
            control = np.zeros(self.controls)
            control[: self.members] = -self._root / self.members
            control[k] += self._root
            if found := self.linearise(control, None):
                yield found

    def _observe_members(self, values: Floats) -> Floats:
        """Returns the `(observations, columns)` predictions for columns of the whole state."""
        if self._rows is not None:
            return np.asarray(values.take(self._rows, 0))
        seen = values[self._sampled_rows].T if self.has_path else self._seen(values, self.batch)
        return in_latent(self._link, seen).T

    def observe(self, at: WindowRun, transform: Floats | None) -> tuple[Floats, Floats]:
        """Returns the predicted observations, and their derivative by the controls."""
        if self._rows is not None:
            centre, slopes = at.centre.take(self._rows), at.slopes.take(self._rows, 0)
        else:
            centre, slopes = self._probe(at, None if self.has_path else transform)
        kinds = self._step.batch.kinds
        return centre if kinds is None else nearest_turn(kinds, centre, self.batch.values), slopes

    def _probe(self, at: WindowRun, transform: Floats | None) -> tuple[Floats, Floats]:
        same = identity(self.controls)
        shape = BUNDLE * same if transform is None else transform + LEAST_SPREAD * same
        offsets = np.column_stack([at.slopes @ (self._root * shape), np.zeros(len(at.centre))])
        seen = self._observe_members(at.centre[:, None] + offsets)
        # The members' probes are centred on their own mean; the noise's on the last column.
        n = self.members
        centre = seen[:, :n].mean(axis=1)
        change = np.hstack([seen[:, :n] - centre[:, None], seen[:, n:-1] - seen[:, -1:]])
        if transform is None:
            return centre, change / (BUNDLE * self._root)
        # Regress on the state, or the operator's curvature would pass for further directions.
        read = None if isinstance(self.batch.operator, Outputs) else self._forecast.n_state
        state = offsets[:read, :-1]
        size = np.linalg.norm(state, axis=1, keepdims=True) + 1e-300
        linear = np.linalg.lstsq((state / size).T, change.T, rcond=1e-9)[0].T
        return centre, linear @ (at.slopes[: len(state)] / size)


def _row_span(matrix: Floats, size: Floats) -> Floats:
    """Returns an orthonormal basis of the rows over their sizes, most important first."""
    _, singular, rows = np.linalg.svd(matrix[size > 0] / size[size > 0, None], full_matrices=False)
    return np.asarray(rows[singular > 1e-11])


def fewer_columns(engine: Engine, anomalies: Floats, kept: Indices, members: int) -> Floats:
    """Returns the `(controls, members)` orthonormal matrix that reduces the columns.

    It loses nothing of the kept rows, and as little as it can of the others. It moves the members
    little.
    """
    # With room for every row there is nothing to choose, and Gram-Schmidt is enough. From the last
    # row up, it is the same for any offset of the data, which only mixes coefficients that way.
    if len(anomalies) < members and (span := Ensemble.of(anomalies[::-1])).orthonormalise(engine):
        own = span.values[:, :members]
        nearest = Ensemble.of(own - own.mean(axis=1, keepdims=True))
        if nearest.orthonormalise(engine):
            return np.asarray(span.values.T @ nearest.values)
    size = np.linalg.norm(anomalies, axis=1)
    first = _row_span(anomalies[kept], size[kept])
    rest = _row_span(anomalies - anomalies @ first.T @ first, size)
    leading = np.vstack([first, rest])[: members - 1]
    basis = centred_basis(members)
    left, _, right = np.linalg.svd(leading[:, :members] @ basis.T, full_matrices=False)
    return np.asarray(leading.T @ (left @ right @ basis))
