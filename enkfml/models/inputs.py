"""The inputs that a model declares, and their values for one run."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.inputs import Input
from enkfml.data.scales import Scales
from enkfml.data.wording import option

#: Where an input's values come from. A pair is (times, values), joined by lines, and may not be
#: read outside them. None is the data.
Source: TypeAlias = Input | Callable[[float], float] | tuple[ArrayLike, ArrayLike] | None
Declared: TypeAlias = Sequence[str] | Mapping[str, Source] | None

NO_TABLE = np.zeros(0), np.zeros((0, 4)), False


def _source(name: str, source: Any) -> Source:
    label = f"inputs[{name!r}]"
    if isinstance(source, tuple | list) and len(source) == 3:  # as `stored` leaves an Input
        source = Input(*source)
    if isinstance(source, Input) and source.times.dtype.kind in "MO":
        raise TypeError(
            f"{label} has dates, which a model cannot place. Declare it as inputs=[{name!r}], and "
            "give the Input with the observations"
        )
    if source is None or callable(source):
        return cast(Source, source)
    if not isinstance(source, tuple | list) or len(source) != 2:
        raise TypeError(f"{label} must be a function of time, an Input or a (times, values) pair")
    times, values = (_checks.finite(label, part).copy() for part in source)
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2:
        raise ValueError(f"{label} must have as many values as times, and at least two")
    if (np.diff(times) <= 0).any():
        raise ValueError(f"the times of {label} must increase")
    return times, values


def _value_at(name: str, function: Callable[[float], float], time: float) -> float:
    value: Any = function(time)
    if isinstance(value, float) and math.isfinite(value):
        return value
    value = _checks.finite(f"inputs[{name!r}]", value)
    if value.size != 1:
        raise ValueError(f"inputs[{name!r}] must return one number for a time")
    return float(value.item())


def size_of(name: str, source: Source, scales: Scales) -> tuple[float, float]:
    """Returns an input's centre and spread.

    They are taken over the whole of a table, or for a function at the observation times.
    """
    source = (scales.inputs or {}).get(name, source)
    if isinstance(source, Input):
        values = source.values
        if source.between == "impulse" and len(values):
            # Spread over the usual time between observations, an impulse is a rate.
            span = np.ptp(scales.times) / max(1, len(scales.times) - 1) or 1.0
            return 0.0, float(np.abs(values).max() / span) or 1.0
    elif callable(source):
        values = np.array([_value_at(name, source, time) for time in scales.times.tolist()])
    else:
        values = np.asarray(source[1] if source else [], float)
    if not len(values):
        return 0.0, 1.0
    return float(values.mean()), float(values.std() or abs(values[0]) or 1.0)


def typical_inputs(names: Sequence[str], scales: Scales) -> dict[str, Input]:
    """Returns constant inputs of the size that the data have, to try a model out with."""
    return {name: Input(0.0, math.hypot(*size_of(name, None, scales))) for name in names}


def sources_of(inputs: Declared) -> dict[str, Source]:
    """Returns the source of each input that a model's `inputs=` declares."""
    names = _checks.names("inputs", () if inputs is None else inputs)
    given = inputs if isinstance(inputs, Mapping) else {}
    return {name: _source(name, given.get(name)) for name in names}


def stored(sources: Mapping[str, Source]) -> dict[str, Any] | None:
    """Returns the sources as plain data, or None if any is the user's code."""
    plain = {
        name: (s.times, s.values, s.between) if isinstance(s, Input) else s
        for name, s in sources.items()
    }
    return None if any(map(callable, plain.values())) else plain


def require(names: Iterable[str], given: Mapping[str, Input]) -> None:
    """Checks that a model which moves in whole steps has all its inputs."""
    for name in names:
        if name not in given:
            raise ValueError(f"the model needs the input {name!r}; give it with {option('inputs')}")


class Drive:
    """A program's inputs as the integrator reads them. Data take the place of the model's own.

    Attributes:
        tables: For each, its times, pieces, and whether they are impulses; then the corners.
        functions: The position and function of each that has no table.
        first, last: The times outside which `refuse` must be called.
    """

    def __init__(
        self,
        sources: Iterable[tuple[str, Source]],
        data: Mapping[str, Input],
        corners: Sequence[float] = (),
    ) -> None:
        self.tables: list[tuple[Floats, Floats, bool]] = []
        self.functions: list[tuple[int, Callable[[float], float]]] = []
        self.first, self.last = -math.inf, math.inf
        self._limited: list[tuple[str, float, float]] = []
        for name, own in sources:
            self._add(name, data.get(name, own), list(data))
        if corners:
            self.tables.append((np.unique(corners), np.zeros((len(set(corners)), 4)), False))

    def _add(self, name: str, source: Source, given: Sequence[str]) -> None:
        if source is None:
            others = f", but only {_checks.listing(given)} came" if given else ""
            raise ValueError(
                f"the model needs the input {name!r}{others}: give "
                f"inputs={{{name!r}: Input(times, values)}}"
            )
        if isinstance(source, tuple):
            source = Input(*source)
            first, last = source.times[[0, -1]].tolist()
            self._limited.append((name, first, last))
            slack = 1e-9 * (last - first)
            self.first, self.last = max(self.first, first - slack), min(self.last, last + slack)
        if not isinstance(source, Input):
            self.functions.append((len(self.tables), partial(_value_at, name, source)))
            self.tables.append(NO_TABLE)
        elif source.values.ndim > 1:
            raise ValueError(f"the input {name!r} is a field, but the model takes one number")
        else:
            self.tables.append((source.times, source.pieces, source.between == "impulse"))

    def refuse(self, t0: float, t1: float) -> None:
        name, first, last = max(self._limited, key=lambda span: max(span[1] - t0, t1 - span[2]))
        raise ValueError(
            f"inputs[{name!r}] is known from time {first:g} to {last:g}, but is needed "
            f"from {t0:g} to {t1:g}"
        )
