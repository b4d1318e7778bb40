"""Chooses the settings of a regression on lags, by a coordinate search on blocked cross-validation.

Blocks from all along the record are kept back, so that both the fit and the test have all of its
regimes. That is sound for a regression on lags, which has no state (Bergmeir et al. 2018).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from enkfml.data.table import Table
from enkfml.fitting.families.nonlinear import Regression
from enkfml.fitting.families.predictors import usual_size
from enkfml.fitting.families.sample import Sample
from enkfml.validation.rolling import leads_up_to, spread_out
from enkfml.validation.skill import log_score, spread_of, squared_errors

#: The record is cut into so many parts, and the last quarter of each is kept back.
BLOCKS = 4
MOST_ROWS, MOST_ORIGINS, LONGEST_LEAD = 4000, 100, 32
#: Errors below this share of the data's spread are all as good.
NEGLIGIBLE_ERROR = 5e-4
#: What a later setting, which is less simple, must take off the score.
LEAST_GAIN = 0.02


def tuned(first: Regression, table: Table) -> Regression:
    """Returns the settings that forecast the blocks best, or the first if none can be scored."""
    table = table.head(len(table.times), max(0, len(table.times) - MOST_ROWS))
    rows, part = np.arange(len(table.times), dtype=np.int32), len(table.times) / BLOCKS
    held = rows % part >= 0.75 * part
    leads = leads_up_to(min(LONGEST_LEAD, part / 8, np.bincount(table.first).max() / 2))
    inside = held & (rows % part + leads[-1] <= part) & (rows > table.first)
    origins, spread = spread_out(rows[inside] - 1, MOST_ORIGINS), spread_of(table)
    sample = Sample(table, held)
    later, truth = table.targets(origins, leads)
    truth = truth - sample.usual.usual(table.times)[later]
    normals = np.random.default_rng(0).standard_normal((leads[-1], *truth[:, 0].shape))
    normals = np.hstack([normals, -normals])

    @cache
    def cost(settings: Regression) -> float:
        if not (len(origins) and settings.suits(sample)):
            return np.inf
        predictor = settings.fit(sample).predictor
        # A model that only holds on the very path of the data would fail with its own noise.
        misses = truth[:, 0] - predictor.anomalies(sample.reads(origins + 1, predictor.lags))
        run = sample.run(predictor, np.tile(origins + 1, 2), normals * usual_size(misses))
        pairs = np.array([found for _, found in run]).reshape(-1, 2, *misses.shape)
        squares = squared_errors(pairs[leads - 1].mean(axis=1).swapaxes(0, 1), truth, spread)
        # Each block is scored apart, or the wildest would decide. The later ones count for more.
        scores = [log_score(squares[origins // part == k], NEGLIGIBLE_ERROR) for k in range(BLOCKS)]
        return float(np.nan_to_num(scores) @ np.arange(1, BLOCKS + 1) / sum(range(BLOCKS + 1)))

    best = first
    for changes in first.moves():
        for other in [replace(best, **change) for change in changes]:
            best = other if cost(other) < cost(best) - LEAST_GAIN else best
    return best
