"""Priors in the form that a fit works with: a normal latent variable, mapped into its bounds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from enkfml._types import Floats, Mask
from enkfml.data.priors import Prior, PriorTable

LARGEST_LOG, LARGEST_PROBIT = 300.0, 7.0


@dataclass(frozen=True, eq=False)
class BoundTransform:
    """Maps bounded variables, on the last axis, to and from unbounded latent ones.

    A positive variable is held as its logarithm, and one between two bounds as its probit.
    """

    low: Floats
    high: Floats

    @property
    def free(self) -> Mask:
        """Which variables have no bounds."""
        return np.asarray(np.isinf(self.low))

    def _choose(self, free: Any, positive: Any, between: Any) -> Floats:
        """Returns for each variable the case that fits its bounds. The last two are functions."""
        if self.free.all():
            return np.array(free)
        with np.errstate(all="ignore"):
            bounded = positive() if np.isinf(self.high).any() else 0
            if np.isfinite(self.high).any():
                bounded = np.where(np.isinf(self.high), bounded, between(self.high - self.low))
        return np.where(self.free, free, bounded)

    def physical(self, latent: Floats) -> Floats:
        """Returns the values of latent variables in their own units."""
        from scipy.special import ndtr

        return self._choose(
            latent,
            lambda: np.exp(latent.clip(-LARGEST_LOG, LARGEST_LOG)),
            lambda width: self.low + width * ndtr(latent.clip(-LARGEST_PROBIT, LARGEST_PROBIT)),
        )

    def slope(self, latent: Floats) -> Floats:
        """Returns the derivative of `physical`."""
        probit = latent.clip(-LARGEST_PROBIT, LARGEST_PROBIT)
        return self._choose(
            np.ones(latent.shape),
            lambda: self.physical(latent),
            lambda width: width * np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi),
        )

    def latent(self, values: Floats) -> Floats:
        """Returns the inverse of `physical`, which is not finite outside the bounds."""
        from scipy.special import ndtri

        return self._choose(
            values, lambda: np.log(values), lambda width: ndtri((values - self.low) / width)
        )


def root_of(prior: PriorTable) -> Floats:
    """Returns a square root of the latent covariance, with zeros where no prior was given."""
    std = np.nan_to_num(prior.latent_std)
    if prior.members is None or not (varies := std > 0).any():
        return np.diag(std)
    # The ridge gives a small ensemble full rank.
    correlation = np.corrcoef(prior.members[:, varies].T) + 1e-8 * np.eye(varies.sum())
    root = np.zeros((len(std), len(std)))
    root[np.ix_(varies, varies)] = std[varies, None] * np.linalg.cholesky(correlation)
    return root


@dataclass(frozen=True, eq=False)
class WhitenedPrior:
    """Holds the parameters' prior as latent = mean + root u, where u is standard normal."""

    mean: Floats
    root: Floats
    limits: BoundTransform
    #: For each coordinate of u, a change that is large but not absurd. It is well under 1 where
    #: the prior was made wide so as not to matter.
    reach: Floats

    @property
    def varies(self) -> Mask:
        """The parameters that are neither known nor dropped."""
        return np.asarray(self.root.any(axis=1))

    def latent(self, u: Floats) -> Floats:
        return self.mean + u @ self.root.T

    def values(self, u: Floats) -> Floats:
        """Returns the parameters at u, in their own units."""
        return self.limits.physical(self.latent(u))

    def coordinates(self, latent: Floats) -> Floats:
        """Returns the u that comes nearest to these latent values."""
        size = np.linalg.norm(self.root, axis=1)
        rows = size > 0
        scaled = self.root[rows] / size[rows, None]
        aim = (latent - self.mean)[rows] / size[rows]
        return np.asarray(np.linalg.lstsq(scaled, aim, rcond=1e-15)[0], float)

    def sizes(self, u: Floats) -> tuple[Floats, Floats]:
        """Returns two scales for each coordinate: for the trust region, and for differences."""
        if not len(u):
            return u, u
        rows, columns = np.abs(self.root).argmax(axis=0), np.arange(len(u))
        width, alone = np.abs(self.root[rows, columns]), (self.root != 0).sum(axis=0) == 1
        own = np.where(self.limits.free, np.abs(self.latent(u)), 1)[rows] / width * alone
        # A user's prior may be vague by any factor, so it is little guide to the scale.
        least = np.where((self.reach == 1) & alone, 1e-3, self.reach)
        step = np.where(self.limits.free[rows], np.maximum(own, self.reach), own)
        return np.minimum(step, 1), np.maximum(own, least)

    def without(self, dropped: Mask) -> WhitenedPrior:
        """Returns the prior conditioned on these parameters being zero."""
        if not (rows := dropped & self.varies).any():
            return self
        size = np.linalg.norm(self.root[rows], axis=1)
        touched, count = self.root[rows].any(axis=0), int(rows.sum())
        basis, triangle = np.linalg.qr((self.root[rows] / size[:, None]).T[touched], "complete")
        given = basis[:, :count] @ np.linalg.solve(triangle[:count].T, -self.mean[rows] / size)
        mean = self.mean + self.root[:, touched] @ given
        root = np.hstack([self.root[:, ~touched], self.root[:, touched] @ basis[:, count:]])
        mean[rows], root[rows] = 0, 0
        mixed = 1 / np.linalg.norm(basis[:, count:] / self.reach[touched, None], axis=0)
        return replace(self, mean=mean, root=root, reach=np.append(self.reach[~touched], mixed))


@dataclass(frozen=True, eq=False)
class InitialStatePrior:
    """Holds the prior of each series' first state. Each array has a row for each series."""

    mean: Floats
    root: Floats
    limits: BoundTransform

    def head(self, count: int) -> InitialStatePrior:
        """Returns the prior of the first `count` series."""
        limits = BoundTransform(self.limits.low[:count], self.limits.high[:count])
        return InitialStatePrior(self.mean[:count], self.root[:count], limits)

    def _latent(self, states: Floats) -> Floats:
        latent = self.limits.latent(states)
        return np.where(np.isfinite(latent) & self.root.any(axis=2), latent, self.mean)

    def allowed(self, states: Floats) -> Floats:
        """Returns the states, with the prior's centre for what is known or is out of bounds."""
        return self.limits.physical(self._latent(states))

    def linearised(self, states: Floats) -> tuple[Floats, Floats]:
        """Returns the prior mean and root of the departure from these states."""
        latent = self._latent(states)
        slope = self.limits.slope(latent)
        return slope * (self.mean - latent), slope[..., None] * self.root

    def moved(self, states: Floats, change: Floats) -> Floats:
        """Returns the states after a change, made in the latent variables to keep the bounds."""
        latent = self._latent(states)
        step = change / self.limits.slope(latent)
        return self.limits.physical(latent + np.where(self.limits.free, step, step.clip(-2, 2)))


def with_prior(mean: Floats, covariance: Floats, prior: PriorTable) -> tuple[Floats, Floats]:
    """Returns the mode and covariance of normal estimates, once the given priors are taken in."""
    from scipy.optimize import least_squares

    if not (given := ~prior.default).any():
        return mean, covariance
    limits, root = BoundTransform(*prior.table[2:, given]), root_of(prior)[np.ix_(given, given)]
    centre, unit = prior.table[0, given], np.sqrt(np.diag(covariance)[given]) + 1e-150
    correlation = covariance[np.ix_(given, given)] / unit / unit[:, None]
    whitener = np.linalg.inv(np.linalg.cholesky(correlation + 1e-12 * np.eye(len(unit)))) / unit

    def residuals(u: Floats) -> Floats:
        return np.append(whitener @ (limits.physical(centre + root @ u) - mean[given]), u)

    def slopes(u: Floats) -> Floats:
        return np.vstack([whitener * limits.slope(centre + root @ u) @ root, np.eye(len(u))])

    u = least_squares(residuals, np.zeros(len(unit)), slopes, x_scale="jac", xtol=1e-12).x
    spread = limits.slope(centre + root @ u)[:, None] * root
    spread = spread @ np.linalg.inv(np.linalg.qr(slopes(u), mode="r"))
    # The parameters with no prior follow by their regression on these.
    gain = covariance[:, given] @ whitener.T @ whitener
    gain[given], values = np.eye(len(unit)), limits.physical(centre + root @ u)
    rest = (covariance - gain @ covariance[given]) * np.outer(~given, ~given)
    mean = mean + gain @ (values - mean[given])
    mean[given] = values
    return mean, rest + gain @ spread @ spread.T @ gain.T


def state_priors(state: Any, series: int, names: Sequence[str]) -> list[PriorTable]:
    """Returns a prior for each series, from the `state` argument.

    A list is read as one prior for each series, unless it has a scalar prior for each variable.
    """

    def whole(item: Any) -> bool:
        if isinstance(item, Prior):
            return np.size(item.latent()[0] + item.latent()[1] + item.latent()[2]) > 1
        nested = isinstance(item, list | tuple) and any(isinstance(i, Prior) for i in item)
        return nested or item is None or isinstance(item, Mapping | PriorTable)

    listed = isinstance(state, list | tuple)
    priors = listed and all(isinstance(item, Prior) for item in state)
    if not (listed and (any(map(whole, state)) or (priors and len(names) != len(state) == series))):
        return [PriorTable.parse("state", state, len(names), lambda: names)] * series
    if len(state) != series:
        raise ValueError(f"state has priors for {len(state)} series, but there are {series}")
    return [
        PriorTable.parse(f"state[{k}]", item, len(names), lambda: names)
        for k, item in enumerate(state)
    ]
