"""Constraints on the state, which noise, inflation and analyses must not break.

They are sums that the members share and the model conserves, quantities that cannot be negative,
and angles that stay on one turn.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from enkfml._native.core import Bounds, Engine, Ensemble, Part, Step
from enkfml._types import Floats, Mask
from enkfml.analysis.sampling import Purpose
from enkfml.data.checked_batch import CheckedBatch

#: Sums are looked for among at most this many variables.
MOST_VARIABLES = 200
#: A combination that varies less than this share of its terms' size does not vary.
ROUNDING = 1e-9
#: A value that has gone out of bounds is put back at this share of the mean's distance from them.
MARGIN = 0.1


@dataclass(frozen=True)
class Known:
    #: `(sums, n_state)`, and their values.
    sums: Floats
    totals: Floats
    #: Whether the model has been seen to keep the sums.
    verified: bool
    positive: Mask
    #: A whole turn for the variables that are angles, and otherwise 0.
    turn: Floats


def _rounding(state: Floats) -> float:
    """Returns the relative tolerance for a shared sum, which is wider for single-precision data."""
    with np.errstate(over="ignore"):
        single = (state.astype(np.float32) == state).all() and np.ptp(state, axis=1).any()
    return 1e-6 if single else ROUNDING


def _unchanging(changes: Floats, size: Floats, rounding: float) -> Floats:
    """Returns the combinations of rows that are zero in every column, leaving out single rows."""
    changes, size = changes / size[:, None], size[:, None]
    moving = np.abs(changes).max(axis=1) > rounding
    left, widths, _ = np.linalg.svd(changes[moving])
    still = left[:, int((widths > rounding).sum()) :]
    sums = np.zeros((len(changes), still.shape[1]))
    sums[moving] = np.where(np.abs(still) > 100 * rounding, still, 0)
    return np.asarray((sums / size).T)


def _size(state: Floats) -> Floats:
    size = np.abs(state).max(axis=1)
    return np.where(size > 0, size, size.max() or 1)


class Constraints(Part):
    """Finds and enforces the constraints. `held` is a `Known`, or None while there are none."""

    def __init__(self, n_state: int, bounds: Bounds | None, looks_for_sums: bool) -> None:
        bounds = bounds if bounds is not None and bounds.rows[0] < n_state else None
        self._n, self._bounds, self._looks_for_sums = n_state, bounds, looks_for_sums
        self._noted: tuple[object, ...] = None, None, None
        nothing = np.zeros(n_state)
        self._none = Known(np.empty((0, n_state)), np.empty(0), True, nothing > 0, nothing)
        self._low = np.full(n_state, -np.inf) if bounds is None else bounds.low[:n_state]
        self._high = np.full(n_state, np.inf) if bounds is None else bounds.high[:n_state]

    def _state(self, ensemble: Ensemble) -> Floats:
        values = ensemble.values if self._bounds is None else self._bounds.physical(ensemble.values)
        return values[: self._n].copy()

    def _put(self, engine: Engine, ensemble: Ensemble, state: Floats) -> None:
        if self._bounds is not None:
            whole = self._bounds.physical(ensemble.values)
            whole[: self._n] = state
            state = self._bounds.latent(whole)[: self._n]
        ensemble.values[: self._n] = state
        ensemble.update_moments(engine)

    def begin(self, ensemble: Ensemble) -> None:
        """Takes every combination that the members share for a sum, until the model is tried."""
        if not (self._looks_for_sums and 1 < self._n < min(MOST_VARIABLES, ensemble.members)):
            return
        state = self._state(ensemble)
        anomalies, size = state - state.mean(axis=1, keepdims=True), _size(state)
        if np.linalg.matrix_rank(anomalies / size[:, None], _rounding(state)) < self._n:
            sums = _unchanging(anomalies, size, _rounding(state))
            known = self.held or self._none
            self.held = replace(known, sums=sums, totals=sums @ state[:, 0], verified=False)

    def read(self, batch: CheckedBatch) -> None:
        """Notes which variables the batch shows to be positive, or to be angles."""
        kinds, rows = batch.kinds, batch.indices
        # The batches of one series mostly say the same.
        news = any(map(operator.is_not, (kinds, rows, self.held), self._noted))
        if news and kinds and rows is not None and (kinds.positive.any() or kinds.turn.any()):
            width = (self._high - self._low)[rows]
            if ((kinds.turn > 0) & (width > 0.99 * kinds.turn) & (width < np.inf)).any():
                raise ValueError(
                    "an angle with a Uniform prior could never pass its ends; give it a Normal "
                    "prior, or none"
                )
            known = self.held or self._none
            positive, turn = known.positive.copy(), known.turn.copy()
            positive[rows] |= kinds.positive
            turn[rows] = kinds.turn * np.isinf(self._low[rows])
            self.held = replace(known, positive=positive, turn=turn)
            self._noted = kinds, rows, self.held

    def look(self, step: Step, integrate: Callable[[Ensemble], bool]) -> None:
        """Reads the batch before a forecast, and tests once whether the model keeps the sums."""
        self.read(step.batch)
        if self.held is not None and not self.held.verified and step.end > step.start:
            sums = self._kept_sums(step, integrate)
            totals = sums @ self._state(step.source)[:, 0]
            self.held = replace(self.held, sums=sums, totals=totals, verified=True)
            if not (len(sums) or self.held.positive.any() or self.held.turn.any()):
                self.held = None

    def _kept_sums(self, step: Step, integrate: Callable[[Ensemble], bool]) -> Floats:
        """Returns the shared sums that the model conserves, from a run of perturbed members.

        The members alone cannot tell: identical ones keep every difference at zero.
        """
        state, probe = self._state(step.source), step.source.copy()
        shares = step.streams.at(step.cycle, Purpose.CLIMATE).random(state.shape)
        size = _size(state)
        room = np.minimum(size[:, None], self._high[:, None] - state)
        self._put(step.engine, probe, state + 0.01 * shares * room)
        before = self._state(probe)
        integrate(probe)
        changes = self._state(probe) - before
        usable = (np.abs(changes) < 1e3 * size.max()).all(axis=0)
        if usable.sum() < self._n:
            return self._none.sums
        anomalies = state - state.mean(axis=1, keepdims=True)
        size = np.maximum(size, np.abs(changes[:, usable]).max(axis=1))
        return _unchanging(np.hstack([anomalies, changes[:, usable]]), size, _rounding(state))

    def note(self, step: Step) -> None:
        """Unwraps the angles and updates the sums' totals, after the model alone has run."""
        if np.count_nonzero(self.held.turn):
            with np.errstate(all="ignore"):  # members may have overflowed
                self._unwrap(step.engine, step.target, self.held.turn)
        if len(self.held.sums):
            self._note_totals(step)

    def _note_totals(self, step: Step) -> None:
        """Updates the totals, and drops the sums that the members no longer share.

        An input may have added to a sum, alike for every member.
        """
        known, target = self.held, step.target
        with np.errstate(all="ignore"):
            state = self._state(target)
            each = np.nan_to_num(known.sums @ state)
            totals = np.median(each, axis=1)
            size = np.abs(known.sums) @ np.median(np.abs(np.nan_to_num(state)), axis=1)
            shared = np.median(np.abs(each.T - totals), axis=0) <= 1e-6 * size
            self.held = replace(known, sums=known.sums[shared], totals=totals[shared])

    @staticmethod
    def _unwrap(engine: Engine, ensemble: Ensemble, turn: Floats) -> None:
        """Puts the members of each angle on the same turn, if they point the same way."""
        for row in np.flatnonzero(turn):
            angles = ensemble.values[row]
            pointer = np.exp(2j * np.pi * (angles - angles[0]) / turn[row]).mean()
            if abs(pointer) > 0.7:
                centre = angles[0] + np.angle(pointer) * turn[row] / (2 * np.pi)
                angles -= turn[row] * np.round((angles - centre) / turn[row])
        ensemble.update_moments(engine)

    def enforce(self, step: Step) -> None:
        known = self.held
        if known is None:
            return
        if not len(known.sums) and self._bounds is None and step.target.values[: self._n].min() > 0:
            return
        state = self._state(step.target)
        if not len(known.sums) and not np.count_nonzero(state[known.positive] < 0):
            return
        earlier = self._state(step.source)
        # What shares a sum with a count, and has never been negative, is a count too.
        related = np.abs(np.linalg.pinv(known.sums) @ known.sums)[known.positive].sum(axis=0) > 1e-9
        positive = known.positive | (related & (earlier.min(axis=1) >= 0))
        low = np.where(positive, np.maximum(self._low, 0), self._low)[:, None]
        high, variance = self._high[:, None], state.var(axis=1, keepdims=True)
        centre = np.maximum(state.mean(axis=1), MARGIN * np.abs(earlier).mean(axis=1))[:, None]
        for _ in range(30):
            with np.errstate(invalid="ignore"):
                state = np.where(state < low, low + MARGIN * np.abs(centre - low), state)
                state = np.where(state > high, high - MARGIN * np.abs(high - centre), state)
            excess = known.sums @ state - known.totals[:, None]
            if (np.abs(excess) <= 1e-13 * np.abs(known.sums) @ np.abs(state)).all():
                break
            # Each variable gives way as far as it is uncertain, and has room to.
            give = np.minimum(variance, np.minimum(state - low, high - state) ** 2)
            normal = np.einsum("in,nm,jn->mij", known.sums, give, known.sums)
            pull = (np.linalg.pinv(normal, hermitian=True) @ excess.T[..., None])[..., 0]
            state = state - give * (pull @ known.sums).T
        self._put(step.engine, step.target, np.clip(state, low, high))
