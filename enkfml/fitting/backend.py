"""The interface through which a `Fit` asks for what depends on its estimator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from enkfml._types import Floats
from enkfml.fitting import report
from enkfml.models.statement import Statement
from enkfml.statespace.record import table_of
from enkfml.validation.rolling import Forecaster, Stretch, can_hold_out, seen_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from enkfml.filters.filter import Filter
    from enkfml.fitting.fitted import Fit
    from enkfml.models.model import Model
    from enkfml.validation.skill import Skill


class Findings(NamedTuple):
    """What a verdict weighs, beside the skill of the forecasts and the fit's own notes."""

    #: Whether a free run stays near the data, or None if none was made.
    bounded: bool | None
    doubts: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Backend:
    """Holds what an estimator keeps of a fit, and does the work that depends on the estimator.

    A subclass's fields are plain data, and part of the format of a saved fit. Each method is given
    the `Fit` that the backend belongs to.
    """

    #: Whether the columns are the cells of a field.
    is_field: ClassVar[bool] = False

    def method(self) -> str:
        """Returns the name of the estimator."""
        raise NotImplementedError

    def filter(self, fit: Fit, options: dict[str, Any]) -> Filter:
        """Returns a new filter at the end of the record, with these keywords."""
        raise NotImplementedError

    def forecaster(self, fit: Fit) -> Forecaster | None:
        """Refits without the end of the record, and returns what forecasts that end, if it can."""
        return None

    def skill(self, fit: Fit) -> Skill | None:
        """Returns the skill of those forecasts, or None if the record is too short for them."""
        table = table_of(fit.series, fit.periods)
        forecaster = self.forecaster(fit) if can_hold_out(table.values) else None
        return forecaster and Stretch.of(table, seen_rows(len(fit.times))).skill(forecaster)

    def findings(self, fit: Fit) -> Findings:
        """Returns the estimator's own checks for the verdict, such as those of residuals."""
        raise NotImplementedError

    def plot(self, fit: Fit) -> Figure:
        """Returns the figure for `Fit.plot`."""
        raise NotImplementedError

    def first_state(self, fit: Fit, series: int) -> tuple[float, Floats]:
        """Returns the time at which a series starts, and its state then."""
        row = sum(map(len, fit.series[:series]))
        return float(fit.times[row]), fit.state_mean[row]

    def parameters(self, fit: Fit, series: int) -> Floats:
        """Returns the model's parameters in a series."""
        return fit.parameter_mean[: fit.model.n_parameters]

    def profile(self, fit: Fit, name: str, level: float) -> tuple[float, float]:
        """Returns the ends of a parameter's profile-likelihood interval."""
        raise ValueError(f"a fit by the method {self.method()!r} has no likelihood to profile")

    def parameter_names(self, fit: Fit) -> tuple[str, ...]:
        """Returns the name of each entry of `fit.parameter_mean`."""
        return tuple(fit.model.parameter_names)

    def statement(self, fit: Fit) -> Statement:
        """Returns the equations as terms, with the estimates that they refer to."""
        return Statement(fit.model.traits().equations, fit.parameter_mean, fit.parameter_std)

    def learned_model(self, fit: Fit) -> Model:
        """Returns the model with its parameters fixed at their estimates."""
        return fit.model.fix(fit.parameter_mean)

    def summary(self, fit: Fit) -> str:
        """Returns what the printed report says after the equations."""
        return report.details(fit)
