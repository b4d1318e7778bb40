"""Observation-driven models (Cox 1981): the next values are a function of the measured past."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from enkfml._native.core import Propagator
from enkfml._types import Floats, Indices
from enkfml.data.inputs import Input, check_inputs
from enkfml.data.seasons import waves
from enkfml.models.inputs import require
from enkfml.models.linear_field import whole_steps
from enkfml.models.model import Model, check_interval
from enkfml.models.stepper import stepper
from enkfml.models.traits import Traits


@dataclass(frozen=True, kw_only=True, eq=False)
class Predictor:
    """Predicts the next row from a memory of those before. Arrays have a row for each member.

    The prediction is a function of the time, which has a column of coefficients for each column
    of the record, plus what the memory adds.
    """

    frequencies: Floats
    #: For a constant, for a cosine and a sine of each frequency, and for the time itself.
    timed: Floats

    def usual(self, times: Floats) -> Floats:
        """Returns the part of the prediction that depends on the time alone."""
        return np.asarray(np.column_stack([waves(times, self.frequencies), times]) @ self.timed)

    def memory_names(self, columns: Sequence[str], inputs: Sequence[str]) -> list[str]:
        raise NotImplementedError

    def remember(self, memory: Floats, values: Floats, inputs: Floats, times: Floats) -> Floats:
        """Returns the memory once it has taken in the row at these times."""
        raise NotImplementedError

    def predict(self, memory: Floats, inputs: Floats, times: Floats) -> Floats:
        """Returns the values of the next row, which has these inputs and times."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True, eq=False)
class Lagged(Predictor):
    """A regression on the latest rows: ARX, or NARX with monomials or radial kernels.

    It reads the next inputs, and then each remembered row's anomalies and inputs, newest first.
    """

    lags: int
    #: A row for each thing that is read, then for each feature, and last for a constant.
    weights: Floats
    #: The features are of the reads times this matrix, kept between these two rows of limits.
    basis: Floats | None = None
    limits: Floats | None = None
    #: The weights of the amounts by which those coordinates pass their limits.
    beyond: Floats | None = None
    #: For each monomial its factors, where -1 stands for none; or the centre of each kernel.
    factors: Indices | None = None
    centres: Floats | None = None
    #: Whether the kernels are Cauchy's, 1 / (1 + r^2 / 2). Some stored fits have Gaussians.
    cauchy: bool = False

    def memory_names(self, columns: Sequence[str], inputs: Sequence[str]) -> list[str]:
        return [f"{name}(t-{k + 1})" for k in range(self.lags) for name in (*columns, *inputs)]

    def remember(self, memory: Floats, values: Floats, inputs: Floats, times: Floats) -> Floats:
        return np.hstack([values - self.usual(times), inputs, memory])[:, : memory.shape[1]]

    def coordinates(self, reads: Floats) -> Floats:
        """Returns what the features are a function of, before it is kept within the limits."""
        assert self.basis is not None
        return reads @ self.basis

    def features(self, reads: Floats) -> Floats:
        """Returns the monomials or the kernels of the reads."""
        assert self.limits is not None
        return self._features_at(np.clip(self.coordinates(reads), *self.limits))

    def _features_at(self, z: Floats) -> Floats:
        assert self.limits is not None
        if self.centres is not None:
            # One product gives 1 + r^2 / 2, for the distance r between each row and each centre.
            own, other = (np.einsum("ij,ij->i", x, x) / 2 for x in (z, self.centres))
            far = np.column_stack([z, own + 1, np.ones(len(z))]) @ np.vstack(
                [-self.centres.T, np.ones(len(other)), other]
            )
            return np.asarray(np.reciprocal(far, out=far) if self.cauchy else np.exp(1 - far))
        z = np.column_stack([z - self.limits.mean(axis=0), np.ones(len(z))])
        assert self.factors is not None
        return np.asarray(math.prod(z.T[factor] for factor in self.factors.T)).T

    def anomalies(self, reads: Floats) -> Floats:
        """Returns what the reads add to the usual values."""
        weights, count = self.weights, reads.shape[1]
        found = reads @ weights[:count] + weights[-1]
        if self.limits is not None:
            inside = np.clip(z := self.coordinates(reads), *self.limits)
            found += self._features_at(inside) @ weights[count:-1]
            found += 0 if self.beyond is None else (z - inside) @ self.beyond
        return np.asarray(found)

    def predict(self, memory: Floats, inputs: Floats, times: Floats) -> Floats:
        return self.usual(times) + self.anomalies(np.hstack([inputs, memory]))


@dataclass(frozen=True, kw_only=True, eq=False)
class Analogues(Lagged):
    """The mean of what followed the most similar rows of the past (Lorenz 1969).

    Each centre is such a row, and its row of the weights is what followed.
    """

    neighbours: int

    def anomalies(self, reads: Floats) -> Floats:
        from scipy.spatial import KDTree

        assert self.centres is not None
        if self not in _TREES:  # a tree cuts along the axes, so they are made the principal ones
            axes = np.linalg.eigh(np.atleast_2d(np.cov(self.centres.T)))[1]
            _TREES[self] = KDTree(self.centres @ axes), axes
        tree, axes = _TREES[self]
        z = np.nan_to_num(self.coordinates(reads)).clip(-1e100, 1e100) @ axes
        # With many lags, the search spends most of its time in proving that none is nearer.
        apart, found = map(np.asarray, tree.query(z, self.neighbours + 1, eps=1))
        # A row of the fitted record is no analogue of itself.
        found = np.where(apart[:, :1] < 1e-9, found[:, 1:], found[:, :-1])
        return np.asarray(self.weights[found].mean(axis=1))


#: A tree is no part of what is stored.
_TREES: WeakKeyDictionary[Analogues, Any] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True, eq=False)
class Smoothing(Predictor):
    """Exponential smoothing in its error-correction form (Hyndman et al. 2008).

    For each column the memory has the next level, its trend, and the coming seasons in turn.
    """

    #: Rows for the gains of the level, the trend and the season, and for the trend's damping.
    gains: Floats
    seasons: int

    def memory_names(self, columns: Sequence[str], inputs: Sequence[str]) -> list[str]:
        parts = ["level", "trend", *(f"season {k}" for k in range(self.seasons))]
        return [f"{part} of {name}" for part in parts for name in columns]

    def remember(self, memory: Floats, values: Floats, inputs: Floats, times: Floats) -> Floats:
        errors = values - self.predict(memory, inputs, times)
        parts = memory.reshape(len(memory), -1, values.shape[1])
        return smoothed(parts, errors, *self.gains).reshape(memory.shape)

    def predict(self, memory: Floats, inputs: Floats, times: Floats) -> Floats:
        parts = memory.reshape(len(memory), 2 + self.seasons, -1)
        return np.asarray(self.usual(times) + parts[:, 0] + parts[:, 2])


def smoothed(memory: Floats, errors: Floats, *gains: Floats) -> Floats:
    """Returns a `(members, 2 + seasons, columns)` memory of `Smoothing`, one row later."""
    (level, trend, season, damping), new = gains, np.empty_like(memory)
    new[:, 1] = damping * (memory[:, 1] + trend * errors)
    new[:, 0] = memory[:, 0] + level * errors + new[:, 1]
    new[:, 2:-1], new[:, -1] = memory[:, 3:], memory[:, 2] + season * errors
    return new


PREDICTORS = {kind.__name__: kind for kind in (Lagged, Analogues, Smoothing)}


class Recursion(Model):
    """A weighted mean of predictors, as a model that moves in whole steps.

    The state is the row of values, and then each predictor's memory of the rows before it.

    Args:
        predictors: The fields of each, with its class as "kind".
        logged: The columns of which the predictors have the logarithms.
        origin: The time of some row. The predictors count time from it.
        shares: Their weights, which by default are equal.
    """

    def __init__(
        self,
        *,
        columns: Sequence[str],
        inputs: Sequence[str],
        predictors: Sequence[Mapping[str, Any]],
        logged: Sequence[int],
        interval: float,
        origin: float,
        shares: Floats | None = None,
    ) -> None:
        self._arguments = {k: v for k, v in locals().items() if k not in ("self", "__class__")}
        self.columns, self.inputs, self.logged = tuple(columns), tuple(inputs), list(logged)
        self.step, self.origin = interval, origin
        self.predictors = [
            PREDICTORS[fields["kind"]](**{k: v for k, v in fields.items() if k != "kind"})
            for fields in predictors
        ]
        shares = np.ones(len(predictors)) if shares is None else shares
        self._shares = (shares / shares.sum()).tolist()
        self._names = [one.memory_names(columns, inputs) for one in self.predictors]
        self._ends = np.cumsum([len(columns), *map(len, self._names)])
        self.n_state = int(self._ends[-1])

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        own = (name + "'" * k for k, names in enumerate(self._names) for name in names)
        return (*self.columns, *own)

    def traits(self) -> Traits:
        return self._traits(inputs=self.inputs, arguments=self._arguments, step=self.step)

    def stepped(self, state: Floats, inputs: tuple[Floats, Floats], times: Floats) -> Floats:
        """Returns states in the predictors' units, one step after these times since the origin.

        Args:
            inputs: At those times, and a step later.
        """
        values, *memories = np.split(state, self._ends[:-1], axis=1)
        following = np.zeros_like(values)
        for k, (one, share) in enumerate(zip(self.predictors, self._shares, strict=True)):
            memories[k] = one.remember(memories[k], values, inputs[0], times)
            following += share * one.predict(memories[k], inputs[1], times + self.step)
        return np.hstack([following, *memories])

    def _moved(self, x: Floats, t0: float, t1: float, inputs: Mapping[str, Input]) -> Floats:
        require(self.inputs, inputs)
        state, count = x.copy(), whole_steps(t0, t1, self.step, self.origin)
        ends, first = np.linspace(t0, t1, count + 1), round((t0 - self.origin) / self.step)
        # A little later, so that rounding cannot put a time before the sample that it stands for.
        drive = np.reshape(
            [inputs[n](ends + 1e-9 * self.step) for n in self.inputs], (-1, count + 1)
        )
        drive = np.broadcast_to(drive.T[:, None], (count + 1, len(x), len(drive)))
        with np.errstate(all="ignore"):  # the filter deals with members that overflow
            state[:, self.logged] = np.log(state[:, self.logged])
            for k in range(count):
                times = np.full(len(x), (first + k) * self.step)
                state = self.stepped(state, (drive[k], drive[k + 1]), times)
            state[:, self.logged] = np.exp(state[:, self.logged])
        return state

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        state, _, shape = self._check_call(x, p)
        return self._moved(state, *check_interval(t0, t1), {}).reshape(shape)

    def propagator(
        self, inputs: Mapping[str, Any] | None = None, step: float | None = None
    ) -> Propagator:
        given = check_inputs(inputs)
        return stepper(lambda x, _, t0, t1: self._moved(x, t0, t1, given), self.n_state, 0, None)
