"""The local analysis of parameters that a level, a column or a region shares.

Such a parameter is correlated with an observation by the weight that localisation gives its
variables together (Malartic, Farchi and Bocquet 2022). A copy of it is analysed at each of their
sites, and the copies' increments are added up so that every observation counts once.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from enkfml._native.core import Engine, Ensemble
from enkfml._types import Floats, Indices
from enkfml.analysis.localisation import Localisation


class SharedParameters:
    """Adds copies of the shared parameters after an ensemble's rows, and sums their increments.

    Args:
        groups: For each row of the ensemble that is shared, the variables that share it.

    Attributes:
        sites: The site of each copy.
    """

    def __init__(self, groups: Mapping[int, Indices], where: Localisation) -> None:
        from scipy.sparse import csr_array

        places = [np.unique(where.site_of[variables]) for variables in groups.values()]
        counts = [len(sites) for sites in places]
        self.rows, self.sites = np.array(list(groups), np.int32), np.concatenate(places)
        self._copied = self.rows.repeat(counts)
        overlaps = []
        for sites in places:
            near = where.weights(where.sites[sites], where.sites[sites])
            overlaps.append(np.add.reduceat(near.value, near.start[:-1]))
        entries = 1 / np.concatenate(overlaps), np.arange(len(self.sites)), np.cumsum([0, *counts])
        self._sum = csr_array(entries)

    def extended(self, engine: Engine, ensemble: Ensemble) -> Ensemble:
        """Returns the ensemble with the copies after its rows."""
        extended = Ensemble.of(np.vstack([ensemble.values, ensemble.values[self._copied]]))
        extended.update_moments(engine)
        return extended

    def collect(
        self, engine: Engine, ensemble: Ensemble, analysed: Ensemble, followed: Indices
    ) -> None:
        """Brings the forecast ensemble up to date from the analysis of its extension.

        Args:
            followed: The global rows, if every row follows their increments by regression. That
                part of an increment is the same in all copies, and must count once.
        """
        before, after = ensemble.values, analysed.values
        anomalies = before[self.rows] - ensemble.mean[self.rows, None]
        common: Floats = np.zeros_like(anomalies)
        if len(followed := followed[ensemble.std[followed] > 0]):
            unit = ensemble.std[followed, None]
            leading = (before[followed] - ensemble.mean[followed, None]) / unit
            slopes = np.linalg.lstsq(leading.T, anomalies.T, rcond=1e-10)[0].T
            common = slopes @ ((after[followed] - before[followed]) / unit)
        own = self._sum @ (after[ensemble.rows :] - before[self._copied])
        own -= self._sum.sum(axis=1)[:, None] * common
        # Each copy's increment is to first order. Their information adds up, but not their gains.
        variance = np.einsum("ij,ij->i", anomalies, anomalies) + 1e-300
        information = np.maximum(-2 * np.einsum("ij,ij->i", own, anomalies) / variance, 0)[:, None]
        step, root = own.mean(axis=1, keepdims=True), np.sqrt(1 + information)
        change = common + step / root**2 + (own - step) * 2 / (root * (1 + root))
        shared = before[self.rows] + change
        before[:] = after[: ensemble.rows]
        before[self.rows] = shared
        ensemble.update_moments(engine)
