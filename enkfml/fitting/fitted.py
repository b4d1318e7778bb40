"""What a fit of a whole record found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.clock import Clock, Dates
from enkfml.data.observations import Observations
from enkfml.filters.filter import Filter
from enkfml.fitting import report, stored
from enkfml.fitting.report import Trial
from enkfml.models.model import Model
from enkfml.models.printing import LearnedEquations, render
from enkfml.models.statement import Statement
from enkfml.validation.verdict import Verdict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

__all__ = ["Fit", "Trial"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """The estimates from a whole record. Print it for a report.

    Attributes:
        model: As given to `fit`, or as chosen by `discover`.
        series: The observations. Arrays over time have the rows of each series in turn.
        parameter_mean: The most probable values, and exactly 0 for a dropped term.
        parameter_covariance: Of their errors.
        state_mean, state_std: `(times, n_state)`, each given all of the observations.
        model_noise: For each variable, per square root of time; 0 if the equations are exact.
        observation_std: For each column, as given or estimated.
        log_likelihood: Of the observations, at these values.
        converged: Whether the search ended at an optimum.
        unidentified: Groups of parameters of which some combination is left to the prior.
        notes: The warnings that the fit gave.
        tried: What `discover` tried, best first.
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
    #: Plain data and arrays that a kind of fit keeps for itself.
    extra: Mapping[str, Any] = field(default_factory=dict)

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(self.model.state_names)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.model.parameter_names)

    @property
    def parameter_std(self) -> Floats:
        return np.sqrt(np.diag(self.parameter_covariance))

    @property
    def parameter_correlation(self) -> Floats:
        """Between the parameters' errors. One that is known or dropped is correlated with none."""
        std = np.where(self.parameter_std > 0, self.parameter_std, 1)
        correlation = np.clip(self.parameter_covariance / std / std[:, None], -1, 1)
        np.fill_diagonal(correlation, 1)
        return np.asarray(correlation)

    @property
    def clock(self) -> Clock:
        return self.series[0].clock

    @property
    def time_unit(self) -> str | None:
        return self.clock.unit

    @property
    def times(self) -> Floats:
        return np.concatenate([series.times for series in self.series])

    @property
    def dates(self) -> Dates | None:
        """The times as dates, if the observations had them."""
        return self.clock.dates(self.times)

    def statement(self) -> Statement:
        """The equations as terms, with the estimates that they refer to."""
        return Statement(self.model.traits().equations, self.parameter_mean, self.parameter_std)

    def equations(self, sigmas: float = 0.0) -> LearnedEquations:
        """The equations, each coefficient ± one standard deviation.

        Args:
            sigmas: Leave out the terms that are within this many standard deviations of zero.
        """
        cut = _checks.number("sigmas", sigmas)
        return render(self.statement(), self.parameter_names, cut, self.time_unit)

    def learned_model(self) -> Model:
        """The model with its parameters fixed at `parameter_mean`."""
        return self.model.fix(self.parameter_mean)

    def verdict(self) -> Verdict:
        """Whether to rely on the fit. It is made again without the end of the record, which it
        then has to forecast."""
        return self._verdict

    @cached_property
    def _verdict(self) -> Verdict:
        return self.judge()

    def judge(self) -> Verdict:
        """Works out what `verdict` remembers."""
        raise NotImplementedError

    def filter(self, **options: Any) -> Filter:
        """A new filter at the record's end, so that `assimilate(time, values)` continues it."""
        raise NotImplementedError

    def simulate(
        self,
        times: ArrayLike,
        state: ArrayLike | None = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> Floats:
        """A run without noise, `(times, n_state)`, by default from the fitted first state."""
        raise NotImplementedError

    def plot(self) -> Figure:
        """Draws the fit, and returns the figure for `savefig` or a notebook."""
        raise NotImplementedError

    def to_pandas(self) -> pd.DataFrame:
        """The smoothed states and their standard deviations, one row per time."""
        import pandas as pd

        names = [name + ending for name in self.state_names for ending in ("", "_std")]
        table = np.stack([self.state_mean, self.state_std], axis=2).reshape(len(self.times), -1)
        index = pd.Index(self.times if self.dates is None else self.dates, name="time")
        frame = pd.DataFrame(table, index, names)
        if len(self.series) > 1:
            labels = [
                str(k) if one.label is None else one.label for k, one in enumerate(self.series)
            ]
            frame.insert(0, "series", np.repeat(labels, [len(one) for one in self.series]), True)
        return frame

    def save(self, path: str | PathLike[str]) -> None:
        """Writes a .npz file that `load` reads."""
        stored.write(self, path)

    def __str__(self) -> str:
        parts = [self.equations(), report.details(self), report.trials(self.tried), self.verdict()]
        return "\n\n".join(str(part) for part in parts if part)

    def __repr__(self) -> str:
        span = self.clock.span(self.times) if len(self.series) == 1 else "in several series"
        return (
            f"<Fit to {len(self.times):,} times {span}, {self.model.n_state:,} variables, "
            f"{self.model.n_parameters:,} parameters>"
        )
