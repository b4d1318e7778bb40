"""Columns that a fit of format 1 may hold as logarithms."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from enkfml._types import Floats
from enkfml.data.observations import Observations

#: The positions of the columns whose logarithms are taken.
Logged: TypeAlias = tuple[int, ...]


def logs_of(series: Sequence[Observations], logged: Logged) -> list[Observations]:
    """Returns the series with these columns as logarithms, whose errors are normal."""
    copies = [copy.copy(one) for one in series]
    for one in copies if logged else ():
        one.values, one.kinds = one.values.copy(), None
        one.values[:, logged] = np.log(one.values[:, logged])
    return copies


def exponentiated(values: Floats, logged: Logged) -> Floats:
    """Returns a copy with the logarithms undone. The last axis is the column."""
    values = values.copy()
    values[..., logged] = np.exp(np.minimum(values[..., logged], 300))
    return values
