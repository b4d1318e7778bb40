"""The plotting and the forecast scores that all fits to a field share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from enkfml._types import Indices
from enkfml.data.cells import layout_for
from enkfml.data.observations import Observations
from enkfml.data.scales import usual_interval
from enkfml.data.table import Table
from enkfml.errors import DivergenceError, held_warnings
from enkfml.fitting.backend import Backend, Findings
from enkfml.fitting.export import as_columns, variables_of
from enkfml.fitting.fitted import Fit
from enkfml.results import maps
from enkfml.results.export import summary
from enkfml.validation.free_run import stays_near
from enkfml.validation.rolling import Stretch, seen_rows
from enkfml.validation.skill import LEVEL, Forecasts, Skill

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A verdict forecasts at most so many times, from at least so many.
MOST_UNSEEN, FEWEST_SEEN = 150, 16
#: The cells that it scores, the most forecasts that it makes, and how far ahead.
SCORED_CELLS, MOST_ORIGINS, LONGEST_LEAD = 96, 30, 8
#: A line of cells is drawn over this many of its last times.
DRAWN_TIMES = 120


def seen_part(observations: Observations) -> int:
    """Returns how many of the first times a model is fitted to, when it is to forecast the rest."""
    return max(seen_rows(len(observations)), len(observations) - MOST_UNSEEN)


def skill_after(early: Fit, observations: Observations) -> Skill | None:
    """Carries a fit on through the rest of the record, and scores its forecasts on the way."""
    known, times, values = len(early.series[0]), observations.times, observations.values
    cells = np.flatnonzero(variables_of(early) >= 0)
    cells = np.sort(np.random.default_rng(0).permutation(cells)[:SCORED_CELLS])

    def forecasts(origins: Indices, leads: Indices) -> Forecasts:
        found, kf = np.full((3, len(origins), len(leads), len(cells)), np.nan), early.filter(seed=0)
        for row in range(known - 1, int(origins[-1]) + 1):
            if row >= known:
                kf.assimilate(float(times[row]), values[row])
            for k in np.flatnonzero(origins == row):
                ahead = (row + leads)[row + leads < len(times)]
                own = summary(kf.predict(times[ahead])[:, :, cells], LEVEL)
                found[:, k, : len(ahead)] = own[""], own["_low"], own["_high"]
        return Forecasts(leads, *found)

    table = Table.single(times, values[:, cells], early.periods, observations.inputs)
    longest = min((len(times) - known) / 4, LONGEST_LEAD)
    with held_warnings():  # the scores tell
        return Stretch.of(table, known, longest, MOST_ORIGINS).skill(forecasts)


@dataclass(frozen=True, kw_only=True, eq=False)
class OnField(Backend):
    """The base class of the estimators for fields and stations."""

    is_field = True

    def refitted(self, fit: Fit, count: int) -> Fit:
        """Returns the same kind of model, fitted to so many of the first times."""
        raise NotImplementedError

    def skill(self, fit: Fit) -> Skill | None:
        known = seen_part(fit.series[0])
        if known < FEWEST_SEEN:
            return None
        return skill_after(self.refitted(fit, known), fit.series[0])

    def findings(self, fit: Fit) -> Findings:
        """Reports whether a run from the last state stays near the range of the whole field."""
        times = fit.times[-1] + usual_interval(fit.times) * np.arange(0, 101, 10)
        try:
            path = fit.simulate(times, fit.state_mean[-1])
        except DivergenceError:
            return Findings(False)
        return Findings(stays_near(path, fit.state_mean, np.ptp(fit.state_mean)))

    def plot(self, fit: Fit) -> Figure:
        """Draws maps of the last observations, the same filled, a forecast and its spread."""
        series = fit.series[0]
        layout, last = layout_for(series), fit.clock.show(series.times[-1])
        recent = slice(-1 if maps.is_map(layout) else -DRAWN_TIMES, None)
        steps = 1 if maps.is_map(layout) else int(np.clip(len(series) // 8, 2, 20))
        ahead = fit.clock.following(series.times[-1], usual_interval(series.times), steps)
        members, end = fit.predict(ahead), fit.clock.show(ahead[-1])
        past, future = fit.clock.labels(series.times[recent]), fit.clock.labels(ahead)
        panels = [
            maps.MapPanel(f"observed, {last}", past, series.values[recent]),
            maps.MapPanel(f"filled, {last}", past, as_columns(fit, fit.state_mean[recent])),
            maps.MapPanel(f"forecast, {end}", future, members.mean(axis=1)),
            maps.MapPanel(
                "spread of the forecast", future, members.std(axis=1, ddof=1), spread=True
            ),
        ]
        return maps.draw(layout, panels)
