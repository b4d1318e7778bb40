"""Adaptive inflation for global parameters.

Sampling error gives parameters chance correlations with the observations. Each analysis then
shrinks their spread as if it had learned something, and in fact adds error. A placebo, a parameter
with no effect on the model, measures that false information, and twice as much is given back: once
for the spread that was wrongly taken, and once for the error that was added. Where the model is
linear the placebo loses nothing, and the estimates stay efficient.

Everything is done in coordinates where the prior is the identity, so the outcome does not depend
on how the parameters are scaled or mixed. docs/methods.md has the whole scheme.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from enkfml._native.core import Ensemble
from enkfml._types import Floats, Indices

#: Parameters change slowly, so they are reviewed only this often, or once the inflation that they
#: share with the state has added up to this factor.
LONGEST_WAIT, MOST_CARRIED = 32, 1.2
#: Early analyses linearise about a poor model. They fade as cycles to the power of minus this.
FADING = 0.5
#: How strongly a run of steps in one direction widens the spread: at once, and from then on.
AT_ONCE, FROM_THEN_ON = 0.3, 0.1
#: The most that is given back, as a share of the variance taken.
MOST_SHARE = 1.5
#: No combination of parameters gets wider than this multiple of its prior.
WIDEST = 2.0
#: Nor narrower than this, which keeps the coordinates invertible.
NARROWEST = 1e-12


@dataclass(slots=True)
class Forgetting:
    rows: Indices
    has_placebo: bool
    #: Maps parameters to the coordinates in which the prior is the identity.
    to_prior: Floats
    #: Maps those to coordinates in which the covariance after the last review is.
    whitener: Floats
    last_mean: Floats
    #: Of the mean to the logarithm of the covariance: a sum of recent steps.
    sensitivity: Floats
    cycles: int = 0
    reviewed: int = 0
    carried: float = 1.0
    #: Running means of the share of variance that a cycle takes: from the placebo, and from all.
    false_rate: float = 0.0
    total_rate: float = 0.0
    share: float = 0.0
    #: Log-variance to add now, or if negative, credit against later additions.
    debt: float = 0.0

    @classmethod
    def start(cls, ensemble: Ensemble, rows: Indices, has_placebo: bool) -> Forgetting | None:
        rows = rows[ensemble.std[rows] > 0]
        if not rows.size:
            return None
        std = ensemble.std[rows]
        left, singular, _ = np.linalg.svd(_anomalies(ensemble, rows) / std[:, None], False)
        rank = int((singular > 1e-11 * singular[0]).sum())
        to_prior = np.ascontiguousarray((left[:, :rank] / singular[:rank]).T / std)
        return cls(rows, has_placebo, to_prior, np.eye(rank), ensemble.mean[rows], np.zeros(rank))

    def step(self, ensemble: Ensemble, factors: Floats) -> Floats | None:
        """Call after each analysis. Now and then returns a matrix to multiply the anomalies by.

        It acts on the state too, whose dependence on the parameters must stay as it is.
        """
        self.cycles += 1
        self.carried *= float(factors[self.rows[0]])
        wait = self.cycles - self.reviewed
        if wait < LONGEST_WAIT and 16 * wait <= self.cycles and self.carried < MOST_CARRIED:
            return None
        carried, self.carried, self.reviewed = self.carried, 1.0, self.cycles

        spread = self.to_prior @ _anomalies(ensemble, self.rows) / carried
        relative = self.whitener @ spread
        _, kept, directions = np.linalg.svd(relative, full_matrices=False)
        kept = np.maximum(kept, NARROWEST)
        taken = np.maximum(0, 1 - kept**2)
        score = self._score(ensemble, spread, relative, float(taken.sum()), carried, wait)
        self.share = min(max(self.share + FROM_THEN_ON * score, 0), MOST_SHARE)
        fading = FADING * wait / (self.cycles + 10)
        self.debt = max(min(self.debt, 0) + fading + AT_ONCE * score, -1)
        share = self.share
        if self.has_placebo:
            share += 2 * self._false_share(ensemble, directions, float(taken.mean()), carried, wait)

        widen = np.sqrt(1 + min(share, MOST_SHARE) * np.minimum(taken / kept**2, 3))
        change = np.diag(widen * math.exp(max(self.debt, 0) / 2))
        left, widths, axes = np.linalg.svd(spread @ directions.T @ change)
        widths = np.maximum(widths, NARROWEST)
        if widths[0] > WIDEST:
            change = change @ (axes.T * np.minimum(1, WIDEST / widths)) @ axes
        self.whitener = np.ascontiguousarray((left / np.minimum(widths, WIDEST)).T)
        change = change / carried - np.eye(len(change))
        return np.asarray(np.eye(ensemble.members) + directions.T @ change @ directions)

    def _score(
        self,
        ensemble: Ensemble,
        spread: Floats,
        relative: Floats,
        taken: float,
        carried: float,
        wait: int,
    ) -> float:
        """Between -1 and 1; positive if the steps are too large, or keep to one direction."""
        mean = ensemble.mean[self.rows]
        # Inflation that built up over several cycles acted on about half of them.
        scale = math.sqrt(carried) if wait > 1 else carried
        step = self.whitener @ (self.to_prior @ (mean - self.last_mean)) / scale
        past = self.whitener @ self.sensitivity
        self.last_mean, self.sensitivity = mean, spread @ (relative.T @ (past + step))
        score = float(past @ step + (step @ step - taken) / 2) / (len(step) + 8)
        return min(max(score, -1), 1)

    def _false_share(
        self, ensemble: Ensemble, directions: Floats, taken: float, carried: float, wait: int
    ) -> float:
        """Reads the placebo, and renews it."""
        placebo = (ensemble.values[-1] - ensemble.mean[-1]) / carried
        placebo -= directions.T @ (directions @ placebo)
        left = float(placebo @ placebo) / (ensemble.members - 1)
        weight = min(max(4 * wait / self.cycles, 0.1), 1)
        self.false_rate += weight * (max(0, 1 - left) / wait - self.false_rate)
        self.total_rate += weight * (taken / wait - self.total_rate)
        if left > 0:
            ensemble.values[-1], ensemble.moments[:, -1] = placebo / math.sqrt(left), (0, 1)
        return self.false_rate / max(self.total_rate, 1e-12)


def _anomalies(ensemble: Ensemble, rows: Indices) -> Floats:
    return (ensemble.values[rows] - ensemble.mean[rows, None]) / math.sqrt(ensemble.members - 1)
