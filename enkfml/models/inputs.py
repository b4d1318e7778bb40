"""Known quantities that vary in time and drive a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats

#: A function of one time, or (times, values) to interpolate linearly.
InputLike: TypeAlias = Callable[[float], float] | tuple[ArrayLike, ArrayLike]


def _table(name: str, source: Any) -> tuple[Floats, Floats]:
    label = f"inputs[{name!r}]"
    if not isinstance(source, tuple | list) or len(source) != 2:
        raise TypeError(f"{label} must be a function of time or a (times, values) pair")
    times, values = (_checks.finite(label, part).copy() for part in source)
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2:
        raise ValueError(f"{label} must have as many values as times, and at least two")
    if (np.diff(times) <= 0).any():
        raise ValueError(f"the times of {label} must increase")
    return times, values


class Inputs:
    def __init__(self, inputs: Mapping[str, InputLike] | None = None) -> None:
        if not isinstance(inputs or {}, Mapping):
            raise TypeError(f"inputs must map names to functions or tables, not {inputs!r}")
        self.names = _checks.names("inputs", inputs or ())
        self.sources: dict[str, Any] = {
            name: source if callable(source) else _table(name, source)
            for name, source in (inputs or {}).items()
        }

    def __len__(self) -> int:
        return len(self.names)

    def at(self, times: Floats) -> Floats:
        """`(times, inputs)`."""
        result = np.empty((len(times), len(self)))
        for column, (name, source) in enumerate(self.sources.items()):
            if callable(source):
                values = _checks.finite(f"inputs[{name!r}]", [source(t) for t in times.tolist()])
                if values.size != len(times):
                    raise ValueError(f"inputs[{name!r}] must return one number for a time")
                result[:, column] = values.ravel()
                continue
            first, last = source[0][[0, -1]]
            slack = 1e-9 * (last - first)
            if times.min() < first - slack or times.max() > last + slack:
                raise ValueError(
                    f"inputs[{name!r}] is known from time {first:g} to {last:g}, but is needed "
                    f"from {times.min():g} to {times.max():g}"
                )
            result[:, column] = np.interp(times, *source)
        return result

    def scales(self, times: Floats) -> tuple[Floats, Floats]:
        """The centre and spread of each input: over its whole table, or these times."""
        seen = self.at(times).T
        samples = [
            values if callable(source) else source[1]
            for values, source in zip(seen, self.sources.values(), strict=True)
        ]
        return (
            np.array([values.mean() for values in samples]),
            np.array([values.std() or abs(values[0]) or 1.0 for values in samples]),
        )
