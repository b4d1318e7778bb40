"""How a value was observed, if not with a normal error at an instant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices, Mask

ERRORS = ("normal", "lognormal", "counts", "student", "radians", "degrees")
NORMAL, LOGNORMAL, COUNTS, STUDENT, RADIANS, DEGREES = range(len(ERRORS))
WINDOWS = (None, "mean", "sum")
INSTANT, MEAN, SUM = range(len(WINDOWS))


@dataclass(frozen=True, eq=False)
class Kinds:
    """The error distribution, the limits and the window of each column.

    The last axis of each array is the column. The limits may have a row for each time.
    """

    #: Positions in ERRORS.
    errors: Indices
    #: A value at or past one of these says only that the truth was there or beyond.
    low: Floats
    high: Floats
    #: Positions in WINDOWS.
    window: Indices

    @classmethod
    def plain(cls, count: int) -> Kinds:
        none = np.zeros(count, np.int32)
        return cls(none, np.full(count, -np.inf), np.full(count, np.inf), none)

    @classmethod
    def joined(cls, parts: Sequence[Kinds]) -> Kinds:
        """Concatenates the columns of parts that are each of one time."""
        names = "errors", "low", "high", "window"
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def columns(self, keep: Any) -> Kinds:
        return Kinds(
            self.errors[keep], self.low[..., keep], self.high[..., keep], self.window[keep]
        )

    def rows(self, index: Any) -> Kinds:
        if self.low.ndim == 1:
            return self
        return Kinds(self.errors, self.low[index], self.high[index], self.window)

    @property
    def positive(self) -> Mask:
        """The columns whose quantity cannot be negative."""
        return np.asarray((self.errors == LOGNORMAL) | (self.errors == COUNTS))

    @property
    def only_counts(self) -> bool:
        return all(kind == COUNTS for kind in self.errors.tolist())

    @property
    def turn(self) -> Floats:
        """A whole turn for the columns that are angles, and 0 for the others."""
        return np.asarray(2 * np.pi * (self.errors == RADIANS) + 360 * (self.errors == DEGREES))

    def arguments(self) -> dict[str, Any]:
        """Returns the keyword arguments that give these kinds."""
        return {
            "errors": [ERRORS[k] for k in self.errors],
            "limits": (self.low, self.high),
            "window": [WINDOWS[k] for k in self.window],
        }


def _codes(name: str, given: Any, options: tuple[str | None, ...], count: int) -> Indices:
    items = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if len(items) not in (1, count):
        raise ValueError(f"{name} has {len(items)} entries for {count} columns")
    words = [option for option in options if option]
    codes = [0 if i is None else options.index(_checks.choice(name, i, words)) for i in items]
    return np.resize(np.array(codes, np.int32), count)


def _limits(limits: Any, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    if limits is None:
        limits = None, None
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise TypeError(f"limits must be (low, high), either of them None, not {limits!r}")
    low, high = (
        np.nan_to_num(_checks.floats("limits", [side]), False, none, np.inf, -np.inf)[0]
        for side, none in zip(limits, (-np.inf, np.inf), strict=True)
    )
    if len(shape) == 2 and shape[1] == 1:  # one quantity, with a limit for each time
        low, high = (side[:, None] if side.size > 1 == side.ndim else side for side in (low, high))
    if max(low.ndim, high.ndim) < 2:
        shape = shape[-1:]
    low, high = (_checks.spread_to("limits", side, shape).copy() for side in (low, high))
    if (low >= high).any():
        raise ValueError("limits must have low below high")
    return low, high


def check_kinds(values: Floats, errors: Any, limits: Any, window: Any) -> Kinds | None:
    """Returns the kinds of the columns, after checking the values against them.

    The result is None if every column is normal, uncensored and at an instant.
    """
    if errors is None and limits is None and window is None:
        return None
    count = values.shape[-1]
    kinds = Kinds(
        _codes("errors", errors, ERRORS, count),
        *_limits(limits, values.shape),
        _codes("window", window, WINDOWS, count),
    )
    limited = np.isfinite(kinds.low) | np.isfinite(kinds.high)
    if (limited & (kinds.turn > 0)).any():
        raise ValueError("limits have no meaning for angles")
    if kinds.window[kinds.turn > 0].any():
        raise ValueError("window has no meaning for angles")
    seen = np.clip(values, kinds.low, kinds.high)
    if (wrong := seen[(kinds.errors == LOGNORMAL) & (seen <= 0)]).size:
        raise ValueError(
            f"values has {wrong[0]:g}, but log-normal errors need positive values; give a "
            "detection limit as limits=(low, None)"
        )
    if (wrong := seen[(kinds.errors == COUNTS) & ((seen < 0) | (seen % 1 > 0))]).size:
        raise ValueError(f"values has {wrong[0]:g}, but counts are whole numbers from 0 up")
    return kinds if kinds.errors.any() or kinds.window.any() or limited.any() else None
