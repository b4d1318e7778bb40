"""`discover`: the best of several families of model, by their forecasts of unseen values.

Each family is fitted to the first half of the record and forecasts the third quarter, which decides
among them. The winner then forecasts the last quarter for its verdict, and is fitted to all of it.

`screening` prepares the record, `entries` fits each of the `families`, and `contest` chooses among
them. The discrete families compete as one weighted mean, from `stacking`, of which `time_series`
makes a `Fit`. A field takes another way altogether, through `fields`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from enkfml._blas import one_thread
from enkfml._progress import progress_bar
from enkfml._types import Floats, Indices
from enkfml.data.observations import Observations
from enkfml.data.seasons import periods_of
from enkfml.errors import DivergenceError, warn
from enkfml.fitting import fields, screening
from enkfml.fitting.contest import FAILED, Contest
from enkfml.fitting.entries import Entry
from enkfml.fitting.fitted import Fit, Trial
from enkfml.statespace.guard import numerical_guard
from enkfml.statespace.record import as_series, interval_of, table_of
from enkfml.validation.skill import LEVEL

FEWEST_ROWS, MOST_COLUMNS = 12, 16


def _trials(entries: Sequence[Entry], chosen: Sequence[str]) -> tuple[Trial, ...]:
    """Returns a line for each entry, best first. The first of those chosen is the heaviest."""
    remarks = dict.fromkeys(chosen, "averaged with the chosen") | {chosen[0]: "chosen"}
    trials = []
    for entry in sorted(entries, key=lambda one: one.score):
        score = float(np.exp(entry.score)) if entry.skill else np.nan
        trials.append(Trial(entry.name, score, entry.terms, remarks.get(entry.name, entry.fault)))
    return tuple(trials)


def _widening(shortfalls: Sequence[Floats]) -> Floats:
    """Returns the factor for each lead with which the intervals would have held their level."""
    factors = []
    for own in np.concatenate(shortfalls).swapaxes(0, 1):
        own = own[~np.isnan(own)]
        factors.append(np.quantile(own, LEVEL, method="median_unbiased") if len(own) else 1.0)
    return np.maximum(factors, 1)


def _extended(leads: Indices, factors: Floats, rows: int) -> tuple[Floats, Floats]:
    """Returns the factors for longer leads too, up to the length of the record.

    No forecast has tested those, so they grow as the error of a drift that is estimated from half
    of the record does, beside that of a random walk.
    """
    longer = np.geomspace(leads[-1], max(rows, leads[-1] + 1), 6)
    growth = np.sqrt((rows / 2 + longer[1:]) / (rows / 2 + leads[-1]))
    return np.append(leads, longer[1:]), np.append(factors, factors[-1] * growth)


def _judged(contest: Contest, winner: Entry) -> Fit | None:
    """Returns the winner's fit to the whole record, with its skill on the last quarter.

    Its intervals are widened by their record, as in split conformal prediction. It returns
    None for an equation that is withdrawn.
    """
    choice, last, stride = contest.split.choice, contest.split.last, contest.split.stride
    assert winner.forecaster is not None
    shortfalls, skill = [choice.shortfalls(winner.forecaster(choice.origins, choice.leads))], None
    if len(last.origins) and (forecaster := winner.refit(last.known)) is not None:
        forecasts = forecaster(last.origins, last.leads)
        skill = last.skill(lambda *_: forecasts.widened(_widening(shortfalls)))
        shortfalls.append(last.shortfalls(forecasts))
    if skill is not None and contest.withdraw_if_beaten(winner, skill):
        return None
    fit = winner.whole()
    lowest = np.fmin.reduce(np.vstack([one.values for one in fit.series]))
    leads, factors = _extended(choice.leads * stride, _widening(shortfalls), len(fit.times))
    skill = skill and replace(skill, leads=skill.leads * stride)
    calibration = {
        "widening": np.array([leads * interval_of(fit.series), factors]),
        "floor": np.where(lowest >= 0, 0, -np.inf),
    }
    return replace(fit, skill=skill, calibration=calibration)


def _best(contest: Contest) -> Fit:
    """Returns the winner's fit. If that fails or is withdrawn, the next best takes its place."""
    while winner := contest.winner():
        try:
            if (found := _judged(contest, winner)) is None:
                continue
            chosen = getattr(found.backend, "families", [winner.name])
            text = contest.best_equation(winner)
            return replace(found, tried=_trials(contest.entries, chosen), best_equation=text)
        except DivergenceError:
            winner.fault = FAILED
    raise DivergenceError(
        "no model could be fitted and judged; the record's second half may have too few values"
    )


def _checked(given: Sequence[Observations]) -> tuple[list[Observations], list[str]]:
    """Returns the series as variables without outliers, and notes that name those."""
    cleaned = [screening.without_outliers(screening.as_variables(one)) for one in given]
    if (rows := sum(map(len, given))) < FEWEST_ROWS:
        raise ValueError(
            f"observations has {rows} times, and comparing models needs at least {FEWEST_ROWS}; "
            "write the equations, and use fit"
        )
    values = table_of([one for one, _ in cleaned]).values
    if not np.any(np.fmax.reduce(values) > np.fmin.reduce(values)):
        raise DivergenceError("no column ever changes, so there is nothing to model")
    if (columns := given[0].values.shape[1]) > MOST_COLUMNS:
        raise ValueError(
            f"observations has {columns} columns, and discover takes up to {MOST_COLUMNS}; select "
            "some, or give a field with its grid"
        )
    return [one for one, _ in cleaned], [note for _, notes in cleaned for note in notes]


def discover(
    observations: Observations | Sequence[Observations],
    period: Any = None,
    *,
    progress: bool = False,
) -> Fit:
    """Finds a model of a record, with none in mind.

    It tries polynomial differential equations, keeping the terms that the data support; and the
    usual time-series models: autoregressions with inputs, exponential smoothing, and nonlinear
    regressions on lags. Forecasts of unseen values choose among them, and an equation wins if it
    forecasts as well as the rest.

    Args:
        observations: One series, a list of series, or a field.
        period: Of the seasons, in model time; or several. Dates imply the day, week and year.
        progress: Show a bar, on a terminal.

    Returns:
        The fit of the best model to the whole record. Its `method` is "time series" if that is no
        differential equation, and its `tried` lists the others.

    Examples:
        >>> times = np.arange(100) / 10
        >>> noise = 0.02 * np.random.default_rng(0).standard_normal(100)
        >>> found = ek.discover(ek.Observations(times, 5 * np.exp(-times / 2) + noise))
        >>> found.state_names, found.parameter_mean[-1:].round(1)
        (('x',), array([-0.5]))
    """
    given = as_series(observations)
    with one_thread(), progress_bar(None, " models", progress, "Trying") as advance:
        if len(given) == 1 and fields.is_field(given[0]):
            return fields.discover_field(given[0], period, lambda: advance(1))
        series, notes = _checked(given)
        periods = periods_of(series[0].clock, [one.times for one in series], period)
        with numerical_guard():
            found = _best(Contest(series, periods, lambda: advance(1)))
    for note in (*notes, *found.notes):
        warn(note)
    return replace(found, remarks=tuple(notes))
