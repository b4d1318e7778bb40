"""What a run recorded."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.clock import Clock, Dates
from enkfml.diagnostics import Diagnostics, diagnose, last_seen
from enkfml.equations import Statement, render

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from enkfml.models.model import Model


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The estimates of a run, one row per recorded time. No row uses later observations, except
    in `smoothed`.

    Attributes:
        times: Model times.
        state_mean, state_std: `(times, n_state)`, after each analysis.
        parameter_mean, parameter_std: `(times, n_parameters)`.
        observed: `(times, quantities)`: the values used, NaN where missing or rejected, and for
            a first value from which a variable with no prior starts.
        observed_std: Their errors, as given or estimated.
        predicted_mean, predicted_std: The forecast of each of them.
        log_likelihood: Of each time's observations, given the earlier ones.
        iterations: Of each analysis; 0 where there was none.
        replaced: How many members the filter has replaced, since it was made, for overflowing.
        rejected: Likewise, how many observations it has rejected as outliers.
        settings: What the filter used, including what it chose or estimated itself.
        notes: The warnings that the filter has given.
        smoothed: A smoother's estimates at the same times, or None.
    """

    times: Floats
    state_mean: Floats
    state_std: Floats
    parameter_mean: Floats
    parameter_std: Floats
    observed: Floats
    observed_std: Floats
    predicted_mean: Floats
    predicted_std: Floats
    log_likelihood: Floats
    iterations: Indices
    replaced: int
    rejected: int
    settings: Mapping[str, Any]
    notes: tuple[str, ...]
    smoothed: Result | None = None
    _model: Model
    _clock: Clock = field(default_factory=Clock)
    #: The state variable that each column of `observed` sees, if that never changed.
    _seen: Indices | None = None
    _centred: Statement | None = None
    #: Which of the run's cycles each row is.
    _cycles: Indices

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(self._model.state_names)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self._model.parameter_names)

    @property
    def time_unit(self) -> str | None:
        return self._clock.unit

    @property
    def dates(self) -> Dates | None:
        """The times as `datetime64`, if the observations had dates."""
        return self._clock.dates(self.times)

    @property
    def innovations(self) -> Floats:
        """Observation minus forecast, over the standard deviation expected of that difference."""
        return (self.observed - self.predicted_mean) / self._innovation_std()

    def _innovation_std(self) -> Floats:
        return np.hypot(self.predicted_std, self.observed_std)

    def _after(self, burn_in: int) -> slice:
        last = int(self._cycles[-1]) if len(self.times) else -1
        if _checks.integer("burn_in", burn_in, 0) > last:
            raise ValueError(f"burn_in={burn_in} leaves nothing of the {last + 1} cycles")
        return slice(int(np.searchsorted(self._cycles, burn_in)), None)

    def rmse(self, truth: ArrayLike, burn_in: int = 0, variables: Any = None) -> float:
        """The root mean square error of `state_mean`, averaged over time.

        Args:
            truth: `(cycles, n_state)`, or one row per recorded time.
            burn_in: How many cycles to leave out at the start.
            variables: A slice or indices of the columns to compare, in both arrays.
        """
        rows, true = self._after(burn_in), self._aligned(truth, variables)
        estimate = self.state_mean if variables is None else self.state_mean[:, variables]
        return float(np.sqrt(np.mean((estimate[rows] - true[rows]) ** 2, axis=1)).mean())

    def _aligned(self, truth: ArrayLike, variables: Any = None) -> Floats:
        """The truth at the recorded times."""
        true, shape = _checks.finite("truth", truth), self.state_mean.shape
        if true.ndim == 2 and len(self.times) < len(true) == self._cycles[-1] + 1:
            true = true[self._cycles]
        if variables is not None and true.ndim == 2:
            true, shape = true[:, variables], self.state_mean[:, variables].shape
        if true.shape != shape:
            raise ValueError(
                f"truth has shape {true.shape} but the estimates have {shape}; "
                "rmse(variables=...) compares only some columns"
            )
        return true

    def equations(self, sigmas: float = 0.0) -> str:
        """The equations at the last time, each coefficient ± one standard deviation.

        A polynomial surrogate shows a variable that stays far from zero as, say, (x - 288).
        `parameter_mean` is always for the variables as given.

        Args:
            sigmas: Leave out the terms that are within this many standard deviations of zero.
        """
        if not len(self.times):
            raise ValueError("the result is empty, so there are no equations")
        text = render(self._statement(), self.parameter_names, _checks.number("sigmas", sigmas))
        return text if self.time_unit is None else f"{text}\n(unit of time: {self.time_unit})"

    def _statement(self) -> Statement:
        estimates = self.parameter_mean[-1], self.parameter_std[-1]
        return self._centred or Statement(self._model._equations(), *estimates)

    def learned_model(self) -> Model:
        """The model with its parameters fixed at their last mean, and the step that was used."""
        if not len(self.times):
            raise ValueError("the result is empty, so nothing was learned")
        model = self._model.fix(self.parameter_mean[-1])
        model._adopt_step(self.settings["step"])
        return model

    def diagnostics(self, burn_in: int = 0) -> Diagnostics:
        """Scores the forecasts against the observations, after `burn_in` cycles."""
        rows = self._after(burn_in)
        return diagnose(
            self.observed[rows],
            last_seen(self.observed)[rows],
            self.predicted_mean[rows],
            self._innovation_std()[rows],
            float(self.log_likelihood[rows].sum()),
        )

    def to_xarray(self) -> xr.Dataset:
        """Everything recorded, with names and coordinates."""
        from enkfml.io.export import to_xarray

        return to_xarray(self)

    def to_pandas(self) -> pd.DataFrame:
        """The means and standard deviations, one row per time."""
        from enkfml.io.export import to_pandas

        return to_pandas(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Writes `to_xarray()` to a .nc file, or `to_pandas()` to a .csv file."""
        from enkfml.io.export import save

        save(self, path)

    def plot(self, *panels: str, truth: ArrayLike | None = None, **options: Any) -> Figure:
        """Draws the run. `enkfml.plot.plot` describes the arguments."""
        from enkfml.plot import plot

        return plot(self, *panels, truth=truth, **options)

    def __repr__(self) -> str:
        span = f" {self._clock.span(self.times)}" if len(self.times) else ""
        return (
            f"<Result of {self.settings['filter']}: {len(self.times):,} times{span}, "
            f"{self._model.n_state:,} variables, {self._model.n_parameters:,} parameters>"
        )
