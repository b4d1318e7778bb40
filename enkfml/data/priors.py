"""Prior distributions for states and parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Mask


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

    def latent(self) -> tuple[Floats | float, ...]:
        """Returns the latent mean and standard deviation, and the lower and upper bounds."""
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = (np.array2string(a, separator=", ", threshold=6) for a in self._arguments.values())
        return f"{type(self).__name__}({', '.join(shown)})"


class Normal(Prior):
    """Independent normal variables. A `std` of 0 means that the value is known.

    Examples:
        >>> model = ek.Equations("x' = -k*x")
        >>> kf = ek.ETKF(model, state=ek.Normal(0, 1), parameters=ek.Normal(2.0, 0.1))
        >>> print(kf.parameters.mean().round())
        2.0
    """

    def __init__(self, mean: ArrayLike, std: ArrayLike) -> None:
        self.mean, self.std = self._keep(mean=mean, std=std)
        if (self.std < 0).any():
            raise ValueError("std must not be negative")

    def latent(self) -> tuple[Floats | float, ...]:
        return self.mean, self.std, -np.inf, np.inf


class LogNormal(Prior):
    """Positive variables. The filter works on their logarithms, so they stay positive.

    Examples:
        >>> model = ek.Equations("x' = -k*x")
        >>> kf = ek.ETKF(model, state=ek.Normal(0, 1), parameters=ek.LogNormal(2.0, 0.1))
        >>> print(kf.parameters.mean().round())
        2.0
    """

    def __init__(self, median: ArrayLike, log_std: ArrayLike) -> None:
        self.median, self.log_std = self._keep(median=median, log_std=log_std)
        if (self.median <= 0).any():
            raise ValueError("median must be positive")
        if (self.log_std < 0).any():
            raise ValueError("log_std must not be negative")

    def latent(self) -> tuple[Floats | float, ...]:
        return np.log(self.median), self.log_std, 0.0, np.inf


class Uniform(Prior):
    """Variables between two bounds. The filter works on their probits, so they stay inside.

    Examples:
        >>> model = ek.Equations("x' = -k*x")
        >>> kf = ek.ETKF(model, state=ek.Normal(0, 1), parameters=ek.Uniform(1.5, 2.5))
        >>> print(kf.parameters.mean().round())
        2.0
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = self._keep(low=low, high=high)
        if (self.low >= self.high).any():
            raise ValueError("low must be below high")

    def latent(self) -> tuple[Floats | float, ...]:
        return 0.0, 1.0, self.low, self.high


class LogUniform(Prior):
    """Positive variables between two bounds, whose logarithms are uniform.

    `fit` takes it exactly. A filter keeps the bounds, and matches the median and the spread.

    Args:
        low: The least value, which must be positive.
        high: The greatest.

    Examples:
        >>> ek.LogUniform(1e-5, 1e5)
        LogUniform(1.e-05, 100000.)
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = self._keep(low=low, high=high)
        if (self.low <= 0).any() or (self.low >= self.high).any():
            raise ValueError("low must be positive, and below high")

    def latent(self) -> tuple[Floats | float, ...]:
        from scipy.special import ndtri

        ratio = self.high / self.low
        lower, median, upper = (ndtri((ratio**q - 1) / (ratio - 1)) for q in (0.16, 0.5, 0.84))
        return np.minimum(median, -1e-300), (upper - lower) / 2, self.low, self.high


#: One prior for all variables, one each by position or by name, or a `(members, n)` ensemble.
PriorLike: TypeAlias = Prior | Sequence[Prior] | Mapping[str, Prior] | ArrayLike


@dataclass(frozen=True)
class PriorTable:
    """A prior for the state, or for the parameters."""

    #: Rows of latent mean, latent std, lower and upper bound. The mean is NaN for a default.
    table: Floats
    #: The `(members, n)` ensemble, if one was given.
    members: Floats | None = None

    @classmethod
    def parse(
        cls, argument: str, prior: Any, size: int, names: Callable[[], Sequence[str]]
    ) -> PriorTable:
        if isinstance(prior, PriorTable):
            return prior
        table = np.repeat([[np.nan], [np.nan], [-np.inf], [np.inf]], size, axis=1)
        if isinstance(prior, list | tuple) and any(isinstance(item, Prior) for item in prior):
            if len(prior) != size:
                raise ValueError(f"{argument} has {len(prior)} priors for {size} variables")
            prior = dict(zip(names(), prior, strict=True))
        if isinstance(prior, Prior):
            if not size:
                raise ValueError(f"{argument} was given, but the model has none to learn")
            for row, values in zip(table, prior.latent(), strict=True):
                row[:] = _checks.spread_to(argument, np.asarray(values), (size,))
        elif isinstance(prior, Mapping):
            position = {name: k for k, name in enumerate(names())}
            for name, item in prior.items():
                if name not in position:
                    known = _checks.listing(names())
                    raise ValueError(f"{argument} has {name!r}, but the model's names are {known}")
                if not isinstance(item, Prior):
                    raise TypeError(f"{argument}[{name!r}] must be a prior, not {item!r}")
                table[:, [position[name]]] = cls.parse(
                    f"{argument}[{name!r}]", item, 1, names
                ).table
        elif prior is not None:
            members = _checks.ensemble(argument, prior).copy()
            if members.shape[1] != size:
                raise ValueError(f"{argument} must have {size} columns, not {members.shape[1]}")
            table[:2] = members.mean(axis=0), members.std(axis=0, ddof=1)
            table[1, (members == members[0]).all(axis=0)] = 0
            return cls(table, members)
        return cls(table)

    @property
    def latent_mean(self) -> Floats:
        return np.asarray(self.table[0])

    @property
    def latent_std(self) -> Floats:
        return np.asarray(self.table[1])

    @property
    def bounds(self) -> Floats:
        """A row of lower bounds, and one of upper bounds."""
        return self.table[2:]

    @property
    def default(self) -> Mask:
        """Which variables were given no prior."""
        return np.isnan(self.latent_mean)

    @property
    def log_uniform(self) -> Mask:
        """Which variables have a `LogUniform` prior, the only bounded one that is off centre."""
        off_centre = np.isfinite(self.bounds[1]) & (self.latent_mean < 0)
        return np.asarray(off_centre & (self.members is None))

    def moments(self) -> tuple[Floats, Floats]:
        """Returns a rough mean and spread of the variables themselves, or NaN for a default."""
        mean, std, low, high = self.table.copy()
        positive, between = np.isfinite(low) & np.isinf(high), np.isfinite(high)
        mean[positive] = np.exp(mean[positive])
        std[positive] *= mean[positive]
        mean[between] = (low[between] + high[between]) / 2
        std[between] = (high[between] - low[between]) / np.sqrt(12)
        logs = self.log_uniform
        mean[logs] = np.sqrt(low[logs] * high[logs])
        return mean, std
