"""What `discover` compares its forms on, and how it puts them in order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from enkfml._types import Floats
from enkfml.data.observations import Observations
from enkfml.fitting import hindcast
from enkfml.fitting.audition import Audition
from enkfml.fitting.periods import REPEATS
from enkfml.statespace.record import interval_of
from enkfml.validation.skill import STRETCHES
from enkfml.validation.verdict import TIE

#: The forms are compared on no more rows than this, unless a period needs more.
COMPARED_ROWS = 6000
#: Rows are skipped for that only while a step still changes the values by less than this share
#: of their spread, and a period keeps this many of them.
SMOOTH_STEP, ROWS_PER_PERIOD = 0.15, 12
#: A form is evidently better if it gains this much log-likelihood, and so much more for each term.
#: Schwarz's price is not enough: a random walk often seems to return to a mean or follow a trend.
EVIDENT, EVIDENT_PER_TERM = 5.0, 2.0
#: A simpler form is preferred within one standard error of the best, or if it is as likely, up to
#: this.
WIDEST_TIE = 0.1
#: It is also preferred if it has all but this share of the best's lead over the simple methods.
#: The last few per cent come from terms that do not hold beyond the range of the data.
LAST_OF_LEAD = 0.04
#: The correlation with time from which a variable is taken only to rise, or only to fall.
MONOTONIC = 0.9
LAGS = 5


def part_to_compare(
    series: Sequence[Observations], periods: Sequence[float]
) -> tuple[Sequence[Observations], int]:
    """Of a long record, every so many rows if it is smooth, and then its end. Also how many."""
    rows, interval = sum(map(len, series)), interval_of(series)
    if rows <= COMPARED_ROWS:
        return series, 1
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
    return [one[int(len(one) * (1 - share)) :: stride] for one in series], stride


def trending(series: Sequence[Observations]) -> bool:
    """Whether some variable only rises, or only falls."""

    def monotonic(times: Floats, values: Floats) -> bool:
        seen = ~np.isnan(values)
        if seen.sum() < 3 or not np.ptp(values[seen]):
            return False
        ranks = values[seen].argsort().argsort()
        return bool(abs(np.corrcoef(times[seen], ranks)[0, 1]) > MONOTONIC)

    return any(monotonic(one.times, column) for one in series for column in one.values.T)


def memoryless(series: Sequence[Observations]) -> bool:
    """Whether no column is correlated with the recent past of any, by Box and Pierce's test. Rich
    equations could only mimic that by becoming ever faster, which takes long and finds nothing."""
    from scipy.special import chdtrc

    values = np.ma.masked_invalid(np.concatenate([one.values for one in series]))
    z = ((values - values.mean(axis=0)) / values.std(axis=0)).filled(0)
    present = (z != 0).astype(float)
    pairs = [present[lag:].T @ present[:-lag] for lag in range(1, LAGS + 1)]
    sums = [z[lag:].T @ z[:-lag] for lag in range(1, LAGS + 1)]
    statistic = float(np.sum(np.square(sums) / np.maximum(pairs, 1)))
    enough = len(z) >= 10 * LAGS and not series[0].inputs
    return enough and bool(chdtrc(float(np.count_nonzero(pairs)) or 1.0, statistic) > 0.01)


def _evident(richer: Audition, simpler: Audition, credit: float = 0.0) -> bool:
    further = max(1, richer.terms - simpler.terms)
    return simpler.cost - richer.cost + credit > EVIDENT + EVIDENT_PER_TERM * further


def _versus(one: Audition, other: Audition) -> tuple[float, float]:
    assert one.skill is not None
    assert other.skill is not None
    return one.skill.versus(other.skill)


def _better_than_nothing(one: Audition, nothing: Audition | None) -> bool:
    if nothing is None or one is nothing or nothing.skill is None:
        return True
    ratio, scatter = _versus(one, nothing)
    # The forecasts are of other values than the likelihood's, so the evidence adds up. Their
    # scatter is that of a few stretches, so their part follows Student's distribution.
    ahead = max(0.0, -ratio - TIE) / (scatter + 1e-12)
    return one.terms > 0 and _evident(
        one, nothing, STRETCHES / 2 * np.log1p(ahead**2 / (STRETCHES - 1))
    )


def _as_good(one: Audition, better: Sequence[Audition]) -> bool:
    """better has those with lower errors, best first. They have been found better than no
    dynamics, so that never ties."""
    if not better or one.form.empty:
        return not better
    best = better[0]
    ratio, scatter = _versus(one, best)
    allowed = WIDEST_TIE if one.cost < best.cost + 1 else np.clip(scatter, TIE / 3, WIDEST_TIE)
    by_chance = ratio < allowed and not any(_evident(other, one) for other in better)
    return bool(by_chance or ratio < -LAST_OF_LEAD * best.score)


def _in_order(auditions: Sequence[Audition]) -> list[Audition]:
    """Of those that take the same logarithms."""
    nothing = next((one for one in auditions if one.form.empty), None)
    left = [one for one in auditions if not one.fault and _better_than_nothing(one, nothing)]
    left.sort(key=lambda one: one.score)
    order = []
    while left:
        tied = [one for k, one in enumerate(left) if _as_good(one, left[:k])]
        order.append(min(tied, key=lambda one: one.complexity))
        left.remove(order[-1])
    return order


def ranked(auditions: Sequence[Audition]) -> list[Audition]:
    """The sound ones, in the order in which to choose them. Logarithms matter most to the
    intervals, so the likelihood decides on them, unless the forecasts clearly say otherwise."""
    plain = _in_order([one for one in auditions if not one.form.logged])
    logs = _in_order([one for one in auditions if one.form.logged])
    if not (plain and logs):
        return plain + logs
    ratio, scatter = _versus(logs[0], plain[0])
    margin = 2 * scatter + TIE
    likelier = plain[0].cost - logs[0].cost > 0
    return logs + plain if ratio < (margin if likelier else -margin) else plain + logs
