"""The normal observation that has the same effect as one of another kind.

The prior of each observed quantity is taken to be normal in a latent variable: the quantity
itself, its logarithm or its probit. Quadrature gives the exact posterior, and the equivalent
observation of the latent variable is the one that leads to the same mean and variance. Any filter
can then spread that to the other variables, as in the two steps of Anderson (2003, 2022).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from enkfml._native.core import Bounds, scalar_posteriors
from enkfml._types import Floats


def in_latent(link: Bounds | None, values: Floats) -> Floats:
    """Returns the latent variables of `(members, columns)` values."""
    return values if link is None else link.latent(values.T).T


class ScalarPosterior(NamedTuple):
    """The posteriors of `Scalars`. Each field has one number for each column."""

    #: The normal equivalent, and by how much the spread that it leaves is too small.
    value: Floats
    error: Floats
    widening: Floats
    #: 1 where the value was normal already, and otherwise 0.
    exact: Floats
    log_evidence: Floats
    #: Where the value lies in its forecast distribution, as a normal deviate.
    score: Floats
    #: Of the latent variable.
    mean: Floats
    std: Floats
    #: In the value's own units: it and the size of its error, and its forecast and the spread.
    given: Floats
    size: Floats
    centre: Floats
    spread: Floats


class Scalars(NamedTuple):
    """One problem for each column: a value, and a prior for the latent variable."""

    #: As in `Kinds`.
    errors: Any
    values: Floats
    low: Floats
    high: Floats
    scale: Floats
    #: The bounds that define the latent variable.
    floor: Floats
    ceiling: Floats
    mean: Floats
    std: Floats

    def posterior(self, columns: Any = None) -> ScalarPosterior:
        """Returns the posterior of these columns, or of all."""
        table = np.array(self)
        return ScalarPosterior(
            *scalar_posteriors(table if columns is None else table.take(columns, 1))
        )
