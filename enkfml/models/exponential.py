"""Exponential time differencing (Cox and Matthews 2002), for v' = linear*v + rest(v)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from enkfml._types import Floats
from enkfml.data.lattice import Spectrum
from enkfml.errors import warn

#: For the gap between a step and its own third stage, as a share of the field's variation. The
#: stage is of second order and the step of fourth, so the step's error is far smaller.
TOLERANCE = 1e-3
MOST_HALVINGS = 12
#: The Taylor series of (exp(z) - 1 - z - z^2/2) / z^3, from its highest power down.
SERIES = [1 / math.factorial(k) for k in range(10, 2, -1)]


def _weights(linear: Spectrum, h: float) -> tuple[Spectrum, ...]:
    z = h * linear
    small = np.abs(z) < 0.2
    safe = np.where(small, 1, z)
    half = np.exp(z / 2)
    first = (half * half - 1) / safe
    third = np.where(small, np.polyval(SERIES, z), ((first - 1) / safe - 0.5) / safe)
    second = z * third + 0.5
    first = np.where(small, z * second + 1, first)
    closing = (first - 3 * second + 4 * third, 2 * second - 4 * third, 4 * third - second)
    return half, h * first / (half + 1), *(h * weight for weight in closing)


def _sizes(spectrum: Spectrum) -> Floats:
    """Returns the `(fields, members)` norms of a spectrum, leaving out the mean."""
    return np.asarray(np.linalg.norm(spectrum.reshape(*spectrum.shape[:2], -1)[:, :, 1:], axis=2))


def integrate(
    v: Spectrum,
    linear: Spectrum,
    rest: Callable[[Spectrum], Spectrum],
    span: float,
    steps: int | None = None,
) -> Spectrum:
    """Advances a `(fields, members, ...)` spectrum, all members by the same steps.

    Unless their number is given, steps are halved and doubled to suit all but the wildest tenth
    of the members, which are left to overflow.
    """
    known: dict[int, tuple[Spectrum, ...]] = {}
    level, done, slope, warned = 0, 0, rest(v), False
    while done < (steps or 1) << level:
        if level not in known:
            known[level] = _weights(linear, span / ((steps or 1) << level))
        half, stage, first, middle, last = known[level]
        a = half * v + stage * slope
        at_a = rest(a)
        at_b = rest(half * v + stage * at_a)
        c = half * a + stage * (2 * at_b - slope)
        new = half * half * v + first * slope + middle * (at_a + at_b) + last * rest(c)
        error = 0.0
        if steps is None:
            size = _sizes(v)
            errors = (_sizes(new - c) / (size + 1e-3 * size.max(axis=0) + 1e-300)).max(axis=0)
            alive = np.sort(np.nan_to_num(errors, nan=np.inf)[np.isfinite(size).all(axis=0)])
            error = alive[int(0.9 * len(alive))] / TOLERANCE if len(alive) else 0.0
        if error > 1 and level < MOST_HALVINGS:
            level, done = level + 1, 2 * done
            continue
        if error > 1e3:  # the equations blow up
            return np.full_like(v, np.nan)
        if error > 1 and not warned:
            warned = True
            warn(f"{1 << level:,} steps are too few to integrate the PDE accurately over {span:g}")
        v, slope, done = new, rest(new), done + 1
        if error < 0.08 and level and not done % 2:
            level, done = level - 1, done // 2
    return v
