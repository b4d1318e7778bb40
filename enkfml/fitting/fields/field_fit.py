"""What every fit to a field can do: go back onto the user's grid, be drawn, and be judged."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.data.cells import layout_for
from enkfml.data.inputs import check_inputs, warn_outside
from enkfml.data.observations import Observations
from enkfml.data.scales import usual_interval
from enkfml.data.table import Table
from enkfml.errors import DivergenceError, FilterWarning
from enkfml.fitting import report
from enkfml.fitting.fitted import Fit
from enkfml.models.matching import layout_of
from enkfml.models.stepper import advanced
from enkfml.results import maps
from enkfml.validation.skill import LEVEL, Forecasts, Skill, leads_for, origins_in, score
from enkfml.validation.verdict import Verdict, weigh

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

#: A verdict forecasts this share of the record, or so many times, from the rest.
UNSEEN_SHARE, MOST_UNSEEN, FEWEST_SEEN = 0.25, 150, 16
#: The cells that it scores, the most forecasts that it makes, and how far ahead.
SCORED_CELLS, MOST_ORIGINS, LONGEST_LEAD = 96, 30, 8
#: A line of cells is drawn over this many of its last times.
DRAWN_TIMES = 120


def seen_part(observations: Observations) -> int:
    """How many of its times a model is fitted to, when it is to forecast the others."""
    return len(observations) - min(MOST_UNSEEN, round(UNSEEN_SHARE * len(observations)))


def skill_after(early: FieldFit, observations: Observations) -> Skill | None:
    """Carries a fit on through the rest of the record, forecasting as it goes."""
    known, times, values = len(early.series[0]), observations.times, observations.values
    cells = np.flatnonzero(early.variables >= 0)
    cells = np.sort(np.random.default_rng(0).permutation(cells)[:SCORED_CELLS])
    origins = origins_in(known, len(times), MOST_ORIGINS)
    leads = leads_for(min(len(times) - known, 4 * LONGEST_LEAD))
    found = np.full((3, len(origins), len(leads), len(cells)), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FilterWarning)  # the scores tell
        kf = early.filter(seed=0)
        for row in range(known - 1, int(origins[-1]) + 1):
            if row >= known:
                kf.assimilate(float(times[row]), values[row])
            for k in np.flatnonzero(origins == row):
                ahead = (row + leads)[row + leads < len(times)]
                members = kf.predict(times[ahead])[:, :, cells]
                ends = np.quantile(members, [0.5 - LEVEL / 2, 0.5 + LEVEL / 2], axis=1)
                found[:, k, : len(ahead)] = members.mean(axis=1), *ends
    table = Table.single(times, values[:, cells], early.periods)
    return score(table, known, Forecasts(origins, leads, *found))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FieldFit(Fit):
    """A `Fit` to fields or stations. Each state is given the observations up to its time.

    Attributes:
        periods: Of the cycles that were looked for.
        skill: Its forecasts of the record's end, if they have been made already.
    """

    periods: tuple[float, ...] = ()
    skill: Skill | None = None

    def refitted(self, count: int) -> FieldFit:
        """The same kind of model, fitted to so many of the first times."""
        raise NotImplementedError

    def summary(self) -> str:
        """What the equations leave out."""
        raise NotImplementedError

    @property
    def variables(self) -> Indices:
        """The state variable that each column sees, or -1."""
        indices = layout_of(self.model, self.series[0]).indices
        if indices is None:
            raise ValueError("the observations are not of single cells, so they have no map")
        return indices

    def _as_columns(self, states: Floats) -> Floats:
        variables = self.variables
        return np.where(variables >= 0, states[..., variables], np.nan)

    def _labels(self, times: Floats) -> Any:
        dates = self.clock.dates(times)
        return times if dates is None else dates

    def to_xarray(self, times: ArrayLike | None = None, inputs: Any = None) -> xr.Dataset:
        """The record with its gaps filled, on its own grid, and each field's `_std`. Given times
        after its end, the forecast for those instead, with the `_low` and `_high` ends of its 90%
        interval."""
        layout = layout_for(self.series[0])
        if times is None:
            tables = {"": self.state_mean, "_std": self.state_std}
            tables = {name: self._as_columns(table) for name, table in tables.items()}
            return maps.as_dataset(layout, self._labels(self.times), tables)
        ahead = np.atleast_1d(self.clock.numbers("times", times))
        members = self.filter(seed=0).predict(ahead, inputs)
        low, high = np.quantile(members, [0.5 - LEVEL / 2, 0.5 + LEVEL / 2], axis=1)
        tables = {"": members.mean(axis=1), "_std": members.std(axis=1, ddof=1)}
        return maps.as_dataset(layout, self._labels(ahead), tables | {"_low": low, "_high": high})

    def plot(self) -> Figure:
        """Maps of the last observations, the same filled, a forecast and its spread."""
        series = self.series[0]
        layout, last = layout_for(series), self.clock.show(series.times[-1])
        recent = slice(-1 if maps.is_map(layout) else -DRAWN_TIMES, None)
        steps = 1 if maps.is_map(layout) else int(np.clip(len(series) // 8, 2, 20))
        ahead = self.clock.following(series.times[-1], usual_interval(series.times), steps)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FilterWarning)  # such as that an input has ended
            members = self.filter(seed=0).predict(ahead)
        past, future, end = (
            self._labels(series.times[recent]),
            self._labels(ahead),
            self.clock.show(ahead[-1]),
        )
        panels = [
            maps.Panel(f"observed, {last}", past, series.values[recent]),
            maps.Panel(f"filled, {last}", past, self._as_columns(self.state_mean[recent])),
            maps.Panel(f"forecast, {end}", future, members.mean(axis=1)),
            maps.Panel("spread of the forecast", future, members.std(axis=1, ddof=1), spread=True),
        ]
        return maps.draw(layout, panels)

    def simulate(
        self,
        times: ArrayLike,
        state: ArrayLike | None = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> Floats:
        ends = np.atleast_1d(self.clock.numbers("times", times))
        now = float(self.times[0] if state is None or not ends.size else ends[0])
        if ends.ndim != 1 or (np.diff(ends, prepend=now) < 0).any():
            raise ValueError(f"times must be a list in order, from {self.clock.show(now)} on")
        x = self.state_mean[0] if state is None else _checks.finite("state", state)
        x = _checks.spread_to("state", x, (1, self.model.n_state)).copy()
        given = {**self.series[0].inputs, **check_inputs(inputs, self.clock)}
        warn_outside(given, now, float(ends.max(initial=now)), self.clock, forecast=True)
        propagator, path = self.model.propagator(given), np.empty((len(ends), x.shape[1]))
        p = self.parameter_mean[None, : self.model.n_parameters].copy()
        for k, end in enumerate(ends.tolist()):
            path[k] = x = advanced(propagator, x, p, now, end)
            now = end
        return path

    def _bounded(self) -> bool:
        """Whether a run from the last state stays within ten times the range of the record."""
        times = self.times[-1] + usual_interval(self.times) * np.arange(0, 101, 10)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FilterWarning)
            path = self.simulate(times, self.state_mean[-1])
        return bool(np.abs(path - self.state_mean[-1]).max() <= 10 * np.ptp(self.state_mean))

    def judge(self) -> Verdict:
        series, skill, doubts = self.series[0], self.skill, list(self.notes)
        if skill is None and (known := seen_part(series)) >= FEWEST_SEEN:
            try:
                skill = skill_after(self.refitted(known), series)
            except DivergenceError:
                doubts.append("Fitted without the end of the record, the model blows up on it.")
        return weigh(skill, self._bounded(), doubts)

    def __str__(self) -> str:
        parts = [self.equations(), self.summary(), report.trials(self.tried), self.verdict()]
        return "\n\n".join(str(part) for part in parts if part)
