"""Known quantities that drive a model, given as data."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.clock import Clock, as_dates
from enkfml.errors import warn

BETWEEN = ("linear", "hold", "cubic", "impulse")


class Input:
    """Samples of a known quantity. Integration steps land on every one of them.

    Outside its samples an input keeps the nearest value, with a warning.

    Args:
        times: Numbers or dates, in order. With "linear", a time given twice is a jump.
        values: One for each time, or a row for each if it is a field. NaN is a missing sample.
        between: "linear"; "hold", for each value to last until the next; "cubic", for a spline;
            or "impulse", for amounts that arrive at an instant, with nothing in between. In
            `c' = dose/V - k*c`, an impulse adds dose/V to c, just after any observation at
            that time.

    Examples:
        >>> tank = ek.Equations("x' = u", inputs={"u": ek.Input([0, 1, 3], [2, 0, 0], "hold")})
        >>> tank.advance(np.zeros((1, 1)), np.zeros((1, 0)), 0, 3).round(6)
        array([[2.]])
    """

    times: Any
    values: Floats
    between: str

    def __init__(self, times: ArrayLike, values: ArrayLike, between: str = "linear") -> None:
        _checks.choice("between", between, BETWEEN)
        dates = as_dates(times)
        when: Any = np.atleast_1d(_checks.finite("times", times) if dates is None else dates)
        samples = np.atleast_1d(_checks.floats("values", values))
        if when.ndim != 1 or samples.ndim > 2 or len(when) != len(samples):
            raise ValueError(
                f"an Input needs one value for each time, not shapes {samples.shape} and "
                f"{when.shape}"
            )
        if np.isinf(samples).any():
            raise ValueError("values must be finite, or NaN where missing")
        if when.dtype.kind == "M" and np.isnat(when).any():
            raise ValueError("times has a missing date")
        known = ~np.isnan(samples if samples.ndim == 1 else np.fmax.reduce(samples, axis=1))
        when, samples = when[known], samples[known]
        if not len(when) and between != "impulse":
            raise ValueError("an Input needs at least one value that is not missing")
        if (when[1:] < when[:-1]).any():
            raise ValueError("the times of an Input must not go back")
        if between == "cubic" and (when[1:] == when[:-1]).any():
            raise ValueError("a cubic Input cannot have a time twice")
        when.flags.writeable = samples.flags.writeable = False
        vars(self).update(times=when, values=samples, between=between)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{name} cannot be changed; make a new Input")

    def __repr__(self) -> str:
        span = f" from {self.times[0]} to {self.times[-1]}" if len(self.times) else ""
        return f"<Input of {len(self.times):,} values{span}, between={self.between!r}>"

    def __call__(self, times: ArrayLike) -> Floats:
        """Returns the values at these times.

        At a jump it is the later value. Impulses count as zero.
        """
        dates = as_dates(times)
        if (dates is None) == (self.times.dtype.kind in "MO"):
            raise TypeError("times must be dates if the Input's are, and numbers if not")
        if dates is not None:
            clock = Clock.suited_to(self.times, "second")
            return self.on(clock)(clock.numbers("times", dates))
        when = _checks.finite("times", times)
        if self.between == "impulse":
            return np.zeros(when.shape + self.values.shape[1:])
        piece = np.searchsorted(self.times, when, "right") - 1
        since = np.where(piece < 0, 0, when - self.times[piece])
        since = since if self.values.ndim == 1 else since[..., None]
        a, b, c, d = np.moveaxis(self.pieces[np.maximum(piece, 0)], -1, 0)
        return np.asarray(a + since * (b + since * (c + since * d)))

    @cached_property
    def pieces(self) -> Floats:
        """`(times, ..., 4)`: from each time on, the coefficients of the time since."""
        pieces = np.zeros((*self.values.shape, 4))
        if self.between == "cubic" and len(self.times) > 2:
            from scipy.interpolate import CubicSpline

            spline = CubicSpline(self.times, np.nan_to_num(self.values))
            pieces[:-1] = np.moveaxis(spline.c[::-1], 0, -1)
        elif self.between in ("linear", "cubic"):
            gaps = np.diff(self.times)
            rises = np.diff(self.values, axis=0).T
            np.divide(rises, gaps, out=pieces[:-1, ..., 1].T, where=gaps > 0)
        pieces[..., 0] = self.values
        return pieces

    def on(self, clock: Clock, name: str = "the Input") -> Input:
        """Returns the same input in model time."""
        if self.times.dtype.kind not in "MO":
            return self
        return Input(clock.numbers(name, self.times), self.values, self.between)

    def joined(self, later: Input) -> Input:
        """Returns an input that is this one until `later` starts, and `later` from then on."""
        if later.between != self.between:
            raise ValueError(
                f"an input with between={self.between!r} cannot go on with {later.between!r}"
            )
        if not len(later.times):
            return self
        # Where a line ends at the time that the next starts, both values count: it is a jump.
        kept = int(np.searchsorted(self.times, later.times[0]))
        if self.between == "linear" and later.times[0] in self.times[kept : kept + 1]:
            kept += int(not np.array_equal(self.values[kept], later.values[0], equal_nan=True))
        times = np.concatenate([self.times[:kept], later.times])
        return Input(times, np.concatenate([self.values[:kept], later.values]), self.between)

    def spliced(self, middle: Input) -> Input:
        """Returns this input with `middle` in its place over the span of `middle`."""
        if not len(middle.times):
            return self
        end = middle.times[-1]
        rest = int(np.searchsorted(self.times, end, "right"))
        rest -= int(rest > 0 and self.times[rest - 1] == end and self.between != "impulse")
        whole = self.joined(middle)
        return whole if rest == len(self.times) else whole.joined(self._from_sample(rest))

    def _from_sample(self, first: int) -> Input:
        return self if first <= 0 else Input(self.times[first:], self.values[first:], self.between)

    def since(self, time: float) -> Input:
        """Drops the samples that no longer matter from this time on, so a stream stays small."""
        # The pull of a spline's sample falls by a factor of 3.7 with each one in between.
        margin = 32 if self.between == "cubic" else 2
        return self._from_sample(int(np.searchsorted(self.times, time)) - margin)


def check_inputs(inputs: object, clock: Clock | None = None) -> dict[str, Input]:
    """Returns inputs in model time, from None or a mapping to `Input` or `(times, values)`."""
    if inputs is None:
        return {}
    if not isinstance(inputs, Mapping):
        raise TypeError(f"inputs must map names to Input(times, values), not {inputs!r}")
    checked = {}
    for name in _checks.names("inputs", inputs):
        label, given = f"inputs[{name!r}]", inputs[name]
        if isinstance(given, tuple) and len(given) == 2:
            try:
                given = Input(*given)
            except (TypeError, ValueError) as error:
                raise type(error)(f"{label}: {error}") from None
        if not isinstance(given, Input):
            raise TypeError(f"{label} must be an Input(times, values), not {given!r}")
        checked[name] = given.on(clock or Clock(), label)
    return checked


def _shown(value: Any) -> str:
    return "" if np.ndim(value) else f", {value:g}"


def warn_outside(
    inputs: Mapping[str, Input], t0: float, t1: float, clock: Clock, *, forecast: bool
) -> None:
    """Warns of what is assumed of the inputs that do not cover the times from t0 to t1.

    A held value is expected to last while observations still come, so running past the end of such
    an input gives a warning only in a forecast.
    """
    for name, given in inputs.items():
        if given.between == "impulse":
            continue
        first, last = given.times[[0, -1]].tolist()
        slack = 1e-9 * (last - first) + 1e-14 * abs(last)
        if t0 < first - slack:
            warn(
                f"the input {name!r} starts at {clock.show(first)}; before that it is assumed "
                f"to have its first value{_shown(given.values[0])}"
            )
        if t1 > last + slack and (forecast or given.between != "hold"):
            warn(
                f"the input {name!r} ends at {clock.show(last)}; after that it is assumed to "
                f"keep its last value{_shown(given.values[-1])}. Give later values with inputs="
            )
