"""Prepares snapshots of a field for Fourier transforms: fills gaps, evens times, tapers ends."""

from __future__ import annotations

from typing import Any

import numpy as np

from enkfml._types import Floats

#: The filling keeps ever weaker waves, in so many stages of so many passes.
STAGES, PASSES = 14, 4
HELD_OUT = 0.03


def _by_neighbours(values: Floats) -> Floats:
    """Fills each gap with the mean of the nearest values."""
    from scipy.ndimage import distance_transform_edt, uniform_filter

    missing = np.isnan(values)
    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    return np.where(missing, uniform_filter(values[tuple(nearest)], 3), values)


def without_gaps(values: Floats, periodic: tuple[bool, ...]) -> Floats:
    """Fills `(times, *shape)` values with the waves in space and time that fit the rest.

    The strongest waves are let in first, and then weaker ones, for as long as that brings some
    values that were set aside closer.
    """
    from scipy import fft
    from scipy.ndimage import uniform_filter

    missing = np.isnan(values)
    if not missing.any():
        return values
    mirrored = [axis for axis, wraps in enumerate((False, *periodic)) if not wraps]
    wrapped = [axis for axis, wraps in enumerate(periodic, 1) if wraps]

    def smoothed(block: Floats, threshold: float) -> Floats:
        waves: Any = fft.dctn(block, axes=mirrored, norm="ortho")
        waves = fft.rfftn(waves, axes=wrapped, norm="ortho") if wrapped else waves
        power = np.maximum(uniform_filter(np.abs(waves) ** 2, 3), 0) ** 2
        waves *= power / (power + threshold**2)
        if wrapped:
            waves = fft.irfftn(waves, [block.shape[a] for a in wrapped], wrapped, norm="ortho")
        return np.asarray(fft.idctn(waves, axes=mirrored, norm="ortho"))

    held = ~missing & (np.random.default_rng(0).random(values.shape) < HELD_OUT)
    unknown = missing | held
    block = _by_neighbours(np.where(unknown, np.nan, values))
    threshold, best = float(np.nanvar(values)) + 1e-100, (np.inf, block, 1.0)
    for _ in range(STAGES):
        for _ in range(PASSES):
            block = np.where(unknown, smoothed(block, threshold), values)
        if (error := float(np.sum((block - values)[held] ** 2))) > best[0]:
            break
        best, threshold = (error, block, threshold), threshold / 3
    for _ in range(2 * PASSES):
        block = np.where(missing, smoothed(block, best[2]), values)
    return block


def at_even_times(times: Floats, block: Floats) -> tuple[float, Floats]:
    """Returns a time step, and the same number of snapshots interpolated to be that far apart."""
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    if np.abs(times - even).max() < 1e-3 * step:
        return float(step), block
    from scipy.interpolate import CubicSpline

    distinct, first = np.unique(times, return_index=True)
    return float(step), CubicSpline(distinct, block[first])(even)


def ramps(count: int, length: float) -> tuple[Floats, Floats]:
    """Returns a window that tapers over `length` samples at each end, and its slope per sample."""
    from scipy.special import beta, betainc

    def rise(distance: Floats) -> tuple[Floats, Floats]:
        share = np.clip(distance / length, 0, 1)
        return betainc(5, 5, share), (share * (1 - share)) ** 4 / beta(5, 5) / length

    places = np.arange(count, dtype=float)
    (up, climb), (down, fall) = rise(places), rise(places[::-1])
    return up * down, climb * down - up * fall
