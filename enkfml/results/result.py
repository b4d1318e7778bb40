"""What a run recorded."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.data.clock import Dates
from enkfml.models.flow import as_learned
from enkfml.models.printing import LearnedEquations, render
from enkfml.results import export
from enkfml.results.diagnostics import Diagnostics, diagnose
from enkfml.results.origin import Origin

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from enkfml.models.model import Model
    from enkfml.validation.verdict import Verdict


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

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.ETKF(ek.Monomial(40), seed=0).run(twin.observations)
        >>> result.state_mean.shape, result.parameter_mean.shape
        ((200, 40), (200, 18))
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
    origin: Origin

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(self.origin.model.state_names)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.origin.model.parameter_names)

    @property
    def time_unit(self) -> str | None:
        return self.origin.clock.unit

    @property
    def dates(self) -> Dates | None:
        """The times as `datetime64`, if the observations had dates."""
        return self.origin.clock.dates(self.times)

    @property
    def innovations(self) -> Floats:
        """Observation minus forecast, over the standard deviation expected of that difference."""
        if self.origin.scores is not None:
            return self.origin.scores
        spread = np.hypot(self.predicted_std, self.observed_std)
        return (self.observed - self.predicted_mean) / spread

    def rmse(self, truth: ArrayLike, burn_in: int = 0, variables: Any = None) -> float:
        """Returns the root mean square error of `state_mean`, averaged over time.

        Args:
            truth: `(cycles, n_state)`, or one row per recorded time.
            burn_in: How many cycles to leave out at the start.
            variables: A slice or indices of the columns to compare, in both arrays.
        """
        rows, true = self.origin.after(burn_in), self.origin.aligned(truth, variables)
        estimate = self.state_mean if variables is None else self.state_mean[:, variables]
        return float(np.sqrt(np.mean((estimate[rows] - true[rows]) ** 2, axis=1)).mean())

    def equations(self, sigmas: float = 0.0) -> LearnedEquations:
        """Returns the equations at the last time, each coefficient ± one standard deviation.

        A polynomial surrogate shows a variable that stays far from zero as, say, (x - 288).
        `parameter_mean` is always for the variables as given.

        Args:
            sigmas: Leave out the terms that are within this many standard deviations of zero.
        """
        if self.origin.statement is None:
            raise ValueError("the result is empty, so there are no equations")
        cut = _checks.number("sigmas", sigmas)
        return render(self.origin.statement, self.parameter_names, cut, self.time_unit)

    def learned_model(self) -> Model:
        """Returns the model with its parameters fixed at their last mean, and the run's step."""
        if not len(self.times):
            raise ValueError("the result is empty, so nothing was learned")
        return as_learned(self.origin.model, self.parameter_mean[-1], self.settings["step"])

    def diagnostics(self, burn_in: int = 0) -> Diagnostics:
        """Scores the forecasts against the observations, after `burn_in` cycles."""
        return diagnose(self, self.origin.after(burn_in))

    def verdict(self) -> Verdict:
        """Judges from the run's second half whether it can be relied on.

        It compares forecasts at several leads with simple methods, and checks that the intervals
        cover and that a free run stays bounded.
        """
        from enkfml.validation.of_run import verdict

        return verdict(self)

    def to_xarray(self) -> xr.Dataset:
        """Returns everything recorded as a Dataset, with names and coordinates."""
        return export.to_xarray(self)

    def to_pandas(self) -> pd.DataFrame:
        """Returns the means and standard deviations as a DataFrame, one row per time."""
        return export.to_pandas(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Writes `to_xarray()` to a .nc file, or `to_pandas()` to a .csv file."""
        export.save(self, path)

    def plot(self, *panels: str, truth: ArrayLike | None = None, **options: Any) -> Figure:
        """Draws the run. `enkfml.plot.plot` describes the arguments."""
        from enkfml.plot import plot

        return plot(self, *panels, truth=truth, **options)

    def __repr__(self) -> str:
        span = f" {self.origin.clock.span(self.times)}" if len(self.times) else ""
        model = self.origin.model
        return (
            f"<Result of {self.settings['filter']}: {len(self.times):,} times{span}, "
            f"{model.n_state:,} variables, {model.n_parameters:,} parameters>"
        )
