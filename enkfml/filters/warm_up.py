"""Measures the scales of the first observations, for the defaults that depend on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.reading import Reading
from enkfml.data.scales import Scales, measure_field, members_of, time_covered, usual_interval
from enkfml.filters.settings import Settings
from enkfml.models.model import Model

MOST_READINGS = 1024
MOST_VALUES = 4_000_000
#: The warm-up ends once it has seen this many of the data's own time scales, times variables.
ENOUGH_TURNS = 64
#: Data that give no rate of change are taken to move this share of their spread per interval.
USUAL_CHANGE = 0.25
#: With `reject`, values this many median deviations out do not size the priors.
WILD = 30.0


def _as_direct(reading: Reading) -> Reading | None:
    """The reading as values of single variables; a matrix gives weighted means at its peaks."""
    if reading.indices is not None:
        return reading
    if reading.operator is None or callable(reading.operator):
        return None
    matrix = reading.operator[reading.columns]
    total, size = np.ravel(matrix.sum(axis=1)), np.ravel(abs(matrix).sum(axis=1))
    usable = np.abs(total) > size / 2  # differences say nothing of the level
    peaks = np.ravel(abs(matrix).argmax(axis=1)).astype(np.int32)
    part = replace(reading, indices=peaks, operator=None).only(usable)
    std = None if part.std is None else part.std / np.abs(total[usable])
    return replace(part, values=part.values / total[usable], std=std)


def _without_outliers(table: Floats) -> Floats:
    seen = table[~np.isnan(table)]
    if seen.size < 3:
        return table
    centre = np.median(seen)
    limit = WILD * np.median(np.abs(seen - centre))
    return np.where(np.abs(table - centre) > (limit or np.inf), np.nan, table)


def _from_data(
    history: Sequence[Reading], n_state: int, groups: list[Indices], rejects: bool
) -> Floats:
    """Rows of centre, spread, speed and noise, NaN where the data do not tell."""
    times = np.array([reading.time for reading in history])
    values, errors = np.full((2, len(history), n_state), np.nan)
    for k, direct in enumerate(map(_as_direct, history)):
        if direct is not None:
            values[k, direct.indices] = direct.values
            errors[k, direct.indices] = np.nan if direct.std is None else direct.std
    measured = np.empty((4, n_state))
    for group in groups:
        known = errors[:, group][~np.isnan(errors[:, group])]
        noise = float(np.median(known)) if known.size else None
        table = _without_outliers(values[:, group]) if rejects else values[:, group]
        measured[:, group] = np.array(measure_field(times, table, noise))[:, None]
    return measured


def measure(
    model: Model, settings: Settings, history: Sequence[Reading], rng: np.random.Generator
) -> Scales:
    """What the data do not tell comes from the state's prior, then from the model's attractor,
    then from the variables that were observed."""
    groups = members_of(model.traits().fields)
    times = np.array([reading.time for reading in history])
    centre, spread, speed, noise = _from_data(
        history, model.n_state, groups, settings.reject is not None
    )

    def fill(group: Indices, level: float, width: float) -> None:
        if np.isnan(centre[group[0]]):
            centre[group] = level
        if np.isnan(spread[group[0]]) and width > 0:
            spread[group] = width

    mean, std = settings.state.moments()
    for group in groups:
        fill(group, mean[group].mean(), np.sqrt(mean[group].var() + np.mean(std[group] ** 2)))
    climate = _climate(model, rng) if np.isnan(spread).any() else None
    if climate is not None:
        for group in groups:
            fill(group, climate[:, group].mean(), climate[:, group].std())
    if np.isnan(centre).all() and any(callable(r.operator) and r.values.size for r in history):
        raise ValueError(
            "state needs a prior: the size of the variables cannot be read from observations "
            "whose operator is a function"
        )
    known = spread[~np.isnan(spread)]
    for group in groups:
        level = abs(float(np.nan_to_num(centre[group[0]])))
        fill(group, 0.0, level / 10 or (float(np.median(known)) if known.size else 1.0))

    rates = (speed / spread)[~np.isnan(speed)]
    rate = float(np.median(rates)) if rates.size else USUAL_CHANGE / usual_interval(times)
    speed = np.where(np.isnan(speed), rate * spread, speed)
    return Scales(centre, spread, speed, np.where(np.isnan(noise), spread / 3, noise), times)


def _climate(model: Model, rng: np.random.Generator) -> Floats | None:
    settled = model.traits().settled_state
    state = None if model.n_parameters or settled is None else settled(rng)
    if state is None:
        return None
    samples = [state]
    for k in range(1 + 200 // model.n_state):
        samples.append(model.advance(samples[-1], None, k, k + 1))
    return np.array(samples)


def is_due(readings: int) -> bool:
    return readings & (readings - 1) == 0


def is_over(model: Model, history: Sequence[Reading], scales: Scales, cold: bool) -> bool:
    """Whether more readings would no longer change the scales much.

    Unless the start is cold they only serve the first state, which asks less of them.
    """
    fields = model.traits().fields
    values = sum(len(reading.values) for reading in history)
    if not cold and values >= min(16, model.n_state * 8):
        return True
    if len(history) < 4:
        return False
    sizes = np.bincount(fields)[fields]
    turns = time_covered(scales.times) * scales.speed / scales.spread * np.sqrt(sizes)
    settled = turns.min() >= ENOUGH_TURNS and values >= 64 * (fields.max() + 1)
    return bool(
        settled or len(history) >= MOST_READINGS or len(history) * len(fields) >= MOST_VALUES
    )
