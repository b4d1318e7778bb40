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

from enkfml._blas import one_thread
from enkfml._progress import progress_bar
from enkfml.data.observations import Observations
from enkfml.errors import DivergenceError, warn
from enkfml.fitting import fields, hindcast
from enkfml.fitting.audition import MOST_WORK, Audition, audition, opening, refitted
from enkfml.fitting.candidates import Form, first_forms, neighbours
from enkfml.fitting.comparison import memoryless, part_to_compare, ranked, trending
from enkfml.fitting.fitted import Fit, Trial
from enkfml.fitting.log_fit import in_own_units
from enkfml.fitting.logarithms import Logged, worth_logging
from enkfml.fitting.periods import periods_of
from enkfml.fitting.series_fit import SeriesFit, finished
from enkfml.statespace.budget import SECOND
from enkfml.statespace.guard import numerical_guard
from enkfml.statespace.problem import NotFiniteError
from enkfml.statespace.pruning import select_terms
from enkfml.statespace.record import as_series
from enkfml.statespace.search import solve
from enkfml.statespace.solution import BRISK, ROUGH

FEWEST_ROWS, MOST_COLUMNS, MOST_ROUNDS, MOST_THREADS = 12, 16, 4, 8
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


def _auditions(
    series: Sequence[Observations],
    periods: Sequence[float],
    logged: Logged,
    advance: Callable[[int], object],
) -> list[Audition]:
    """The first forms, and then those a step richer than the best, for as long as that changes."""
    done: dict[Form, Audition] = {}
    columns, one_way = series[0].values.shape[1], trending(series)
    forms = first_forms(series, periods, ())
    forms += first_forms(series, periods, logged) if logged else []
    if memoryless(series):
        forms = [form for form in forms if form.degree <= 1 and form.order == 1]
    parent: Audition | None = None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(min(cores or 1, MOST_THREADS), "enkfml discover")
    try:
        for _ in range(MOST_ROUNDS):
            forms = [form for form in forms if form.suits(columns, one_way)]
            # The richest take longest, so they go first.
            forms.sort(key=lambda form: -(form.degree + 1) * form.order)
            left = 2 * ENOUGH_WORK - sum(one.work for one in done.values())
            work = min(MOST_WORK, left / max(1, len(forms)))
            jobs = [pool.submit(audition, form, series, periods, parent, work) for form in forms]
            for found in (job.result() for job in jobs):
                done[found.form] = found
                advance(1)
            parent = next(iter(ranked(list(done.values()))), None)
            if parent is None or sum(one.work for one in done.values()) > ENOUGH_WORK:
                break
            richer = neighbours(parent.form, bool(series[0].inputs), parent.rough)
            forms = [form for form in dict.fromkeys(richer) if form not in done]
    finally:
        pool.shutdown(cancel_futures=True)
    return list(done.values())


def _final(
    found: Audition, series: Sequence[Observations], periods: Sequence[float], stride: int
) -> SeriesFit | None:
    """None if the form fails on the whole record. It was judged on one row in `stride`."""
    with suppress(NotFiniteError, DivergenceError), numerical_guard():
        if found.opening and len(found.opening.start.problem.record.values) == sum(
            map(len, series)
        ):
            first, solution = found.opening, refitted(found, BRISK)
        else:
            first = opening(found.form, series, periods)
            options = found.form.options(BRISK, first.start.problem.model)
            solution = select_terms(
                solve(first.start, None, replace(ROUGH, thorough=False)), options
            )
        if hindcast.bounded(solution.problem, solution.iterate):
            result = finished(solution, first.scales, periods)
            skill = found.skill and replace(found.skill, leads=found.skill.leads * stride)
            result, logged = replace(result, skill=skill, labels=first.labels), found.form.logged
            return in_own_units(result, series, logged) if logged else result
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
    inputs, and in logarithms if the values change in proportion to their size. Each is fitted
    to the earlier part of the record, keeping the terms that the data support, and forecasts the
    rest. The simplest of the best is then fitted to all of it. `tried` lists them.

    Args:
        observations: One series, a list of series, or a field.
        period: Of the seasons, in model time; or several. Dates imply the day and the year.
        progress: Show a bar, on a terminal.
    """
    given = as_series(observations)
    if len(given) == 1 and fields.takes(None, given[0]):
        with one_thread(), progress_bar(None, " models", progress, "Trying") as advance:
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
    compared, stride = part_to_compare(series, periods)
    with one_thread(), progress_bar(None, " models", progress, "Trying") as advance:
        auditions = _auditions(compared, periods, worth_logging(series, periods), advance)
        failed: list[Form] = []
        for found in ranked(auditions):
            if result := _final(found, series, periods, stride):
                for note in result.notes:
                    warn(note)
                return replace(result, tried=tuple(_trials(auditions, found, failed)))
            failed.append(found.form)
    raise DivergenceError(
        "no model could be fitted and judged; the record may have too few values after its "
        "first part"
    )
