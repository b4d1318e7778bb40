"""Adaptive inflation for global parameters. csrc/adaptation/forgetting.h describes it."""

from __future__ import annotations

from typing import Any

import numpy as np

from enkfml._native.core import Ensemble, Inflation, Review, Step
from enkfml._types import Floats, Indices
from enkfml.adaptation.search import EXPLORED, FIRST_REVIEW, NOISY

#: A combination of parameters with less than this share of the widest one's spread has none.
DEPENDENT = 1e-11
#: Beyond so many members for the state, more of them no longer lower the false information.
ENOUGH_MEMBERS = 90


def _whitening(anomalies: Floats) -> Floats:
    """Returns W such that W @ anomalies has orthonormal rows, as many as the anomalies' rank."""
    if len(anomalies) < anomalies.shape[1]:
        triangle = np.linalg.qr(anomalies.T, "r")
        if np.abs(np.diag(triangle)).min() > 1e-6:
            return np.asarray(np.linalg.inv(triangle).T, np.float64)
    left, singular, _ = np.linalg.svd(anomalies, False)
    rank = int((singular > DEPENDENT * singular[0]).sum())
    return np.asarray((left[:, :rank] / singular[:rank]).T)


def _anomalies(ensemble: Ensemble, rows: Indices) -> Floats:
    anomalies = ensemble.values[rows] - ensemble.mean[rows, None]
    return np.asarray(anomalies / np.sqrt(ensemble.members - 1))


class Forgetting(Review):
    """Widens the spread of the global parameters at each review.

    Args:
        refitted: Whether a search can fit them anew, should they be stuck in the wrong place.
    """

    def __init__(
        self, inflation: Inflation, members: int, rows: Indices, placebo: bool, refitted: bool
    ) -> None:
        super().__init__(inflation, members, placebo)
        self._inflation, self._rows, self._refitted = inflation, rows, refitted

    def excuse(self, step: Step) -> float:
        """Returns how far the model's own error accounts for steps that keep to one direction.

        Parameters that were widened for those would follow that error, and end wherever it did.
        Until its second review, a run that needs noise may only be slow to learn.
        """
        noisy = self._refitted and self._inflation.noise_share(step.usual) > NOISY
        return noisy * max(0, 1 - 2 * FIRST_REVIEW / (step.cycle + 1))

    def given_back(self, step: Step) -> float:
        """Returns the multiple of the placebo's loss to give back.

        That loss comes from the model's nonlinearity, whose bias does not fall with more members as
        the loss does. So it is scaled up for a large ensemble, but only once a start has had
        its time and needs no noise: until then, forgetting would slow the search.
        """
        settled = self.totals[0] > EXPLORED and self._inflation.noise_share(step.usual) < NOISY
        return 2 * max(1, settled * (step.target.members - len(self._rows)) / ENOUGH_MEMBERS)

    def begin(self, ensemble: Ensemble) -> None:
        rows = self._rows[ensemble.std[self._rows] > 0]
        if rows.size:
            std = ensemble.std[rows]
            self.held = rows, _whitening(_anomalies(ensemble, rows) / std[:, None]) / std
            self.allocate()
            self.origin[:] = self.last_mean[:] = ensemble.mean[rows]

    def restore(self, state: dict[str, Any]) -> None:
        # Checkpoint formats 1 to 3 lack the prior's mean. One that is so far away has no pull.
        super().restore({"origin": state["last_mean"] + 1e100} | state)

    def resume_from(self, ensemble: Ensemble, age: int = 0) -> None:
        """Takes an ensemble that came from elsewhere as the outcome of the last review.

        Args:
            age: How many cycles' observations it holds, beyond those that have been run.
        """
        if self.held is None:
            return
        rows, to_prior = self.held
        left, widths, _ = np.linalg.svd(to_prior @ _anomalies(ensemble, rows), False)
        self.whitener[:, : len(left)] = (left / np.maximum(widths, 1e-12)).T
        self.last_mean[:], self.sensitivity[:] = ensemble.mean[rows], 0
        self.totals[0] += age
        self.totals[1:] = self.totals[0], 1, 0, 0, 0, 0
