"""Nonlinear regressions on lags (NARX): on monomials, on kernels, and by analogues.

Each is a frozen set of settings, which is trained by calling it. `tuning` chooses the settings.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from enkfml._types import Floats
from enkfml.data.table import Table
from enkfml.fitting.families.lagged import trained
from enkfml.fitting.families.multistep import fitted_to_leads, kernel_slopes
from enkfml.fitting.families.predictors import Trained
from enkfml.fitting.families.ridge import RidgeFit, ridge
from enkfml.fitting.families.sample import Sample
from enkfml.models.recursion import Analogues, Lagged

#: The most things that a regression reads, and the most features that it makes of them.
MOST_READS, MOST_FEATURES = 52, 300
ROWS_PER_FEATURE, ROWS_PER_KERNEL = 6, 3
#: Features hold their last values this share of the fitted range beyond it.
MARGIN = 0.25
LAGS = (1, 2, 4, 8, 16)


@dataclass(frozen=True)
class Regression:
    """What the kinds of regression share."""

    lags: int = 1
    #: Whether the features see the principal components of the reads, all of one size. In a smooth
    #: record those are the value and its derivatives, which the lags themselves hardly show.
    whitened: bool = False

    def fit(self, sample: Sample) -> RidgeFit:
        """Returns the regression on the sample, which keeps it for settings that build on these."""
        if self not in sample.fits:
            sample.fits[self] = self._fit(sample)
        return sample.fits[self]

    def _fit(self, sample: Sample) -> RidgeFit:
        raise NotImplementedError

    def moves(self) -> Iterator[list[dict[str, Any]]]:
        """Yields, for each step of a coordinate search, the changes to try on the best so far."""
        raise NotImplementedError

    def fewest_features(self, reads: int) -> int:
        """Returns the fewest features that it needs for so many reads."""
        return 4 * reads

    def suits(self, sample: Sample) -> bool:
        """Returns whether the sample has the rows for it and varies, and it is not too large."""
        reads = self.lags * sample.width + sample.table.inputs.shape[1]
        targets = sample.targets[sample.rows(self.lags)]
        room = min(MOST_FEATURES, len(targets) / ROWS_PER_FEATURE)
        fits = reads <= MOST_READS and self.fewest_features(reads) <= room
        return fits and bool(np.ptp(targets, axis=0).any())

    def __call__(self, table: Table, known: int) -> list[Trained]:
        if not self.suits(sample := Sample(table.head(known))):
            return replace(self, lags=self.lags // 2)(table, known) if self.lags > 1 else []
        found = self.fit(sample)
        return trained(found.predictor, table, known, found.terms)

    def _laid_out(
        self, sample: Sample, basis: Floats | None = None, width: float = 1.0
    ) -> tuple[Lagged, Floats, Floats]:
        """Returns a predictor with no features or weights yet, its reads and their targets.

        Args:
            basis: The coordinates of the features, if they are not those of the settings.
            width: Their unit, as a multiple of the typical distance of a row from the mean.
        """
        rows = sample.rows(self.lags)
        reads = sample.reads(rows, self.lags)
        if basis is None:
            spread = reads.std(axis=0)
            basis = np.diag((spread > 1e-12 * np.abs(reads).max(axis=0)) / (spread + 1e-300))
            if self.whitened:
                sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov((reads @ basis).T)))
                basis = basis @ axes / np.sqrt(sizes.clip(1e-12))
        basis = basis / (width * math.sqrt((reads @ basis).var(axis=0).sum()) or 1)
        z = reads @ basis
        reach = MARGIN * np.ptp(z, axis=0)
        limits = np.array([z.min(axis=0) - reach, z.max(axis=0) + reach])
        blank = replace(sample.blank(self.lags), basis=basis, limits=limits)
        return blank, reads, sample.targets[rows]


@dataclass(frozen=True)
class Monomials(Regression):
    """A polynomial in the reads, with a ridge on its terms beyond the linear ones."""

    degree: int = 2
    #: That of the ridge, over the one that forecasts best a row ahead.
    penalty: float = 1.0

    def fewest_features(self, reads: int) -> int:
        return math.comb(reads + self.degree, reads)

    def _fit(self, sample: Sample) -> RidgeFit:
        blank, reads, targets = self._laid_out(sample)
        factors = combinations_with_replacement(range(-1, reads.shape[1]), self.degree)
        blank = replace(blank, factors=np.array([f for f in factors if f[-2] >= 0], np.int32))
        return ridge(blank, reads, targets, self.penalty)

    def moves(self) -> Iterator[list[dict[str, Any]]]:
        yield [{"lags": lags, "degree": degree} for lags in LAGS for degree in (2, 3)]
        yield [{"penalty": 100}]


@dataclass(frozen=True)
class Kernels(Regression):
    """Kernel ridge regression, with Cauchy kernels centred on some of the rows.

    Each pass stretches the coordinates along the directions in which the last fit varies, so that
    lags which do not matter drop out (recursive feature machines; Radhakrishnan et al. 2024).
    """

    passes: int = 0
    width: float = 1.0
    penalty: float = 1.0
    #: Whether there is a linear part too. It extrapolates, but may make a run blow up.
    linear: bool = True
    #: The weights are fitted to forecasts of up to so many rows ahead.
    lead: int = 1

    def _fit(self, sample: Sample) -> RidgeFit:
        if self.lead > 1:
            return fitted_to_leads(replace(self, lead=1).fit(sample), sample, self.lead)
        basis = None
        if self.passes:
            basis = _stretched(replace(self, passes=self.passes - 1, penalty=1.0), sample)
        blank, reads, targets = self._laid_out(sample, basis, self.width)
        count = min(MOST_FEATURES, len(reads) // ROWS_PER_KERNEL)
        centres = blank.coordinates(reads[np.random.default_rng(0).permutation(len(reads))[:count]])
        blank = replace(blank, centres=centres, cauchy=True)
        return ridge(blank, reads, targets, self.penalty, self.linear)

    def moves(self) -> Iterator[list[dict[str, Any]]]:
        grid = [{"lags": k, "whitened": w} for k in LAGS for w in (False, True) if k <= 4 or not w]
        grid += [{"lags": 16, "linear": False}]
        yield [one | {"passes": passes} for one in grid for passes in (0, 2)]
        yield [{"width": 0.5}, {"width": 2.0}, {"width": 4.0}]
        yield [{"passes": 1}, {"passes": 4}]
        yield [{"penalty": 30}]
        yield [{"lead": 16}]


def _stretched(earlier: Kernels, sample: Sample) -> Floats:
    """Returns the earlier basis times the root of the mean outer product of the gradients."""
    found = earlier.fit(sample)
    predictor = found.predictor
    reads = sample.reads(sample.rows(predictor.lags), predictor.lags)
    slopes = kernel_slopes(predictor, reads, predictor.features(reads))
    # A slope that is the same everywhere is the linear part's to explain.
    slopes -= earlier.linear * slopes.mean(axis=1, keepdims=True)
    slopes = (slopes / np.sqrt(found.variances)[:, None, None]).reshape(-1, reads.shape[1])
    sizes, axes = np.linalg.eigh(slopes.T @ slopes)
    return np.asarray(predictor.basis @ axes * np.sqrt(sizes.clip(1e-8 * sizes[-1]) + 1e-300))


@dataclass(frozen=True)
class Neighbours(Regression):
    """The mean of what followed the nearest rows of the past."""

    count: int = 5

    def _fit(self, sample: Sample) -> RidgeFit:
        blank, reads, targets = self._laid_out(sample)
        known = replace(blank, centres=blank.coordinates(reads), weights=targets)
        return RidgeFit(Analogues(**vars(known), neighbours=self.count))

    def moves(self) -> Iterator[list[dict[str, Any]]]:
        yield [{"lags": lags} for lags in LAGS]
        yield [{"count": 2}, {"count": 12}]
