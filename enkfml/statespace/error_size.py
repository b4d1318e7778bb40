"""The maximum-likelihood size of observation errors of any kind, given the predicted values."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats
from enkfml.data.error_kinds import COUNTS, Kinds
from enkfml.data.likelihood import OVERDISPERSED, log_likelihood

#: Ladders of trial sizes, as logarithms of their ratio to the best so far.
COARSE, MEDIUM, FINE = np.linspace(-3, 3, 7), np.linspace(-0.5, 0.5, 5), np.linspace(-0.1, 0.1, 3)
#: The dispersion from which Poisson counts are searched, and the greatest.
TRIAL_DISPERSION, MOST_DISPERSION = 0.1, 3.0


def _peak(ladder: Floats, scores: Floats) -> tuple[float, float]:
    """Returns the place and the height of the best score on a ladder, by a parabola."""
    top = min(max(int(scores.argmax()), 1), len(ladder) - 2)
    left, middle, right = np.nan_to_num(scores[top - 1 : top + 2]).clip(-1e150).tolist()
    slope, bend = (right - left) / 2, 2 * middle - left - right
    shift = slope / max(bend, abs(slope), 1e-300)
    height = middle + slope * shift - bend * shift**2 / 2
    return ladder[top] + shift * (ladder[1] - ladder[0]), height


def likeliest(
    kinds: Kinds, values: Floats, points: Floats, weights: Floats, size: float
) -> tuple[float, float]:
    """Returns the likeliest size of the errors near this one, and the change in log-likelihood.

    Args:
        kinds: Of the values, which share one kind of error. For counts, a size of 0 is Poisson.
        points, weights: A quadrature rule for the uncertain predictions: `(points, values)`, and a
            weight for each point.
    """

    def scores(sizes: Floats) -> Floats:
        each = log_likelihood(kinds, values, points, sizes[:, None, None])
        return np.asarray(each.sum(axis=2) @ weights)

    counts, best = kinds.errors[0] == COUNTS, size or TRIAL_DISPERSION
    poisson = before = scores(np.zeros(1))[0] if counts else -np.inf
    # It takes less to stay overdispersed than to become so, or a search could go to and fro.
    move, needed = 0.0, OVERDISPERSED / (2 if size else 1)
    if size:  # it has seldom moved far
        near = scores(size * np.exp(FINE))
        before, (move, height) = near[1], _peak(FINE, near)
    if not size or abs(move) >= FINE[-1]:
        for ladder in COARSE, MEDIUM, FINE:
            best *= np.exp(move)
            move, height = _peak(ladder, scores(best * np.exp(ladder)))
            if height < poisson + needed / 4:  # no finer rung will do
                break
    best *= np.exp(move)
    if counts and best > MOST_DISPERSION:
        best, height = MOST_DISPERSION, scores(np.array([MOST_DISPERSION]))[0]
    if height < poisson + needed:
        return 0.0, abs(poisson - before)
    return best, abs(height - before)
