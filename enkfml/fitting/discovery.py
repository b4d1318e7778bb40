"""`discover`: the best of several kinds of equation, by forecasts of what they have not seen."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from enkfml._progress import progress_bar
from enkfml.data.observations import Observations
from enkfml.errors import DivergenceError, warn
from enkfml.fitting import fields, hindcast
from enkfml.fitting.audition import Audition, audition, first_start, refitted
from enkfml.fitting.candidates import NOTHING, Form, first_forms, neighbours
from enkfml.fitting.fitted import Fit, Trial
from enkfml.fitting.guard import guarded
from enkfml.fitting.meter import SECOND
from enkfml.fitting.periods import REPEATS, periods_of
from enkfml.fitting.problem import LostError
from enkfml.fitting.pruning import pruned
from enkfml.fitting.record import as_series, interval_of
from enkfml.fitting.search import BRISK, solve
from enkfml.fitting.series_fit import SeriesFit, finished
from enkfml.results.judgement import TIE

FEWEST_ROWS, MOST_COLUMNS, MOST_ROUNDS, MOST_THREADS = 12, 16, 4, 8
#: The forms are compared on no more rows than this, unless a period needs more.
COMPARED_ROWS = 6000
#: Rows are skipped for that only while a step still changes the values by less than this share
#: of their spread, and a period keeps this many of them.
SMOOTH_STEP, ROWS_PER_PERIOD = 0.15, 12
#: To be preferred to no dynamics, a form must forecast better by this many standard errors, or
#: gain this much log-likelihood and so much more for each term. Schwarz's price is not enough,
#: since a random walk often seems to return to a mean or follow a trend.
CLEARLY, EVIDENT, EVIDENT_PER_TERM = 4.0, 6.0, 2.5
#: A simpler form is preferred within one standard error of the best, up to this.
WIDEST_TIE = 0.1
#: It is also preferred if it has all but this share of the best's lead over the simple methods.
#: The last few per cent come from terms that do not hold beyond the range of the data.
LAST_OF_LEAD = 0.04
#: Past this, no richer forms are tried.
ENOUGH_WORK = 14 * SECOND


def _as_variables(series: Observations) -> Observations:
    """Each column is a variable of its own."""
    operator = series.operator
    if operator is not None and (callable(operator) or operator.ndim > 1):
        raise ValueError(
            "discover takes each column as a variable, so observations must have no operator; "
            "to observe a model through one, use fit"
        )
    plain, count = copy.copy(series), series.values.shape[1]
    plain.names = series.names or (("x",) if count == 1 else tuple(f"x{k}" for k in range(count)))
    plain.operator = plain.locations = None
    return plain


def _compared(series: Sequence[Observations], periods: Sequence[float]) -> Sequence[Observations]:
    """Of a long record, every so many rows if it is smooth, and then its end."""
    rows, interval = sum(map(len, series)), interval_of(series)
    if rows <= COMPARED_ROWS:
        return series
    values = np.ma.masked_invalid(max(series, key=len).values)
    most = min([rows / COMPARED_ROWS + 1, *(p / interval / ROWS_PER_PERIOD for p in periods)])
    windows = series[0].kinds is not None and series[0].kinds.window.any()
    stride = 1 if windows else max(1, min(int(most), len(values) // 2))
    while stride > 1:
        # What a single step has of the change is noise, as likely as not.
        far, near = ((values[k:] - values[:-k]).var(axis=0) for k in (stride, 1))
        if ((far - near) / values.var(axis=0)).filled(0).max() < SMOOTH_STEP**2:
            break
        stride = stride * 2 // 3
    needed = (REPEATS / hindcast.SEEN_SHARE) * max(periods, default=0) / interval
    share = min(1, max(stride * COMPARED_ROWS, needed) / rows)
    return [one[int(len(one) * (1 - share)) :: stride] for one in series]


def _ranked(auditions: Sequence[Audition]) -> list[Audition]:
    """The sound ones, in the order in which to choose them."""
    nothing = next(one for one in auditions if one.form == NOTHING)

    def worthwhile(one: Audition) -> bool:
        if one is nothing or nothing.skill is None or one.skill is None:
            return True
        ratio, scatter = one.skill.versus(nothing.skill)
        evident = nothing.cost - one.cost > EVIDENT + EVIDENT_PER_TERM * one.terms
        return (one.terms > 0 and evident) or ratio < -CLEARLY * scatter - TIE

    left = sorted((a for a in auditions if not a.fault and worthwhile(a)), key=lambda a: a.score)
    order = []
    while left:
        best = left[0].skill
        assert best is not None
        gaps = [one.skill.versus(best) for one in left if one.skill]
        tied = [
            one
            for one, (ratio, scatter) in zip(left, gaps, strict=True)
            if one is left[0]
            or (
                one is not nothing
                and ratio
                < max(np.clip(scatter, TIE / 3, WIDEST_TIE), -LAST_OF_LEAD * left[0].score)
            )
        ]
        order.append(min(tied, key=lambda one: one.complexity))
        left.remove(order[-1])
    return order


def _auditions(
    series: Sequence[Observations], periods: Sequence[float], advance: Callable[[int], object]
) -> list[Audition]:
    """The first forms, and then those a step richer than the best, for as long as that changes."""
    done: dict[Form, Audition] = {}
    forms = first_forms(periods, series[0].values.shape[1])
    parent: Audition | None = None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(min(cores or 1, MOST_THREADS), "enkfml discover")
    try:
        for _ in range(MOST_ROUNDS):
            # The richest take longest, so they go first.
            forms.sort(key=lambda form: -(form.degree + 1) * form.order)
            jobs = [pool.submit(audition, form, series, periods, parent) for form in forms]
            for found in (job.result() for job in jobs):
                done[found.form] = found
                advance(1)
            parent = next(iter(_ranked(list(done.values()))), None)
            if parent is None or sum(one.work for one in done.values()) > ENOUGH_WORK:
                break
            richer = neighbours(parent.form, bool(series[0].inputs))
            forms = [form for form in dict.fromkeys(richer) if form not in done]
    finally:
        pool.shutdown(cancel_futures=True)
    return list(done.values())


def _final(
    found: Audition, series: Sequence[Observations], periods: Sequence[float], whole: bool
) -> SeriesFit | None:
    """None if the form fails on the whole record."""
    with suppress(LostError, DivergenceError), guarded():
        if whole and found.scales is not None:
            solution, scales = refitted(found, BRISK), found.scales
        else:
            start, scales = first_start(found.form, series, periods)
            solution = pruned(solve(start, None, BRISK), BRISK)
        if hindcast.bounded(solution.problem, solution.guess):
            return replace(
                finished(solution, scales, periods), skill=found.skill if whole else None
            )
    return None


def _trials(auditions: Sequence[Audition], chosen: Audition, failed: list[Form]) -> list[Trial]:
    def remark(one: Audition) -> str:
        if one is chosen or one.form in failed:
            return "chosen" if one is chosen else "it failed on the whole record"
        return one.fault or ("not clearly better" if one.score < chosen.score else "")

    return [
        Trial(
            str(one.form), float(np.exp(one.score)) if one.skill else np.nan, one.terms, remark(one)
        )
        for one in sorted(auditions, key=lambda one: one.score)
    ]


def discover(
    observations: Observations | Sequence[Observations],
    period: Any = None,
    *,
    progress: bool = False,
) -> Fit:
    """Finds equations with no model in mind.

    It tries polynomials of several degrees, with hidden derivatives, seasons, trends and any
    inputs. Each is fitted to the earlier part of the record, keeping the terms that the data
    support, and forecasts the rest. The simplest of the best is then fitted to all of it.
    `tried` lists them.

    Args:
        observations: One series, a list of series, or a field.
        period: Of the seasons, in model time; or several. Dates imply the day and the year.
        progress: Show a bar, on a terminal.
    """
    given = as_series(observations)
    if len(given) == 1 and fields.takes(None, given[0]):
        with threadpool_limits(1), progress_bar(None, " models", progress, "Trying") as advance:
            return fields.discover_field(given[0], period, lambda: advance(1))
    series = [_as_variables(one) for one in given]
    periods, rows = periods_of(series, period), sum(map(len, series))
    if rows < FEWEST_ROWS:
        raise ValueError(
            f"observations has {rows} times, and comparing models needs at least {FEWEST_ROWS}; "
            "write the equations, and use fit"
        )
    if (columns := series[0].values.shape[1]) > MOST_COLUMNS:
        raise ValueError(
            f"observations has {columns} columns, and discover takes up to {MOST_COLUMNS}; select "
            "some, or give a field with its grid"
        )
    compared = _compared(series, periods)
    with threadpool_limits(1), progress_bar(None, " models", progress, "Trying") as advance:
        auditions = _auditions(compared, periods, advance)
        failed: list[Form] = []
        for found in _ranked(auditions):
            if result := _final(found, series, periods, compared is series):
                for note in result.notes:
                    warn(note)
                return replace(result, tried=tuple(_trials(auditions, found, failed)))
            failed.append(found.form)
    raise DivergenceError(
        "no model could be fitted and judged; the record may have too few values after its "
        "first part"
    )
