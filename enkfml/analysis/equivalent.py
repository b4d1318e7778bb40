"""The normal observation that has the same effect as one of another kind.

The prior of each observed quantity is taken to be normal in a latent variable: the quantity
itself, its logarithm or its probit. Quadrature gives the exact posterior, and the equivalent
observation of the latent variable is the one that leads to the same mean and variance. Any filter
can then spread that to the other variables, as in the two steps of Anderson (2003, 2022).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from enkfml._native.core import Bounds
from enkfml._types import Floats
from enkfml.data import likelihood
from enkfml.data.error_kinds import COUNTS, Kinds

OFFSETS = np.linspace(-6, 6, 37)
#: An observation that moves the mean and removes no variance has no normal equivalent. It is
#: given this share to remove, which the change of shape then puts back.
LEAST_REMOVED = 0.02


def through(link: Bounds | None, array: Floats, to_physical: bool) -> Floats:
    """Changes the variable of an array whose last axis is the column."""
    if link is None:
        return array
    rows = array.reshape(-1, array.shape[-1]).T
    return (link.physical(rows) if to_physical else link.latent(rows)).T.reshape(array.shape)


@dataclass(frozen=True)
class Scalars:
    """One problem for each column: a prior for the latent variable, and a value."""

    kinds: Kinds
    values: Floats
    mean: Floats
    std: Floats
    link: Bounds | None

    def columns(self, keep: np.ndarray) -> Scalars:
        link = self.link and Bounds(self.link.low[keep], self.link.high[keep])
        parts = self.values[keep], self.mean[keep], self.std[keep]
        return Scalars(self.kinds.columns(keep), *parts, link)

    def _near_value(self, scale: Floats) -> tuple[Floats, Floats]:
        """Roughly where the likelihood is, and how wide, in the latent variable."""
        at = np.where(self.kinds.errors == COUNTS, np.maximum(self.values, 1), self.values)
        error = likelihood.error_std(self.kinds, at, scale)
        if self.link is None:
            return at + 0 * error, error
        low, high = self.link.low, self.link.high
        margin = np.minimum(error, high - low) / 4
        at = np.clip(at, low + margin, high - margin)
        centre, beside = (through(self.link, at + k * margin, False) for k in (0, 0.1))
        return centre, np.maximum(np.abs(beside - centre) * error / (0.1 * margin), 1e-300)

    def _weigh(self, nodes: Floats, scale: Floats) -> Posterior:
        nodes = np.sort(nodes, axis=0)
        log_prior = np.log(np.gradient(nodes, axis=0) / self.std + 1e-300)
        log_prior -= ((nodes - self.mean) / self.std) ** 2 / 2
        prior = np.exp(log_prior)
        physical = through(self.link, nodes, True)
        joint = log_prior + likelihood.log_likelihood(self.kinds, self.values, physical, scale)
        peak = joint.max(axis=0)
        weights = np.exp(joint - peak)
        total, mass = weights.sum(axis=0), prior.sum(axis=0)
        evidence = peak + np.log(total / mass)
        return Posterior(self, scale, nodes, physical, prior / mass, weights / total, evidence)

    def posterior(self, scale: Floats) -> Posterior:
        """scale may have further axes before the columns. The nodes cover the prior, the
        likelihood and the way between them, and then the posterior that those give."""
        centre, width = self._near_value(scale)
        width = np.minimum(width, self.std)
        offsets = OFFSETS.reshape(-1, *[1] * centre.ndim)
        covering = [
            self.mean + self.std * offsets + 0 * centre,
            centre + width * offsets,
            self.mean + (centre - self.mean) * (offsets + 6) / 12,
        ]
        rough = self._weigh(np.concatenate(covering), scale)
        mean, variance = rough.moments(rough.weights, rough.nodes)
        close = mean + np.maximum(np.sqrt(variance), width / 2) * offsets
        return self._weigh(np.concatenate([rough.nodes, close]), scale)


@dataclass(frozen=True)
class Posterior:
    """The first axis of the arrays is the node."""

    problem: Scalars
    scale: Floats
    nodes: Floats
    physical: Floats
    prior: Floats
    weights: Floats
    log_evidence: Floats

    @staticmethod
    def moments(weights: Floats, values: Floats) -> tuple[Floats, Floats]:
        mean = (weights * values).sum(axis=0)
        return mean, (weights * (values - mean) ** 2).sum(axis=0)

    def normal_equivalent(self) -> tuple[Floats, Floats, Floats]:
        """Its value and std, and by how much the spread that it leaves is too small."""
        before = self.problem
        # Against the prior on the same nodes, so that their error does not pass for information.
        grid_mean, grid_variance = self.moments(self.prior, self.nodes)
        mean, variance = self.moments(self.weights, self.nodes)
        exact = np.maximum(variance / grid_variance, 1e-24)
        shift = mean - before.mean - (grid_mean - before.mean) * np.minimum(exact, 1)
        least = np.clip((shift / before.std) ** 2, 1e-8, LEAST_REMOVED)
        kept = np.minimum(exact, 1 - least)
        value, std = before.mean + shift / (1 - kept), before.std * np.sqrt(kept / (1 - kept))
        return value, std, np.sqrt(exact / kept)

    def scores(self) -> Floats:
        """Where each value lies in its forecast distribution, as a normal deviate. A count or a
        censored value stands for a range of that distribution, and is put in its middle."""
        from scipy.special import ndtri

        kinds, values = self.problem.kinds, self.problem.values
        side = likelihood.censored_side(kinds, values)
        own = np.where((side != 0) | (kinds.errors == COUNTS), np.exp(self.log_evidence) / 2, 0)
        below, above = (
            (self.prior * np.exp(likelihood.log_tail(kinds, values, self.physical, self.scale, k)))
            for k in (-1, 1)
        )
        below, above = (np.clip(t.sum(axis=0) - own, 1e-300, 1 - 1e-16) for t in (below, above))
        lower = np.where(side == 0, below < above, side < 0)
        return np.asarray(np.where(lower, ndtri(below), -ndtri(above)))

    def shaped(self, column: int, standardised: Floats) -> Floats:
        """Moves standard normal members to the same quantiles of this posterior, standardised."""
        from scipy.special import ndtri

        weights, nodes = self.weights[:, column], self.nodes[:, column]
        share = np.cumsum(weights) - weights / 2
        inside = (share > 1e-7) & (share < 1 - 1e-7)
        moved = np.interp(standardised, ndtri(share[inside]), nodes[inside])
        spread = moved.std(ddof=1)
        return np.asarray((moved - moved.mean()) / spread) if spread > 0 else standardised
