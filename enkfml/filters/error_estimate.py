"""Estimates the observation error when the user gives none.

There is one error for each field, and a last one for all indirect observations. `run.errors` has
a column for each, and rows of standard deviation, of information so far and of cycles.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml._types import Indices, Mask
from enkfml.data.reading import Reading
from enkfml.filters.forecaster import Forecaster
from enkfml.filters.run_state import Outcome, RunState

#: The estimate forgets over this many cycles.
MEMORY = 300
#: A forecast that keeps less of the last analysis's variance than this has no memory to speak of,
#: and an error that makes up more of the data's variance than this leaves no signal.
LEAST_MEMORY, MOST_SHARE = 0.05, 0.7


def _kinds(fields: Indices, reading: Reading) -> Indices:
    if reading.indices is not None:
        return fields[reading.indices]
    return np.full(len(reading.values), fields.max() + 1, np.int32)


def with_errors(
    run: RunState, reading: Reading, fields: Indices, forecaster: Forecaster
) -> Reading:
    """The reading with the current estimate as its std."""
    n = len(fields)
    if run.errors is None:
        guess = run.ensemble.std[:n] if run.scales is None else run.scales.noise
        run.errors = np.zeros((3, fields.max() + 2))
        # A guess that is too large can trap the parameters, so it errs on the small side.
        run.errors[0, :-1] = np.bincount(fields, guess) / np.bincount(fields) / 2
    kinds = _kinds(fields, reading)
    if (unknown := kinds[run.errors[0, kinds] == 0]).size:
        predicted = reading.predict(forecaster.physical(run.ensemble).read(0, n))
        miss, spread = np.abs(reading.values - predicted).mean(), predicted.std(axis=0).mean()
        run.errors = run.errors.copy()
        # Bounded by the spread, so that one wild value cannot set it.
        run.errors[0, unknown] = min(miss, 4 * spread or np.inf) / 2 or 1.0
    return replace(reading, std=run.errors[0, kinds])


def learn(run: RunState, outcome: Outcome, fields: Indices) -> None:
    """One step of recursive maximum likelihood on the innovations' variance.

    That alone cannot tell observation error from model noise. The noise answers to the
    innovations' correlation in time, and the two together settle both.
    """
    assert run.errors is not None
    std, information, cycles = errors = run.errors.copy()
    kinds, (mean, spread) = _kinds(fields, outcome.reading), outcome.forecast
    variance = std[kinds] ** 2 + spread**2
    share = std[kinds] ** 2 / variance
    excess = np.minimum(np.abs(outcome.reading.values - mean) / np.sqrt(variance), 4) ** 2 - 1
    score, weight = (np.bincount(kinds, x, len(std)) for x in (share * excess, share))
    seen = weight > 0
    cycles[seen] += 1
    information[seen] += (weight - information)[seen] / np.minimum(cycles[seen], 20)
    gain = np.maximum(3 / (cycles[seen] + 10), 1 / MEMORY)
    std[seen] *= np.exp(np.clip(gain * score[seen] / information[seen], -1, 1) / 2)
    run.errors = errors


def confounded(run: RunState, fields: Indices) -> Mask:
    """The variables whose error cannot be told from model noise: only memory separates them."""
    if run.errors is None or run.scales is None:
        return np.zeros(len(fields), bool)
    std, _, cycles = run.errors[:, fields]
    all_error = std**2 > MOST_SHARE * (run.scales.spread**2 + run.scales.noise**2)
    return np.asarray((cycles > 0) & (all_error | (run.ledger.memory()[fields] < LEAST_MEMORY)))
