"""The model as a function of the iterative filters' control vector.

The control vector w has one weight per member, for the ensemble at the start of the window, and
then one per noisy variable, for the model error of the last interval.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from enkfml._native.core import Ensemble
from enkfml._types import Floats, Indices
from enkfml.analysis import repair
from enkfml.analysis.sampling import centred_basis
from enkfml.data.reading import Reading
from enkfml.filters.forecaster import Forecaster

#: How far a bundle shrinks the anomalies: near the tangent, but well above rounding.
BUNDLE = 1e-4
#: The transform variant never shrinks a direction more than this before undoing it.
LEAST_SPREAD = 1e-5


@dataclass(slots=True)
class Pass:
    """The model run from one value of w, and its linearisation there."""

    control: Floats
    #: The augmented state at the end of the window.
    centre: Floats
    #: `(rows, controls)`: its derivative by w.
    slopes: Floats


class Problem:
    """start is the ensemble at the first of the times. Every pass overwrites work."""

    def __init__(
        self,
        forecaster: Forecaster,
        start: Ensemble,
        work: Ensemble,
        times: Sequence[float],
        step: float,
        noise: Floats | None,
    ) -> None:
        self.forecaster, self.start, self.work = forecaster, start, work
        self._times, self._step, self.noise = times, step, noise
        self.members, self._root = start.members, math.sqrt(start.members - 1)
        self._mean = start.mean[:, None]
        self._anomalies = start.values - self._mean
        noisy = np.empty(0, int) if noise is None else np.flatnonzero(noise)
        self.controls = self.members + len(noisy)
        if noise is not None:
            self._noise_slopes = np.zeros((start.rows, len(noisy)))
            self._noise_slopes[noisy, np.arange(len(noisy))] = noise[noisy]
        self._ceiling = repair.ceiling(start.moments)
        # Members must stay apart by more than the rounding of their values.
        varies = start.std > 0
        grain = float(np.abs(start.mean[varies] / start.std[varies]).max(initial=0))
        self._bundle = min(1.0, max(BUNDLE, 1e-10 * grain))

    def with_noise(self, noise: Floats) -> Problem:
        return Problem(self.forecaster, self.start, self.work, self._times, self._step, noise)

    def propagate(
        self, control: Floats, shape: Floats | None, path: list[Floats] | None = None
    ) -> bool:
        """Runs an ensemble centred on w: a bundle, or the anomalies times shape.

        Returns whether no member overflowed. path collects the ensemble before each interval.
        """
        work, anomalies = self.work, self._anomalies
        weights = control[: self.members, None] / self._root
        if shape is None:
            centre = self._mean + anomalies.dot(weights)
            np.add(anomalies * self._bundle, centre, out=work.values)
        else:
            np.add(anomalies.dot(shape + weights), self._mean, out=work.values)
        finite = True
        for t0, t1 in pairwise(self._times):
            if path is not None:
                path.append(work.values.copy())
            finite = self.forecaster.integrate(work, work, t0, t1, self._step)
        return finite and work.within(self._ceiling)

    def linearise(
        self, control: Floats, transform: Floats | None, inverse: Floats | None = None
    ) -> Pass | None:
        """With a bundle, or with members as far apart as transform says. None on overflow.

        inverse is that of the members' block of transform, if the caller has it.
        """
        n, work = self.members, self.work
        shape = None if transform is None else transform[:n, :n]
        if shape is not None and inverse is None:
            shape = shape + LEAST_SPREAD * np.eye(n)
            inverse = np.asarray(np.linalg.inv(shape), np.float64)
        if not self.propagate(control, shape):
            return None
        slopes = work.values - work.mean[:, None]
        if inverse is None:
            slopes *= 1 / (self._bundle * self._root)
        else:
            slopes = slopes.dot(inverse / self._root)
        if self.noise is None:
            return Pass(control, work.mean.copy(), slopes)
        centre = work.mean + self._noise_slopes @ control[n:]
        return Pass(control, centre, np.hstack([slopes, self._noise_slopes]))

    def member(self, k: int) -> Floats:
        """The w that stands for one member."""
        control = np.zeros(self.controls)
        control[: self.members] = -self._root / self.members
        control[k] += self._root
        return control

    def observe_members(self, values: Floats, reading: Reading) -> Floats:
        """`(observations, columns)` for columns of the augmented state."""
        bounds, n = self.forecaster.bounds, self.forecaster.model.n_state
        physical = values if bounds is None else bounds.physical(values)
        return reading.predict(np.ascontiguousarray(physical[:n].T)).T

    def observe(
        self, at: Pass, reading: Reading, transform: Floats | None
    ) -> tuple[Floats, Floats]:
        """The predicted observations, and their `(observations, controls)` derivative."""
        if reading.indices is not None and not self.forecaster.bounded_state:
            return at.centre.take(reading.indices), at.slopes.take(reading.indices, 0)
        identity = np.eye(self.controls)
        shape = BUNDLE * identity if transform is None else transform + LEAST_SPREAD * identity
        offsets = np.column_stack([at.slopes @ (self._root * shape), np.zeros(len(at.centre))])
        seen = self.observe_members(at.centre[:, None] + offsets, reading)
        # The members' probes are centred on their own mean; the noise's on the last column.
        n = self.members
        centre = seen[:, :n].mean(axis=1)
        change = np.hstack([seen[:, :n] - centre[:, None], seen[:, n:-1] - seen[:, -1:]])
        if transform is None:
            return centre, change / (BUNDLE * self._root)
        # Regress on the state, or the operator's curvature would pass for further directions.
        state = offsets[: self.forecaster.model.n_state, :-1]
        size = np.linalg.norm(state, axis=1, keepdims=True) + 1e-300
        linear = np.linalg.lstsq((state / size).T, change.T, rcond=1e-9)[0].T
        return centre, linear @ (at.slopes[: len(state)] / size)


def _row_span(matrix: Floats, size: Floats) -> Floats:
    """Orthonormal rows, most important first, for the rows of matrix divided by their sizes."""
    _, singular, rows = np.linalg.svd(matrix[size > 0] / size[size > 0, None], full_matrices=False)
    return np.asarray(rows[singular > 1e-11])


def fewer_columns(anomalies: Floats, kept: Indices, members: int) -> Floats:
    """`(controls, members)` orthonormal mixing that loses nothing of the kept rows, and as little
    as it can of the others. Of all such mixings it moves the members the least."""
    size = np.linalg.norm(anomalies, axis=1)
    first = _row_span(anomalies[kept], size[kept])
    rest = _row_span(anomalies - anomalies @ first.T @ first, size)
    leading = np.vstack([first, rest])[: members - 1]
    basis = centred_basis(members)
    left, _, right = np.linalg.svd(leading[:, :members] @ basis.T, full_matrices=False)
    return np.asarray(leading.T @ (left @ right @ basis))
