"""What is believed before the first observation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats


class Prior:
    """A normal distribution for a latent variable, and the bounds that it is mapped into."""

    _arguments: dict[str, Floats]

    def _keep(self, **arguments: ArrayLike) -> list[Floats]:
        self._arguments = {
            name: _checks.finite(name, value).copy() for name, value in arguments.items()
        }
        shapes = [array.shape for array in self._arguments.values()]
        if max(map(len, shapes)) > 1 or len({shape for shape in shapes if shape}) > 1:
            raise ValueError(
                f"{' and '.join(arguments)} must be numbers or equally long vectors, not {shapes}"
            )
        return list(self._arguments.values())

    def _latent(self) -> tuple[Floats | float, ...]:
        """The latent mean and standard deviation, and the lower and upper bounds."""
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = (np.array2string(a, separator=", ", threshold=6) for a in self._arguments.values())
        return f"{type(self).__name__}({', '.join(shown)})"


class Normal(Prior):
    """Independent normal variables. A `std` of 0 means that the value is known."""

    def __init__(self, mean: ArrayLike, std: ArrayLike) -> None:
        self.mean, self.std = self._keep(mean=mean, std=std)
        if (self.std < 0).any():
            raise ValueError("std must not be negative")

    def _latent(self) -> tuple[Floats | float, ...]:
        return self.mean, self.std, -np.inf, np.inf


class LogNormal(Prior):
    """Positive variables. The filter works on their logarithms, so they stay positive."""

    def __init__(self, median: ArrayLike, log_std: ArrayLike) -> None:
        self.median, self.log_std = self._keep(median=median, log_std=log_std)
        if (self.median <= 0).any():
            raise ValueError("median must be positive")
        if (self.log_std < 0).any():
            raise ValueError("log_std must not be negative")

    def _latent(self) -> tuple[Floats | float, ...]:
        return np.log(self.median), self.log_std, 0.0, np.inf


class Uniform(Prior):
    """Variables between two bounds. The filter works on their probits, so they stay inside."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = self._keep(low=low, high=high)
        if (self.low >= self.high).any():
            raise ValueError("low must be below high")

    def _latent(self) -> tuple[Floats | float, ...]:
        return 0.0, 1.0, self.low, self.high


#: One prior for all variables, one each by position or by name, or a `(members, n)` ensemble.
PriorLike: TypeAlias = Prior | Sequence[Prior] | Mapping[str, Prior] | ArrayLike
