"""`Fit`, the result of every estimator. What differs between them is left to its `Backend`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.clock import Clock, Dates
from enkfml.data.inputs import Input
from enkfml.data.observations import Observations
from enkfml.errors import DivergenceError, held_warnings
from enkfml.filters.filter import Filter
from enkfml.fitting import export, report, simulation, stored
from enkfml.fitting.backend import Backend
from enkfml.fitting.report import Trial
from enkfml.models.model import Model
from enkfml.models.printing import LearnedEquations, render
from enkfml.models.statement import Statement
from enkfml.validation.skill import Skill
from enkfml.validation.verdict import Verdict, sentence, weigh

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

__all__ = ["Fit", "Trial"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """The estimates from a whole record, as `fit` and `discover` return them. Print it.

    Attributes:
        model: As given to `fit`, or as chosen by `discover`.
        series: The observations. Arrays over time have the rows of each series in turn.
        parameter_mean: The most probable values, and exactly 0 for a dropped term.
        parameter_covariance: The covariance of their errors.
        state_mean: `(times, n_state)`. It is given all of the observations if `method` is
            "likelihood" or "shooting", and otherwise those up to its time.
        state_std: Its standard deviations.
        model_noise: For each variable, per square root of time; 0 if the equations are exact.
        observation_std: For each column, as given or estimated.
        log_likelihood: Of the observations, at these values; NaN if the method has none.
            "likelihood" integrates over the first states and "shooting" takes the best of them,
            so compare only fits by one method.
        converged: Whether the search has settled on an optimum.
        unidentified: Groups of parameters of which some combination is left to the prior.
        notes: The warnings that the fit gave.
        tried: What `discover` tried, best first.

    Examples:
        >>> times = np.arange(20.0)
        >>> decay = ek.Observations(times, 5 * np.exp(-0.2 * times), std=0.01)
        >>> found = ek.fit(ek.Equations("x' = -k*x"), decay)
        >>> found.method, found.parameter_mean.round(2)
        ('likelihood', array([0.2]))
        >>> found.predict([20, 21]).mean(axis=1).round(2)
        array([[0.09],
               [0.07]])
    """

    model: Model
    series: tuple[Observations, ...]
    parameter_mean: Floats
    parameter_covariance: Floats
    state_mean: Floats
    state_std: Floats
    model_noise: Floats
    observation_std: Floats
    log_likelihood: float = np.nan
    converged: bool = True
    unidentified: tuple[tuple[str, ...], ...] = ()
    notes: tuple[str, ...] = ()
    tried: tuple[Trial, ...] = ()
    #: What the estimator keeps for itself.
    backend: Backend
    #: The warnings about the record itself, which are no reason to doubt the fit.
    remarks: Sequence[str] = ()
    #: If `discover` could not use the best equation that it found: that, and its score, as text.
    best_equation: str = ""
    #: The periods of the seasons that were looked for.
    periods: Sequence[float] = ()
    #: The skill of its forecasts of unseen values, if they have been made already.
    skill: Skill | None = None
    #: If its intervals were calibrated, the `widening` and `floor` of its filter.
    calibration: Mapping[str, Floats] | None = None

    @property
    def method(self) -> str:
        """The estimator that made it. `fit` describes each."""
        return self.backend.method()

    @property
    def state_names(self) -> tuple[str, ...]:
        """The name of each column of `state_mean`."""
        return tuple(self.model.state_names)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The name of each entry of `parameter_mean`."""
        return self.backend.parameter_names(self)

    @property
    def parameter_std(self) -> Floats:
        """The standard deviation of each parameter's error."""
        return np.sqrt(np.diag(self.parameter_covariance))

    @property
    def parameter_correlation(self) -> Floats:
        """The correlations of the parameters' errors. A known or dropped parameter has none."""
        std = np.where(self.parameter_std > 0, self.parameter_std, 1)
        correlation = np.clip(self.parameter_covariance / std / std[:, None], -1, 1)
        np.fill_diagonal(correlation, 1)
        return np.asarray(correlation)

    @property
    def clock(self) -> Clock:
        """The conversion between the times as numbers and as they were given."""
        return self.series[0].clock

    @property
    def time_unit(self) -> str | None:
        """The unit of model time, if the observations had one."""
        return self.clock.unit

    @property
    def times(self) -> Floats:
        """The times of each series in turn, as numbers."""
        return np.concatenate([series.times for series in self.series])

    @property
    def dates(self) -> Dates | None:
        """The times as dates, if the observations had them."""
        return self.clock.dates(self.times)

    def statement(self) -> Statement:
        """Returns the equations as terms, with the estimates that they refer to."""
        return self.backend.statement(self)

    def equations(self, sigmas: float = 0.0) -> LearnedEquations:
        """Returns the equations as text, each coefficient ± one standard deviation.

        Args:
            sigmas: Leave out the terms that are within this many standard deviations of zero.
        """
        cut = _checks.number("sigmas", sigmas)
        return render(self.statement(), self.parameter_names, cut, self.time_unit)

    def learned_model(self) -> Model:
        """Returns the model with its parameters fixed at `parameter_mean`."""
        return self.backend.learned_model(self)

    def verdict(self) -> Verdict:
        """Returns whether to rely on the fit.

        The model is fitted again without the last quarter of the record, which it then has to
        forecast beside the simple methods.
        """
        return self._verdict

    @cached_property
    def _verdict(self) -> Verdict:
        """The verdict, worked out on first use since it takes another fit."""
        doubts, skill = [sentence(note) for note in self.notes], self.skill
        with held_warnings():  # the verdict reports what goes wrong in the refit
            try:
                skill = skill or self.backend.skill(self)
            except DivergenceError:
                doubts.append("Fitted without the end of the record, the model blows up on it.")
            found = self.backend.findings(self)
        remarks = [*map(sentence, self.remarks), *found.remarks]
        return weigh(skill, found.bounded, [*doubts, *found.doubts], remarks)

    def filter(self, **options: Any) -> Filter:
        """Returns a new filter at the record's end, which `assimilate` and `run` continue.

        Args:
            **options: Keywords of `Filter`, such as `members` and `seed`.
        """
        return self.backend.filter(self, options)

    def predict(self, times: Any, inputs: Mapping[str, Input] | None = None) -> Floats:
        """Returns what would be measured after the record, as `(times, members, columns)`.

        The members have the errors of the parameters, of the last state and of the measurements,
        and the model's noise. The same call always gives the same members.

        Args:
            times: Numbers or dates, in order, from the last time of the record on.
            inputs: The model's inputs by name. Each continues what the record had.
        """
        return self.filter(seed=0).predict(times, inputs)

    def simulate(
        self,
        times: ArrayLike,
        state: ArrayLike | None = None,
        inputs: Mapping[str, Any] | None = None,
        *,
        series: int = 0,
    ) -> Floats:
        """Returns a run of the model without noise, as `(times, n_state)`.

        Args:
            times: Numbers or dates, in order.
            state: The state at the first of them. By default the run starts from the fitted first
                state of the series.
            inputs: The model's inputs by name, in place of those of the series.
            series: Which series gives the defaults, if there are several.
        """
        which = _checks.integer("series", series, 0, len(self.series) - 1)
        return simulation.simulate(self, times, state, inputs, which)

    def profile(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """Returns the ends of a parameter's interval, from its profile likelihood.

        The parameter is held at one value after another while the rest is fitted again, so the
        interval holds where the normal approximation behind `parameter_std` does not. An end that
        the data do not set is the parameter's bound, or infinite.

        Args:
            name: One of `parameter_names`. A fit by "shooting" also takes a first state: "x(0)".
            level: The share of records on which the interval is to hold the truth.
        """
        if not 0 < _checks.number("level", level) < 1:
            raise ValueError(f"level must be between 0 and 1, not {level}")
        return self.backend.profile(self, name, level)

    def plot(self) -> Figure:
        """Draws the fit, and returns the figure for `savefig` or a notebook."""
        with held_warnings():  # such as that an input has ended
            return self.backend.plot(self)

    def to_xarray(self, times: Any = None, inputs: Mapping[str, Input] | None = None) -> xr.Dataset:
        """Returns the estimates, or a forecast, as a Dataset. A field is on its own grid.

        Args:
            times: If they are left out, the Dataset has each state variable over the record, with
                its gaps filled, and its `_std`. Otherwise it has the forecast of each column for
                these times, and also the `_low` and `_high` ends of its 90% interval.
            inputs: As for `predict`.
        """
        return export.to_xarray(self, times, inputs)

    def to_pandas(self) -> pd.DataFrame:
        """Returns the states and their standard deviations, with a row for each time."""
        return export.to_pandas(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Writes a .npz file that `load` reads."""
        stored.write(self, path)

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            """Returns a field of the backend, which older programs expect to find on the fit."""
            if name in getattr(vars(self).get("backend"), "__dataclass_fields__", ()):
                return getattr(self.backend, name)
            raise AttributeError(f"'Fit' object has no attribute {name!r}")

    def __str__(self) -> str:
        summary = f"{self.backend.summary(self)}\nMethod: {self.method}"
        parts = [self.equations(), summary, self.best_equation]
        parts += [report.trials(self.tried), str(self.verdict())]
        return "\n\n".join(str(part) for part in parts if part)

    def __repr__(self) -> str:
        span = self.clock.span(self.times) if len(self.series) == 1 else "in several series"
        return (
            f"<Fit to {len(self.times):,} times {span}, {self.model.n_state:,} variables, "
            f"{self.model.n_parameters:,} parameters>"
        )
