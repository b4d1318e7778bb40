"""The maximum-likelihood size of observation errors of any kind, given the predicted values."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats
from enkfml.data.error_kinds import COUNTS, Kinds
from enkfml.data.likelihood import OVERDISPERSED, log_likelihood

#: Ladders of trial sizes, as logarithms. Each is centred on the best rung of the one before.
LADDERS = np.outer([3.0, 0.5, 0.08], np.linspace(-1, 1, 7))
#: The dispersion from which Poisson counts are searched, and the greatest.
FIRST_DISPERSION, MOST_DISPERSION = 0.1, 3.0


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
        return log_likelihood(kinds, values, points, sizes[:, None, None]).sum(axis=2) @ weights

    counts, best = kinds.errors[0] == COUNTS, size or FIRST_DISPERSION
    before, poisson = scores(np.array([size, 0.0 if counts else size]))
    # It takes less to stay overdispersed than to become so, or a search could go to and fro.
    needed = OVERDISPERSED / (2 if size else 1) if counts else -np.inf
    for ladder in LADDERS:
        found = scores(best * np.exp(ladder))
        top = int(np.clip(found.argmax(), 1, len(ladder) - 2))
        left, middle, right = found[top - 1 : top + 2]
        shift = np.clip((right - left) / max(4 * middle - 2 * (left + right), 1e-300), -1, 1)
        best *= np.exp(ladder[top] + shift * (ladder[1] - ladder[0]))
        if found.max() < poisson + needed / 4:  # no finer rung will do
            break
    if found.max() < poisson + needed:
        return 0.0, abs(poisson - before)
    return min(best, MOST_DISPERSION if counts else np.inf), abs(found.max() - before)
