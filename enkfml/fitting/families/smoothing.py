"""Exponential smoothing, with its gains chosen from a grid by their likelihood.

Early gains are those of recursive least squares, so no first level or trend need be estimated.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.seasons import frequencies_in, waves
from enkfml.data.table import Table
from enkfml.fitting.families.predictors import Trained, optimism
from enkfml.models.recursion import Predictor, Smoothing, smoothed
from enkfml.statespace.solution import DECISIVE

LEVEL_GAINS = (0, 0.03, 0.07, 0.13, 0.2, 0.3, 0.42, 0.55, 0.7, 0.85, 1)
#: For no trend, a steady drift and a trend that changes: the trend's gains, as shares of the
#: level's, with its dampings.
TRENDS: tuple[list[Any], ...] = (
    [(0, 0)],
    [(0, 1)],
    list(itertools.product((0.05, 0.2, 0.6), (0.85, 0.97))),
)
#: The seasons' gains, as shares of the error that the level leaves. None is zero: the first shape
#: is fitted to the same rows, which flatters a season that never changes.
SEASON_GAINS = (0.08, 0.25, 0.5)
#: A season of more rows than this keeps its shape. The gains are chosen on so many last rows.
MOST_SEASONS, MOST_ROWS = 60, 600
FIRST_TURNS = 3


def _shape(table: Table, frequencies: Floats) -> Predictor:
    """Returns these harmonics, fitted to what a moving average leaves of the values."""
    from scipy.ndimage import convolve1d

    timed = np.zeros((2 + 2 * len(frequencies), table.values.shape[1]))
    if len(frequencies):
        rows = 1 / frequencies.min() / np.median(np.diff(table.times))
        window = np.clip(rows / 2 + 0.5 - np.abs(np.arange(-(rows // 2) - 1, rows // 2 + 2)), 0, 1)
        design = waves(table.times, frequencies)[:, 1:]
        for column, values in enumerate(table.values.T):
            seen = ~np.isnan(values)
            both = np.column_stack([design, values, np.ones(len(seen))])
            both[~seen] = 0
            around = convolve1d(both, window, axis=0, mode="constant")[seen]
            left = (both[seen] - around / around[:, -1:])[:, :-1]
            timed[1:-1, column] = np.linalg.lstsq(left[:, :-1], left[:, -1], rcond=1e-2)[0]
    return Predictor(frequencies=frequencies, timed=timed)


def _run(
    values: Floats, first: Indices, gains: Floats, seasons: int, kept: Floats | None = None
) -> tuple[Floats, Floats]:
    """Smooths `(rows, columns)` values with `(4, members, columns)` gains.

    Returns each member's cost, which is minus its log-likelihood, and the gains at the end. Each
    member's memory before each row goes into `kept`.
    """
    (level, trend, season, damping), seen = gains, ~np.isnan(values)[:, None]
    counts = np.cumsum(seen, axis=0)
    n = np.maximum(counts - (counts - seen)[first.clip(0)], 1)
    early = np.maximum(level, np.where(damping > 0, (4 * n - 2) / (n * (n + 1)), 1 / n))
    slope = (level / np.maximum(n - 1, 1) + (1 - level) * 6 / (n * (n + 1))) * (n > 1)
    slope, values = np.maximum(trend, slope) * (damping > 0), np.nan_to_num(values)
    memory, errors = np.zeros((len(level), 2 + seasons, values.shape[1])), np.empty(early.shape)
    for row, start in enumerate(first.tolist()):
        if row == start:
            memory[:], memory[:, 0] = 0, values[row]
        if kept is not None:
            kept[:, row] = memory
        errors[row] = (values[row] - memory[:, 0] - memory[:, 2]) * seen[row]
        memory = smoothed(memory, errors[row], early[row], slope[row], season, damping)
    # While the gains are high, so is the variance of the forecast.
    variance = 1 / np.maximum(1 - early + level, 0.1) + (damping > 0) * level / n
    counted = seen & (n > 2)
    squares = np.sum(counted * errors**2 / variance, axis=0) + 1e-300
    costs = counted.sum(axis=0) * np.log(squares) + np.sum(counted * np.log(variance), axis=0)
    return costs / 2, np.array([early[-1], slope[-1], season, damping])


def smoothing(table: Table, known: int, dynamics: bool = True) -> list[Trained]:
    """Returns a smoother for each kind of trend that the first rows do not decisively rule out.

    Args:
        dynamics: If False, there is only a level: noise about a constant, or a random walk.
    """
    head, columns = table.head(known), table.values.shape[1]
    periods = [period for period in head.periods if dynamics and period <= np.ptp(head.times)]
    frequencies, seasons = frequencies_in(head.times, head.values, periods), 1
    if len(frequencies):
        rows = 1 / frequencies[0] / np.median(np.diff(head.times))
        seasons = round(rows) if abs(rows - round(rows)) < 0.01 and rows < MOST_SEASONS else 1
    kinds = TRENDS if dynamics else TRENDS[:1]
    grid = np.array(
        [
            (kind, level, level * share, (1 - level) * season, damping)
            for kind, trends in enumerate(kinds)
            for (share, damping), level in itertools.product(trends, LEVEL_GAINS)
            for season in (SEASON_GAINS if seasons > 1 else [0])
        ]
    )
    gains = grid.T[1:, :, None].repeat(columns, axis=2)
    # A season that changes is best started from its first few turns, and a steady one from all.
    scored = head.head(known, max(0, known - MOST_ROWS))
    choices = [head]
    if 1 < seasons < len(scored.times) / 2 / FIRST_TURNS:
        choices.append(scored.head(FIRST_TURNS * seasons))

    def tried(rows: Table) -> tuple[Floats, Predictor]:
        """Returns the costs with a shape from these rows, with Schwarz's penalty for them."""
        shape = _shape(rows, frequencies)
        costs = _run(scored.values - shape.usual(scored.times), scored.first, gains, seasons)[0]
        return costs + len(frequencies) * np.log(min(len(rows.times), MOST_ROWS)), shape

    costs, usual = min(map(tried, choices), key=lambda pair: pair[0].min(axis=0).sum())
    anomalies = table.values - usual.usual(table.times)
    # Akaike's criterion, and a value that hardly wanders is taken not to.
    costs += (grid[:, 0] + (grid[:, 1] > 0) + (grid[:, 3] > SEASON_GAINS[0]))[:, None]
    picks, lowest = [], costs.min(axis=0)
    for kind in range(len(kinds)):
        own = np.where(grid[:, :1] == kind, costs, np.inf)
        if (likely := own.min(axis=0) < lowest + DECISIVE).any():
            picks.append(grid[np.where(likely, own.argmin(axis=0), costs.argmin(axis=0))])
    memories = np.empty((len(picks), len(anomalies), 2 + seasons, columns))
    picked = np.moveaxis(np.array(picks), 2, 0)[1:]
    _, last = _run(anomalies, table.first, picked, seasons, memories)
    return [
        Trained(
            Smoothing(**vars(usual), gains=last[:, k], seasons=seasons),
            memories[k].reshape(len(anomalies), -1),
            int(np.count_nonzero(usual.timed) + np.count_nonzero(pick[:, 0])),
            optimism(2 * len(frequencies), known),
        )
        for k, pick in enumerate(picks)
    ]
