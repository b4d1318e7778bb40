"""The models that `discover` compares: each has forecast the third quarter from the first half."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from enkfml.data.observations import Observations
from enkfml.errors import DivergenceError, held_warnings
from enkfml.fitting import hindcast, screening, time_series
from enkfml.fitting.families.equations import Candidate, Library
from enkfml.fitting.fitted import Fit
from enkfml.fitting.likelihood import fit_from_solution
from enkfml.fitting.stacking import Stack
from enkfml.statespace.budget import SECOND
from enkfml.statespace.problem import NotFiniteError
from enkfml.statespace.record import interval_of
from enkfml.statespace.solution import BRISK
from enkfml.validation.rolling import Forecaster, Stretch
from enkfml.validation.skill import Skill
from enkfml.validation.verdict import TIE

#: The work for one fit of an equation: for each row, and at most.
WORK_PER_ROW, MOST_WORK = 2e-3 * SECOND, 1.0 * SECOND


@dataclass(frozen=True, eq=False)
class Split:
    """A record, and the stretches of it on which models are compared and judged."""

    series: Sequence[Observations]
    periods: Sequence[float]
    #: The part of it that the stretches are of, and the record's rows to each of that part's.
    compared: Sequence[Observations]
    stride: int
    #: The third quarter, which chooses; and the last, which judges the winner.
    choice: Stretch
    last: Stretch


class Entry:
    """What the kinds of model share.

    Attributes:
        skill: On the stretch that chooses, or None if it could not be fitted or scored.
        forecaster: What made those forecasts.
        fault: What rules it out, if anything.
    """

    name: str
    terms: int = 0
    skill: Skill | None = None
    forecaster: Forecaster | None = None
    fault: str = ""

    @property
    def score(self) -> float:
        """The logarithm of its error over the best simple method's, or infinity if it has none."""
        return self.skill.score if self.skill else np.inf

    def lead_over(self, other: Entry) -> tuple[float, float]:
        """Returns the logarithm of the other's error over its own, and the standard error."""
        assert self.skill is not None
        assert other.skill is not None
        return other.skill.versus(self.skill)

    def clearly_beats(self, other: Entry) -> bool:
        lead, error = self.lead_over(other)
        return lead > TIE + 2 * error

    def refit(self, known: int) -> Forecaster | None:
        """Fits it to so many first rows. Returns what then forecasts, or None if that fails."""
        raise NotImplementedError

    def whole(self) -> Fit:
        """Returns its fit to the whole record, or raises DivergenceError."""
        raise NotImplementedError


class TimeSeriesEntry(Entry):
    """A weighted mean of the discrete families."""

    def __init__(self, split: Split, stack: Stack, weights: Mapping[str, float], name: str) -> None:
        self._split, self._stack, self._weights = split, stack, weights
        self._ending = ", in logarithms" * bool(stack.steps.logged)
        found = stack.combined(weights, split.choice.known)
        self.name, self.terms = name + self._ending, max(part.terms for part in found.parts)
        self.skill = split.choice.skill(partial(found.forecasts, members=2))
        self.forecaster = found.forecasts

    def refit(self, known: int) -> Forecaster:
        return self._stack.combined(self._weights, known).forecasts

    def whole(self) -> Fit:
        split, stack = self._split, self._stack
        filled, steps = screening.at_even_steps(split.series, split.periods)
        if steps is None:
            raise DivergenceError("the earlier times are uneven")
        # The weights are fitted to the whole record, as the coefficients are.
        stack.validate(split.last.known, len(stack.steps.table.times))
        found, families = stack.whole(steps.in_logarithms(stack.steps.logged))
        names = [family + self._ending for family in families]
        return time_series.fitted(found, names, split.series, filled)


class EquationEntry(Entry):
    """The terms of a library that the data support."""

    def __init__(self, split: Split, library: Library) -> None:
        self._split, self._library, self.name = split, library, str(library)
        self._work = min(MOST_WORK, WORK_PER_ROW * len(split.last.table.times))
        self.candidate = Candidate(library, split.compared, split.periods, self._work)
        self.forecaster = self.refit(split.choice.known)
        if self.forecaster is None:
            self.fault = "the fit failed"
            return
        self.skill, self.fault = split.choice.skill(self.forecaster), self.candidate.fault()
        # The first value of a hidden derivative is an unknown too.
        variables = self.candidate.solution.problem.model.n_state
        self.terms = len(self.candidate.kept()) + variables - variables // library.order

    def absorb(self, second: EquationEntry) -> None:
        """Takes the place and the score of an equation of second order, if they are one model.

        One in derivatives alone is the derivative of this one, provided that this needs no noise.
        """
        if self.fault or second.fault or self.candidate.solution.noisy:
            return
        if all(name.endswith("'") for name in second.candidate.kept()):
            self.skill, self.forecaster = second.skill, second.forecaster
            second.fault = "it reduces to first order"

    def refit(self, known: int) -> Forecaster | None:
        with suppress(NotFiniteError):
            self.candidate.fit(known)
            return self.candidate.forecaster().forecasts
        return None

    def _finished(self) -> tuple[Fit, bool]:
        """Returns the latest fit, and whether its runs stay bounded."""
        own, split = self.candidate, self._split
        fit = fit_from_solution(own.solution, own.scales, split.periods, labels=own.labels)
        return fit, hindcast.bounded(own.solution.problem, own.solution.iterate)

    def whole(self) -> Fit:
        split = self._split
        # Whether noise drives a model with no terms is for the whole record to say.
        if not self._library.degree or list(split.compared) != list(split.series):
            self.candidate = Candidate(self._library, split.series, split.periods, np.inf)
        try:
            self.candidate.fit(sum(map(len, split.series)), BRISK, 4 * self._work)
            fit, bounded = self._finished()
        except NotFiniteError:
            raise DivergenceError("it overflows") from None
        if not bounded or (self._library.friction and self.candidate.fault()):
            raise DivergenceError("it blows up, or has lost its friction")
        lead = interval_of(fit.series) * split.stride * split.choice.leads[-1]
        with held_warnings():  # this raises if members overflow within three times the longest lead
            fit.predict(fit.times[-1] + lead * np.arange(1, 4))
        return fit

    def text(self) -> str:
        """Returns its latest equations and its score, or nothing if they cannot be worked out."""
        if self.skill is None or not self.candidate.fitted:
            return ""
        with suppress(NotFiniteError):
            fit, bounded = self._finished()
            return (
                f"The best equation has {np.exp(self.score):.3g} times the error of the best "
                f"simple method. On {len(fit.times):,} rows it is:\n{fit.equations()}"
            ) + "\nSome free runs of it blow up." * (not bounded)
        return ""
