"""A record of fields at even steps, as the linear model is fitted to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from enkfml._types import Floats, Indices, Mask
from enkfml.data.cells import Cells
from enkfml.data.climate import Climate, harmonics
from enkfml.data.observations import Observations
from enkfml.data.scales import usual_interval
from enkfml.fitting.fields.regression import Regression, Term, terms_of
from enkfml.models.linear_field import Forcing, LinearField, forcing_stack
from enkfml.models.recurrence import Recurrence

LEAST_TIMES = 8
#: An outage longer than this many steps is shortened to it.
LONGEST_GAP = 24


def _forcing(name: str, observations: Observations, cells: Cells, frequencies: Floats) -> Forcing:
    times, sizes = observations.times, [of.size for of in cells.layout.fields]
    values = observations.inputs[name](times).reshape(len(times), -1)
    width = values.shape[1]
    if width != 1 and width not in sizes:
        raise ValueError(
            f"the input {name!r} has {width} values at each time; it needs one, or one for each "
            f"of a field's {sizes[0]} cells"
        )
    columns = [np.arange(n) if n == width else np.full(n, 0 if width == 1 else -1) for n in sizes]
    climate = Climate.fitted(times, values, frequencies, np.zeros(width, np.int32))
    return Forcing(name, climate, np.concatenate(columns)[cells.columns].astype(np.int32))


@dataclass(frozen=True, eq=False)
class Record:
    """A record of fields at even steps. A step at which nothing was observed is a row of NaN.

    Attributes:
        values: `(times, cells)`.
        rows: The row of each of the observations' times.
        guesses: The values with their gaps filled, or None if that has not been done.
    """

    observations: Observations
    cells: Cells
    times: Floats
    values: Floats
    rows: Indices
    interval: float
    frequencies: Floats
    forcings: list[Forcing]
    guesses: Floats | None = None

    @classmethod
    def of(cls, observations: Observations, periods: Sequence[float]) -> Record:
        cells, given = Cells.of(observations), observations.times
        steps = np.round(np.diff(given) / usual_interval(given))
        if np.count_nonzero(steps) + 1 < LEAST_TIMES:
            raise ValueError(f"a field needs at least {LEAST_TIMES} times to be fitted")
        rows = np.append(0, np.cumsum(np.minimum(steps, LONGEST_GAP))).astype(np.int32)
        interval = float(np.ptp(given) / steps.sum())
        sums, counts = np.zeros((2, rows[-1] + 1, len(cells)))
        for row, values in zip(rows, observations.values[:, cells.columns], strict=True):
            sums[row] += np.nan_to_num(values)
            counts[row] += ~np.isnan(values)
        values = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
        if not (np.nanmax(values, axis=0) > np.nanmin(values, axis=0)).any():
            raise ValueError("no cell of observations ever changes, so there is nothing to learn")
        times = np.interp(np.arange(len(values)), rows, given)
        frequencies = harmonics(periods, np.ptp(given) + interval, interval)
        forcings = [
            _forcing(name, observations, cells, frequencies) for name in observations.inputs
        ]
        return cls(observations, cells, times, values, rows, interval, frequencies, forcings)

    @cached_property
    def measured(self) -> Mask:
        return ~np.isnan(self.values)

    @cached_property
    def typical_errors(self) -> Floats:
        """The root mean square of each column's stated errors, or 0 if it has none."""
        given = self.observations
        if given.std is None:
            return np.zeros(given.values.shape[1])
        squares = np.ma.masked_array(given.std**2, np.isnan(given.values)).mean(axis=0)
        return np.asarray(np.sqrt(squares.filled(squares.mean())))

    def errors(self) -> Floats | None:
        """Returns the stated errors of all the record's columns at each step, if there are any."""
        if self.observations.std is None:
            return None
        errors = np.tile(self.typical_errors, (len(self.times), 1))
        errors[self.rows] = np.where(np.isnan(self.observations.values), 1, self.observations.std)
        return errors

    @cached_property
    def terms(self) -> list[list[Term]]:
        names = [name for f in self.forcings for name in (f"{f.name}(t+1)", f.name)]
        return [terms_of(self.cells, of, names) for of in self.cells.layout.fields]

    def climate(self, rows: Mask) -> Climate:
        # A cell that was seen only at other times borrows them, or it would have no mean.
        usable = rows[:, None] | ~self.measured[rows].any(axis=0)
        values = np.where(usable, self.values, np.nan)
        if self.guesses is not None:  # else each cell's mean would be that of its own few times
            values = np.where(rows[:, None], self.guesses, np.nan)
        return Climate.fitted(self.times, values, self.frequencies, self.cells.field)

    def fitted_on(self, rows: Mask) -> tuple[Climate, Regression]:
        climate = self.climate(rows)
        whole = self.values if self.guesses is None else self.guesses
        anomalies = np.nan_to_num(whole - climate.at(self.times))
        starts = np.flatnonzero(rows[:-1] & rows[1:] & self.measured[:-1].any(axis=1)).astype(
            np.int32
        )
        starts = starts[1:] if len(starts) > 4 else starts  # the first has nothing before it
        ends = np.append(self.times[1:], self.times[-1])
        stack = forcing_stack(self.forcings, self.observations.inputs, self.times, ends)
        forcing = np.reshape(stack, (len(stack), *anomalies.T.shape))
        return climate, Regression(
            self.cells, self.terms, anomalies, self.measured, forcing, starts
        )

    def model(self, climate: Climate, recurrence: Recurrence) -> LinearField:
        names = self.observations.names or self.cells.layout.column_names()
        return LinearField(
            names=[names[column] for column in self.cells.columns],
            mask=np.isin(np.arange(self.cells.layout.size), self.cells.columns),
            field=self.cells.field,
            points=self.cells.points[:, :3],
            climate=vars(climate),
            recurrence=vars(recurrence),
            forcings=[asdict(forcing) for forcing in self.forcings],
            interval=self.interval,
            origin=float(self.times[-1]),
        )
