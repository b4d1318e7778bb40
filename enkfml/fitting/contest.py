"""Enters each family of model for a record, and chooses among them by their rolling forecasts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from enkfml.data.observations import Observations
from enkfml.fitting import screening
from enkfml.fitting.entries import Entry, EquationEntry, Split, TimeSeriesEntry
from enkfml.fitting.families.equations import LIBRARIES, Library
from enkfml.fitting.families.predictors import Steps
from enkfml.fitting.stacking import Stack, trainers_for, transformed
from enkfml.statespace.record import table_of
from enkfml.validation.rolling import Stretch, seen_rows
from enkfml.validation.skill import Skill
from enkfml.validation.verdict import TIE

#: Of a longer record, the families are compared on so many rows.
COMPARED_ROWS = 4000
#: The share of the data's spread below which an equation's errors are good enough.
NEGLIGIBLE = 0.01
#: A record of fewer rows cannot show that it has no dynamics.
SHORT = 50
#: The linear equations of each order.
FIRST, SECOND = Library(1, order=1), Library(1, order=2)
FAILED = "it failed on the whole record"


def _is_near_exact(equation: Entry) -> bool:
    """Returns whether its errors are negligible, and below those of the simple methods.

    A regression can always trim a tiny error further, but an equation extrapolates better.
    """
    assert equation.skill is not None
    mean = next(name for name in equation.skill.squares if name.endswith("mean"))
    return equation.score < -2 * TIE and equation.skill.versus(mean)[0] < np.log(NEGLIGIBLE)


def _if_usable(entry: Entry | None) -> Entry | None:
    return entry if entry and entry.skill and not entry.fault else None


def _best(entries: Iterable[EquationEntry]) -> list[EquationEntry]:
    """Returns those within a standard error of the best, with the fewest terms first."""
    scored = [one for one in entries if one.skill]
    ranked = sorted(scored, key=lambda one: one.score)
    leads = {one: ranked[0].lead_over(one) for one in scored}
    tied = [one for one, (lead, error) in leads.items() if lead <= max(error, TIE / 3)]
    return sorted(tied, key=lambda one: one.terms)


class Contest:
    """Fits every family when it is made.

    Args:
        tell: Is called after each.

    Attributes:
        entries: Every family that was tried. Of the discrete ones, only their mean can win.
    """

    def __init__(
        self, series: Sequence[Observations], periods: Sequence[float], tell: Callable[[], object]
    ) -> None:
        recent, stride = screening.shortened(series, COMPARED_ROWS)
        compared, steps = screening.at_even_steps(recent, periods)
        table = table_of(compared, periods)
        half, seen = len(table.times) // 2, seen_rows(len(table.times))
        if np.isnan(table.values[:half]).all():
            raise ValueError(
                "the first half of observations has no values to fit the models to; leave out the "
                "times that have none"
            )
        choice = Stretch.of(table.head(seen), half, (seen - half) / 3)
        last = replace(Stretch.of(table, seen, choice.leads[-1]), leads=choice.leads)
        self.split = Split(series, periods, compared, stride, choice, last)
        self.entries: list[Entry] = []
        self._time_series: TimeSeriesEntry | None = None
        self._equations: dict[Library, EquationEntry] = {}
        self._tell, self._withdrawn = tell, False
        self._has_dynamics = len(table.times) < SHORT
        if steps is not None:
            self._enter_time_series(steps)
        self._nothing = self._enter_equation(Library(0))
        for library in LIBRARIES:
            if library.suits(compared, periods, half) and self._is_promising(library):
                self._equations[library] = self._enter_equation(library)
        if FIRST in self._equations and SECOND in self._equations:
            self._equations[FIRST].absorb(self._equations[SECOND])

    def _enter_equation(self, library: Library) -> EquationEntry:
        self.entries.append(entry := EquationEntry(self.split, library))
        self._tell()
        return entry

    def _enter_time_series(self, steps: Steps) -> None:
        split, every = self.split, table_of(self.split.series).values
        positive = np.flatnonzero(np.fmin.reduce(every) > 0).tolist()
        steps, evident = transformed(steps, positive, split.last.known)
        self._has_dynamics |= evident
        stack = Stack(steps, trainers_for(steps.table.head(split.last.known)))
        stack.validate(split.choice.known, split.last.known)
        for name in stack.scores:
            self.entries.append(TimeSeriesEntry(split, stack, {name: 1.0}, name))
            self._tell()
        if weights := stack.weights():
            self._time_series = TimeSeriesEntry(split, stack, weights, "their weighted mean")

    def _is_promising(self, library: Library) -> bool:
        """Returns whether to try it. A costly second order must first have helped a linear one."""
        first, second = self._equations.get(FIRST), self._equations.get(SECOND)
        if library.order > 1 and first and first.skill and second and second.skill:
            return second.clearly_beats(first)
        return True

    def best_equation(self, winner: Entry) -> str:
        """Returns the text for the best equation, or nothing if that is the winner or as good."""
        best = _best([one for one in self._equations.values() if one.fault in ("", FAILED)])
        shown = [] if winner in (*best, self._nothing) else best
        return next(filter(None, (entry.text() for entry in shown)), "")

    def withdraw_if_beaten(self, entry: Entry, later: Skill) -> bool:
        """Returns whether the equations are now given up for the time-series model.

        They are if that, or a simple method, has clearly beaten this one on the last stretch.
        """
        spare, last = self._time_series, self.split.last
        if spare is None or spare.fault or entry not in self._equations.values():
            return False
        rivals: list[str | Skill] = [later.rival()]
        if not _is_near_exact(entry) and (skill := last.skill(spare.refit(last.known))):
            rivals.append(skill)
        self._withdrawn = any(ratio > TIE + error for ratio, error in map(later.versus, rivals))
        return self._withdrawn

    def _is_as_good(self, equation: Entry, other: Entry) -> bool:
        """Returns whether it is shown to lose little to the other, and to beat no dynamics."""
        lead, error = equation.lead_over(other)
        # A few overlapping forecasts understate their own scatter. This is about that of the
        # logarithm of a root mean square.
        least = 1 / np.sqrt(2 * max(self.split.last.known - self.split.choice.known, 1))
        gain, scatter = equation.lead_over(self._nothing) if self._nothing.skill else (1, 0)
        return lead > np.clip(least, error, 3 * error) - 2 * TIE and gain > 2 * scatter

    def winner(self) -> Entry | None:
        """Returns the best of the entries that have no fault, or None if there is none.

        An equation wins if it is shown to be about as good as the time-series model, or is
        nearly exact. No model wins over one with no dynamics unless its likelihood or its
        forecasts are clearly better.
        """
        best, nothing = _if_usable(self._time_series), _if_usable(self._nothing)
        equations = _best([one for one in self._equations.values() if not one.fault])
        if equations and not (best and self._withdrawn):
            equation = equations[0]
            if not best or self._is_as_good(equation, best) or _is_near_exact(equation):
                best = equation
        if best and nothing and not self._has_dynamics and not best.clearly_beats(nothing):
            return nothing
        return best or nothing
