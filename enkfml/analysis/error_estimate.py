"""Estimates the observation error when the user gives none."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats, Indices

#: The estimate forgets over this many cycles.
MEMORY = 300


def first_errors(guess: Floats) -> Floats:
    """Rows of standard deviation, of information so far and of cycles, for each kind."""
    return np.vstack([guess, np.zeros((2, len(guess)))])


def updated_errors(errors: Floats, kinds: Indices, innovations: Floats, spread: Floats) -> Floats:
    """One step of recursive maximum likelihood on the innovations' variance.

    That alone cannot tell observation error from model noise. The noise answers to the
    innovations' correlation in time, and the two together settle both.
    """
    variance = errors[0, kinds] ** 2 + spread**2
    share = errors[0, kinds] ** 2 / variance
    excess = np.minimum(innovations**2 / variance, 16) - 1
    score, weight = (np.bincount(kinds, x, errors.shape[1]) for x in (share * excess, share))
    std, information, cycles = errors.copy()
    seen = weight > 0
    cycles[seen] += 1
    information[seen] += (weight - information)[seen] / np.minimum(cycles[seen], 20)
    gain = np.maximum(3 / (cycles[seen] + 10), 1 / MEMORY)
    std[seen] *= np.exp(np.clip(gain * score[seen] / information[seen], -1, 1) / 2)
    return np.vstack([std, information, cycles])
