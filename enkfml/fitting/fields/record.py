"""A record of fields at even steps, as the linear model is fitted to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from enkfml._types import Floats, Indices, Mask
from enkfml.data.cells import Cells
from enkfml.data.climate import Climate
from enkfml.data.observations import Observations
from enkfml.data.scales import usual_interval
from enkfml.data.seasons import field_frequencies
from enkfml.fitting.fields import covariance
from enkfml.fitting.fields.regressors import Regressor, regressors_of
from enkfml.models.linear_field import Forcing, LinearField, forcing_stack
from enkfml.models.recurrence import Recurrence

LEAST_TIMES = 8
#: An outage longer than this many steps is shortened to it.
LONGEST_GAP = 24
#: With a smaller share of the values missing, it matters little how they are filled.
FEW_GAPS = 0.02
#: With this many, a cell's own values settle its climate.
TIMES_PER_UNKNOWN = 40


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
class FieldRecord:
    """A record of fields at even steps. A step at which nothing was observed is a row of NaN.

    Attributes:
        values: `(times, cells)`.
        filled: The same, with guesses in the gaps once `kriged` has made them.
        rows: The row of each of the observations' times.
    """

    observations: Observations
    cells: Cells
    times: Floats
    values: Floats
    filled: Floats
    rows: Indices
    interval: float
    periods: Sequence[float]
    frequencies: Floats
    forcings: list[Forcing]

    @classmethod
    def of(cls, observations: Observations, periods: Sequence[float]) -> FieldRecord:
        cells, given = Cells.of(observations), observations.times
        steps = np.round(np.diff(given) / usual_interval(given))
        if np.count_nonzero(steps) + 1 < LEAST_TIMES:
            raise ValueError(f"a field needs at least {LEAST_TIMES} times to be fitted")
        std = observations.std
        if std is not None and np.isnan(std[~np.isnan(observations.values)]).any():
            raise ValueError("this fit needs std for all of the columns or for none")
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
        cycles = field_frequencies(periods, np.ptp(given) + interval, interval)
        forcings = [_forcing(name, observations, cells, cycles) for name in observations.inputs]
        return cls(
            observations, cells, times, values, values, rows, interval, periods, cycles, forcings
        )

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

    def errors(self, steps: slice) -> Floats | None:
        """Returns the stated errors of all the columns at these steps, if there are any."""
        if self.observations.std is None:
            return None
        errors = np.tile(self.typical_errors, (len(self.times), 1))
        errors[self.rows] = np.where(np.isnan(self.observations.values), 1, self.observations.std)
        return errors[steps]

    @cached_property
    def terms(self) -> list[list[Regressor]]:
        """Those that each field's next value may depend on."""
        names = [name for f in self.forcings for name in (f"{f.name}(t+1)", f.name)]
        return [regressors_of(self.cells, of, names) for of in self.cells.layout.fields]

    def forcing(self) -> Floats:
        """Returns the `(forcings, cells, times)` inputs, as read by the step from each time."""
        ends = np.append(self.times[1:], self.times[-1])
        stack = forcing_stack(self.forcings, self.observations.inputs, self.times, ends)
        return np.reshape(stack, (len(stack), *self.values.T.shape))

    def climate(self, rows: Mask) -> Climate:
        """Returns that of the filled values, or each cell's would be that of its own few times."""
        values = np.where(rows[:, None], self.filled, np.nan)
        return Climate.fitted(self.times, values, self.frequencies, self.cells.field)

    def kriged(self) -> FieldRecord:
        """Returns the record with each map's gaps filled from its own values.

        A climate from a cell's own few times is rough, and the filling would copy that. So on a
        short record the two are worked out in turn, at first with the cycles left to the kriging.
        """
        if self.measured.all():
            return self
        filled, rounds, unknowns = self.values, [self.frequencies], 1 + 2 * len(self.frequencies)
        short = np.median(self.measured.sum(axis=0)) < TIMES_PER_UNKNOWN * unknowns
        if short and self.measured.mean() < 1 - FEW_GAPS:
            rounds = [np.zeros(0)] * 3 + rounds
        for frequencies in rounds:
            usual = Climate.fitted(self.times, filled, frequencies, self.cells.field).at(self.times)
            spatial = covariance.estimate(self.cells, self.values - usual, sampled=False)
            filled = usual + covariance.filled(self.values - usual, spatial)
        return replace(self, filled=filled)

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
