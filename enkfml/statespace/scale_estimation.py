"""Estimates from the data alone roughly where the state is, how much it varies and how fast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from enkfml._types import Floats, Mask
from enkfml.data.error_kinds import COUNTS, LOGNORMAL, SUM
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales, completed, measure_field, members_of
from enkfml.models.traits import with_derivatives
from enkfml.statespace.measurement import Measurement, ObservationOperator, slopes
from enkfml.statespace.record import Record, medians

#: Counts start out as overdispersed, which forgives a poor first guess.
FIRST_DISPERSION = 0.3
INVERSIONS = 40


@dataclass(frozen=True, eq=False)
class ScaleEstimate:
    """Holds the first estimates for the model's variables. For hidden ones they are guesses."""

    scales: Scales
    #: The variables that the observations depend on.
    seen: Mask
    #: Those whose size is known, and those whose tendency is mostly a hidden variable.
    sized: Mask
    driven: Mask
    #: The data as states, interpolated to `(nodes, n_state)`.
    path: Floats
    #: The first size of error for each group of columns.
    errors: Floats


def _measure(record: Record, column: Floats, noise: float | None = None) -> tuple[float, ...]:
    """Returns a column's centre, spread, speed and noise, with the series kept apart."""
    times, values, end = [], [], 0.0
    for rows in np.split(np.arange(len(column)), np.unique(record.table.first)[1:]):
        if len(rows := rows[~np.isnan(column[rows])]):
            own = record.table.times[rows] - record.table.times[rows[0]] + end
            times += [own, own[-1:] + record.interval]
            values += [column[rows], np.array([np.nan])]
            end = own[-1] + 100 * (np.ptp(own) + record.interval)
    if not times:
        return (np.nan,) * 4
    return measure_field(np.concatenate(times), np.concatenate(values)[:, None], noise)


def _instant_values(record: Record) -> Floats:
    """Returns the values as if each were of an instant: angles unwrapped, and sums as rates."""
    kinds = record.kinds
    values = np.clip(record.values, kinds.low, kinds.high)
    for column in np.flatnonzero(kinds.turn):
        for part in np.split(values[:, column], np.unique(record.table.first)[1:]):
            part[~np.isnan(part)] = np.unwrap(part[~np.isnan(part)], period=kinds.turn[column])
    values = np.where(kinds.errors == COUNTS, np.maximum(values, 0.3), values)
    return values / np.where(
        (kinds.window == SUM) & (record.windows > 0)[:, None], record.windows[:, None], 1
    )


def _first_errors(measurement: Measurement, values: Floats) -> Floats:
    """Returns a first size of error for each group, from second differences."""
    record, kinds, sizes = measurement.record, measurement.record.kinds, []
    for k, column in enumerate(values.T):
        if kinds.errors[k] == LOGNORMAL:
            column = np.log(column)
        elif kinds.window[k] == SUM:
            column = column * record.windows
        sizes.append(FIRST_DISPERSION if kinds.errors[k] == COUNTS else _measure(record, column)[3])
    groups, spreads = measurement.group_of_column, measurement.spreads
    # Second differences take some of a fast signal for noise, and nothing is known of one value.
    found = np.clip(np.nan_to_num(sizes, nan=np.inf), 1e-4 * spreads[groups], 0.3 * spreads[groups])
    return np.bincount(groups, found) / np.bincount(groups)


def _inverted(operator: ObservationOperator, values: Floats, start: Floats, unit: Floats) -> Floats:
    """Returns for each row the state nearest to `start` that gives its values, by Gauss-Newton.

    A variable that they do not depend on is NaN.
    """
    states, present = np.tile(start, (len(values), 1)), ~np.isnan(values)
    size = np.ma.masked_invalid(values).std(axis=0).filled(0)
    size = np.where(size > 0, size, 1)

    def misses(at: Floats) -> Floats:
        return np.where(present, (values - operator.instant(at)) / size, 0)

    length, miss = np.ones((len(values), 1)), misses(states)
    for _ in range(1 if operator.linear else INVERSIONS):
        jacobian = slopes(operator.instant, states, 1e-6 * (unit + np.abs(states)))
        jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0) * (present / size)[..., None]
        step = (
            unit * (np.linalg.pinv(jacobian * unit, 1e-4) @ np.nan_to_num(miss)[..., None])[..., 0]
        )
        with np.errstate(all="ignore"):
            new = misses(states + length * step)
            better = (np.sum(new**2, 1) <= np.sum(miss**2, 1))[:, None]
        states, miss = np.where(better, states + length * step, states), np.where(better, new, miss)
        length = np.where(better, np.minimum(1, 3 * length), length / 4)
    return np.where(jacobian.any(axis=1), states, np.nan)


def _direct(operator: ObservationOperator, values: Floats) -> Floats:
    """Returns the values as states, for an operator that picks variables. The rest are NaN."""
    states = np.full((len(values), operator.n_state), np.nan)
    for column, variable in enumerate(np.asarray(operator.indices)):
        states[:, variable] = np.where(
            np.isnan(values[:, column]), states[:, variable], values[:, column]
        )
    return states


def _interpolated(record: Record, states: Floats, levels: Floats) -> Floats:
    """Returns the states at the nodes, with a series' level for a variable that it never has."""
    path = np.empty((len(record.times), states.shape[1]))
    for part, level in zip(record.parts, levels, strict=True):
        rows = np.flatnonzero((part.start <= record.node_of_row) & (record.node_of_row < part.stop))
        for k, column in enumerate(states[rows].T):
            times = record.table.times[rows][seen := ~np.isnan(column)]
            path[part, k] = (
                np.interp(record.times[part], times, column[seen]) if seen.any() else level[k]
            )
    return path


def estimate_scales(
    measurement: Measurement, priors: list[PriorTable], derivatives: Sequence[tuple[int, int]]
) -> ScaleEstimate:
    """Returns the scales, a path and the errors from which a fit starts.

    Args:
        priors: The prior of each series' first state.
        derivatives: The pairs of a variable and the variable that is its rate.
    """
    record, operator = measurement.record, measurement.operator
    values = _instant_values(record)
    expected, doubt = np.moveaxis(np.array([prior.moments() for prior in priors]), 1, 0)
    size = np.ma.masked_invalid(np.hypot(expected, doubt)).max(axis=0).filled(0)
    if operator.indices is not None:
        states = _direct(operator, values)
    else:
        start = np.where(np.isnan(expected[0]), 0 if operator.linear else 1, expected[0])
        states = _inverted(operator, values, start, np.where(size > 0, size, 1))
    given = np.full(operator.n_state, np.nan)
    if operator.indices is not None:
        plain = (record.kinds.errors == 0) & (record.kinds.window == 0)
        given[operator.indices[plain]] = medians(record.std)[plain]
    measured = np.transpose(
        [_measure(record, v, g if g > 0 else None) for v, g in zip(states.T, given, strict=True)]
    )
    first, seen = record.series[0], ~np.isnan(measured[0])
    times = first.times if len(first) > 1 else record.interval * np.arange(2.0)
    # However well a first state is known, the variable may go on to change by its own size.
    scales = completed(
        measured, times, members_of(np.arange(len(seen), dtype=np.int32)), (expected, size)
    )
    scales = replace(scales, inputs=first.inputs)
    # A variable of no known size starts off zero, where a product with it would tell nothing.
    level = np.median(np.abs(scales.centre[seen])) if seen.any() else 1.0
    hidden = np.maximum(level, scales.spread)
    pairs = [(variable, rate) for variable, rate in derivatives if not seen[rate]]
    sized, driven = seen.copy(), np.zeros(len(seen), bool)
    for variable, rate in pairs:
        hidden[rate], sized[rate], driven[variable] = 0, sized[variable], True
    levels = np.where(np.isnan(expected), np.where(seen, scales.centre, hidden), expected)
    errors = _first_errors(measurement, values)
    return ScaleEstimate(
        with_derivatives(scales, pairs),
        seen,
        sized,
        driven,
        _interpolated(record, states, levels),
        errors,
    )


def with_hidden_sizes(found: ScaleEstimate, transition: Floats, interval: float) -> ScaleEstimate:
    """Returns the estimate with each hidden variable sized to drive those of known size.

    `transition` has the typical absolute entries of the Jacobian over one interval.
    """
    spread, speed, known = found.scales.spread.copy(), found.scales.speed.copy(), found.sized.copy()
    driven = found.driven.copy()
    while not known.all():
        with np.errstate(all="ignore"):
            needed = np.where(
                known[:, None] & ~known, speed[:, None] * interval / transition, np.inf
            )
        needed[~(needed < 1e12 * spread)] = np.inf
        if np.isinf(needed).all():
            break
        # Of a chain of derivatives, the next link is the one that acts most directly.
        links = np.where(np.isfinite(needed), needed, np.nan)
        column = int(np.flatnonzero(np.isfinite(links).any(axis=0))[0])
        row = int(np.nanargmin(links[:, column]))
        spread[column], speed[column] = (
            needed[row, column],
            needed[row, column] * speed[row] / spread[row],
        )
        known[column] = driven[row] = True
    return replace(found, scales=replace(found.scales, spread=spread, speed=speed), driven=driven)
