"""Enters each family of model for a record, and chooses among them by their rolling forecasts."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from enkfml.data.observations import Observations
from enkfml.errors import DivergenceError, held_warnings
from enkfml.fitting import hindcast, screening, time_series
from enkfml.fitting.families import lagged
from enkfml.fitting.families.equations import LIBRARIES, RICH_LIBRARIES, Candidate, Library
from enkfml.fitting.families.predictors import Combination, Steps, Trainer
from enkfml.fitting.families.smoothing import smoothing
from enkfml.fitting.fitted import Fit
from enkfml.fitting.likelihood import finished
from enkfml.fitting.stacking import NONLINEAR, Stack
from enkfml.statespace.budget import SECOND
from enkfml.statespace.problem import NotFiniteError
from enkfml.statespace.record import interval_of, table_of
from enkfml.statespace.solution import BRISK
from enkfml.validation.rolling import Forecaster, Stretch, seen_rows
from enkfml.validation.skill import Skill
from enkfml.validation.verdict import TIE

#: Of a longer record, the families are compared on so many rows.
COMPARED_ROWS = 4000
#: The share of the data's spread below which an equation's errors are good enough.
NEGLIGIBLE = 0.01
#: A record of fewer rows cannot show that it has no dynamics.
SHORT = 50
FAILED = "it failed on the whole record"
#: The work for one fit of an equation: for each row, and at most.
WORK_PER_ROW, MOST_WORK = 2e-3 * SECOND, 1.0 * SECOND


@dataclass(eq=False)
class Entry:
    """A model that has been fitted to the first half, and has forecast the next quarter."""

    name: str
    terms: int
    skill: Skill | None
    forecaster: Forecaster | None
    #: Fits it to so many first rows. It gives None if that fails.
    refit: Callable[[int], Forecaster | None]
    #: Fits it to the whole record.
    whole: Callable[[], Fit]
    #: What rules it out, if anything.
    fault: str = ""
    #: Whether it is an equation that needs no noise.
    exact: bool = False
    #: Gives its equations on the whole record, even if they are not fit to forecast with.
    text: Callable[[], str] = str


def _lead(one: Entry, other: Entry) -> tuple[float, float]:
    """Returns the logarithm of the other's error over the first's, and its standard error."""
    assert one.skill is not None
    assert other.skill is not None
    return other.skill.versus(one.skill)


def _is_near_exact(equation: Entry) -> bool:
    """A regression can always trim a tiny error further, but an equation extrapolates better."""
    assert equation.skill is not None
    mean = next(name for name in equation.skill.squares if name.endswith("mean"))
    return equation.skill.score < -2 * TIE and equation.skill.versus(mean)[0] < np.log(NEGLIGIBLE)


def _sound(entries: Sequence[Entry]) -> list[Entry]:
    """Returns those that nothing rules out, best first."""
    scored = [(one.skill.score, k) for k, one in enumerate(entries) if one.skill and not one.fault]
    return [entries[k] for _, k in sorted(scored)]


def _simplest(entries: Sequence[Entry]) -> Entry | None:
    """Returns the one with the fewest terms within a standard error of the best."""
    sound = _sound(entries)
    tied = [one for one in sound if (lead := _lead(sound[0], one))[0] <= max(lead[1], TIE / 3)]
    return min(tied, key=lambda one: (one.terms, entries.index(one)), default=None)


def _one_step_cost(steps: Steps, trainer: Trainer, known: int) -> tuple[float, int]:
    """Returns minus the mean log-likelihood of the first rows' own values, and the terms."""
    try:
        found = Combination(steps, [(trainer, 1.0)], known)
    except DivergenceError:
        return np.inf, 0
    jacobian = np.nansum(np.nanmean(steps.table.values[:, steps.logged], axis=0))
    return float(np.log(np.diag(found.covariance)).sum() / 2 + jacobian), found.parts[-1].terms


class Contest:
    """Fits every family when it is made.

    Args:
        tell: Is called after each.

    Attributes:
        choice: The stretch on which they are compared.
        last: The stretch after it, which judges the winner and may withdraw an equation.
        stride: How many of the record's rows there are to each of theirs.
    """

    def __init__(
        self, series: Sequence[Observations], periods: Sequence[float], tell: Callable[[], object]
    ) -> None:
        self._series, self._periods, self._tell = series, periods, tell
        recent, self.stride = screening.shortened(series, COMPARED_ROWS)
        self._compared, steps = screening.at_even_steps(recent, periods)
        table = table_of(self._compared, periods)
        rows = len(table.times)
        half, seen = rows // 2, seen_rows(rows)
        self.choice = Stretch.of(table.head(seen), half, (seen - half) / 3)
        self.last = replace(Stretch.of(table, seen, self.choice.leads[-1]), leads=self.choice.leads)
        # A few overlapping forecasts understate their own scatter. This is about that of the
        # logarithm of a root mean square.
        self._least_error = 1 / np.sqrt(2 * max(self.last.known - half, 1))
        self._time_series: Entry | None = None
        self._withdrawn = False
        self._evident, plain, discrete = False, False, list[Entry]()
        if steps is not None:
            discrete, plain = self._enter_discrete(self._transformed(steps, seen))
        self._equations: list[Entry] = []
        self._nothing = self._equation(Library(0))
        # Rich equations are costly, and are not tried where no nonlinear regression has any weight.
        libraries = [*LIBRARIES, *(() if plain else RICH_LIBRARIES)]
        libraries = [one for one in libraries if one.suits(self._compared, periods, half)]
        for library in libraries:
            self._equations.append(self._equation(library))
        self.entries = [self._nothing, *self._equations, *discrete]

    def _transformed(self, steps: Steps, seen: int) -> Steps:
        """Takes the logarithms of the positive columns if that is likelier (Box and Cox 1964).

        It also notes whether the likelihood shows any dynamics at all.
        """
        every = table_of(self._series).values
        positive = np.flatnonzero(np.fmin.reduce(every) > 0).tolist()
        versions = [steps, *[steps.in_logarithms(positive)] * bool(positive)]
        trainers: list[Trainer] = [partial(smoothing, dynamics=False), smoothing, lagged.linear]
        # A skewed column may be the square of something, which logarithms would only hide.
        square = lagged.Features(2, degree=2)
        trainers += [square] * bool(square.suits(steps.table, seen // 2))
        costs = np.array(
            [[_one_step_cost(s.head(seen), t, seen) for t in trainers] for s in versions]
        )
        count = int(np.count_nonzero(~np.isnan(steps.table.values[:seen]).all(axis=1)))
        best = int(np.argmin(count * costs[:, :, 0].min(axis=1) + np.arange(len(versions))))
        cost, terms = costs[best].T
        penalty = np.log(count) * np.maximum(terms[1:], 1) + np.log(len(LIBRARIES + RICH_LIBRARIES))
        penalty += np.log(count)  # the level alone is learned row by row, which costs it this much
        self._evident = bool((2 * count * (cost[0] - cost[1:]) + 2 * terms[1:] > penalty).any())
        return versions[best]

    def _discrete(self, stack: Stack, weights: Mapping[str, float], name: str) -> Entry:
        """Returns the entry for a weighted mean of the discrete families."""
        steps = stack.steps
        found = stack.combined(weights, steps.head(self.last.known), self.choice.known)
        ending = ", in logarithms" * bool(steps.logged)

        def whole() -> Fit:
            filled, own = screening.at_even_steps(self._series, self._periods)
            if own is None:
                raise DivergenceError("the earlier times are uneven")
            # The weights are fitted to the whole record, as the coefficients are.
            stack.validate(self.last.known, len(steps.table.times))
            own = own.in_logarithms(steps.logged)
            final = stack.stable_weights(own) or {"exponential smoothing": 1.0}
            found = stack.combined(final, own, len(own.table.times))
            names = [family + ending for family in final]
            return time_series.fitted(found, names, self._series, filled, self._best_equation())

        return Entry(
            name + ending,
            max(part.terms for part in found.parts),
            self.choice.skill(partial(found.forecasts, members=4)),
            found.forecasts,
            lambda known: stack.combined(weights, steps, known).forecasts,
            whole,
        )

    def _enter_discrete(self, steps: Steps) -> tuple[list[Entry], bool]:
        """Returns an entry for each family, and whether the nonlinear ones were tried in vain."""
        stack, entries = Stack(steps), []
        stack.validate(self.choice.known, self.last.known)
        for name in stack.scored():
            with suppress(DivergenceError):
                entries.append(self._discrete(stack, {name: 1.0}, name))
            self._tell()
        if not (weights := stack.weights()):
            return entries, False
        self._time_series = self._discrete(stack, weights, "their weighted mean")
        return entries, bool(NONLINEAR & {*stack.scored()}) and not NONLINEAR & {*weights}

    def _equation(self, library: Library) -> Entry:
        rows = len(self.last.table.times)
        work = min(MOST_WORK, WORK_PER_ROW * rows)
        make = partial(Candidate, library, periods=self._periods)
        found = make(self._compared, work=work)

        def refit(known: int) -> Forecaster | None:
            with suppress(NotFiniteError):
                found.fit(known)
                return found.forecaster().forecasts
            return None

        @cache
        def fitted() -> tuple[Fit, bool]:
            """Returns the fit to the whole record, and whether its runs stay bounded."""
            # Whether noise drives a model with no terms is for the whole record to say.
            same = library.degree and list(self._compared) == list(self._series)
            own = found if same else make(self._series, work=np.inf)
            try:
                own.fit(sum(map(len, self._series)), BRISK, 4 * work)
                fit = finished(own.solution, own.scales, self._periods, labels=own.labels)
                bounded = hindcast.bounded(own.solution.problem, own.solution.iterate)
            except NotFiniteError:
                raise DivergenceError("it overflows") from None
            return fit, bounded and self._can_forecast(fit)

        def whole() -> Fit:
            fit, bounded = fitted()
            if not bounded:
                raise DivergenceError("it blows up")
            return fit

        def text() -> str:
            fit, bounded = fitted()
            return fit.equations() + "\nSome free runs of it blow up." * (not bounded)

        forecaster = refit(self.choice.known)
        self._tell()
        entry = Entry(str(library), 0, None, forecaster, refit, whole, "the fit failed", text=text)
        if forecaster is not None:
            problem, entry.skill = found.solution.problem, self.choice.skill(forecaster)
            entry.terms, entry.fault = int(problem.prior.varies.sum()), ""
            kept = np.array(problem.model.parameter_names)[problem.prior.varies]
            if library.friction and not any(name.endswith(": friction") for name in kept):
                entry.fault = "no friction is supported"
            if library.degree and not entry.terms:
                entry.fault = "no term is supported"
            entry.exact = not found.solution.noisy
            if library == Library(1, 2) and kept.size:
                self._reduce(entry, kept.tolist())
            # The first value of a hidden derivative is an unknown too.
            entry.terms += problem.model.n_state - problem.model.n_state // library.order
        return entry

    def _can_forecast(self, fit: Fit) -> bool:
        """Returns whether its members stay finite for three times the longest lead."""
        lead = interval_of(fit.series) * self.stride * self.choice.leads[-1]
        with held_warnings(), suppress(DivergenceError):
            fit.predict(fit.times[-1] + lead * np.arange(1, 4))
            return True
        return False

    def _reduce(self, entry: Entry, kept: list[str]) -> None:
        """A linear equation in derivatives alone is the derivative of one of first order. If that
        is exact, it gets the score, which differs only as forecasts update a hidden constant."""
        first = self._equations[0]
        if all(name.endswith("'") for name in kept) and first.exact and not first.fault:
            first.skill, first.forecaster = entry.skill, entry.forecaster
            entry.fault = "it reduces to first order"

    def _best_equation(self) -> str:
        """Returns the text for the best equation, for a fit that has none."""
        left = [replace(one, fault=one.fault.removeprefix(FAILED)) for one in self._equations]
        while (entry := _simplest(left)) and entry.skill:
            try:
                text = entry.text()
            except DivergenceError:
                entry.fault = FAILED
                continue
            score = np.exp(entry.skill.score)
            title = f"The best equation has {score:.3g} times the error of the best simple method"
            return f"{title}:\n{text}"
        return ""

    def _fits_worse(self, equation: Entry, other: Entry) -> bool:
        """On a short record a few forecasts can flatter any model, so its one-step errors over all
        the rows that it has seen count too."""
        if len(self.last.table.times) >= 4 * SHORT:
            return False
        stretch = Stretch.of(self.choice.table, self.choice.known // 3, 1)
        ours, theirs = (
            one.forecaster and stretch.skill(one.forecaster) for one in (equation, other)
        )
        return bool(ours and theirs and ours.versus(theirs)[0] > TIE)

    def withdraws(self, entry: Entry, later: Skill) -> bool:
        """Gives up the equations for the time-series model, if a simple method has clearly beaten
        this one on the last stretch. Returns whether it has."""
        ratio, error = later.versus(later.rival())
        spare = self._time_series is not None and not self._time_series.fault
        self._withdrawn = spare and entry in self._equations and ratio > TIE + error
        return self._withdrawn

    def winners(self) -> Iterator[Entry]:
        """Yields the model to fit, and the next if it fails.

        An equation wins if it is shown to be about as good as the time-series model, or is
        nearly exact. No model wins over one with no dynamics unless its likelihood or its
        forecasts are clearly better.
        """
        discrete, nothing = self._time_series, self._nothing
        while True:
            best = discrete if discrete and discrete.skill and not discrete.fault else None
            if (equation := _simplest(self._equations)) and not (best and self._withdrawn):
                lead, error = _lead(equation, best) if best else (np.inf, 0)
                error = np.clip(3 * error, error, max(error, self._least_error))
                wins = lead > error - 2 * TIE and not (best and self._fits_worse(equation, best))
                if best and nothing.skill:  # terms that forecast no better than none are no finding
                    wins &= (gain := _lead(equation, nothing))[0] > 2 * gain[1]
                best = equation if wins or _is_near_exact(equation) else best
            has_dynamics = best and (self._evident or len(self.last.table.times) < SHORT)
            if nothing.skill and not nothing.fault and not has_dynamics:
                lead, error = _lead(best, nothing) if best else (0, 0)
                best = best if lead > TIE + 2 * error else nothing
            if best is None:
                return
            yield best
