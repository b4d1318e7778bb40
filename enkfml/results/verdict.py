"""A plain judgement of a fit, from the observations alone."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats
from enkfml.results.result import Result

#: Observations per coefficient below which the prior still shapes the answer.
ENOUGH_PER_PARAMETER = 10
SIGNIFICANT = 2.0
#: On pure noise the average beats repeating the last value by half, so that test is not enough.
MOST_UNEXPLAINED = 0.95
#: An innovation of this size is pointed out, once this many rows have passed.
WILD, SETTLING = 8.0, 16


def _unexplained(result: Result, burn_in: int, error: Floats) -> float:
    """The forecasts' squared error over the variance of the data, averaged over the quantities."""
    variance = (
        np.ma.masked_invalid(result.observed[result.origin.after(burn_in)]).var(axis=0).filled(0)
    )
    return (
        float(np.mean(error[variance > 0] ** 2 / variance[variance > 0])) if variance.any() else 0
    )


def _outlier(result: Result) -> list[str]:
    size = np.nan_to_num(np.abs(result.innovations[SETTLING:])).max(axis=1, initial=0)
    if size.max(initial=0) < WILD:
        return []
    when = result.origin.clock.show(result.times[SETTLING + size.argmax()])
    return [
        f"A value at time {when} is {size.max():.0f} standard deviations from its forecast. If it "
        "is a mistake, correct it or give --reject 5."
    ]


def verdict(result: Result) -> str:
    """Scores the second half of the run, where each forecast was made before its observation."""
    count, unknowns = int((~np.isnan(result.observed)).sum()), result.parameter_mean.shape[1]
    half = int(result.origin.cycles[-1] + 1) // 2
    try:
        scores = result.diagnostics(burn_in=half)
    except ValueError:
        return "Verdict: too few observations to judge the fit."
    doubts, remarks = [], []
    if count < ENOUGH_PER_PARAMETER * unknowns:
        doubts.append(
            f"Only {count} values for {unknowns} coefficients: too few to pin the equations down. "
            "Treat them as a rough guess, or use a model with fewer terms."
        )
    if _unexplained(result, half, scores.error) > MOST_UNEXPLAINED:
        doubts.append("One step ahead, the forecasts are no better than the average of the data.")
    elif scores.skill > 0:
        remarks.append(
            f"One step ahead, the forecasts' squared error is {scores.skill:.0%} below that of "
            f"repeating the last value, over {scores.count:,} values."
        )
    elif not np.isnan(scores.skill):
        doubts.append("One step ahead, the forecasts are no better than repeating the last value.")
    allowance = 3 / np.sqrt(scores.count)
    if abs(np.log(scores.innovation_std + 1e-300)) > 0.25 + allowance:
        word = "narrow" if scores.innovation_std > 1 else "wide"
        doubts.append(
            f"The errors are {scores.innovation_std:.2g} times what the filter expects, so its "
            f"error bars are too {word}."
        )
    if abs(scores.innovation_autocorrelation) > 0.2 + allowance:
        doubts.append("The errors follow a pattern in time, so the model misses something.")
    doubts += _outlier(result)
    if result.rejected:
        remarks.append(f"Values rejected as outliers: {result.rejected:,}.")
    if unknowns and (shown := result.origin.statement):
        clear = np.abs(shown.mean) > SIGNIFICANT * shown.std
        remarks.append(
            f"{clear.sum()} of {unknowns} coefficients are two standard deviations from zero."
        )
    headline = "do not rely on this fit." if doubts else "the model fits the data."
    return "\n".join([f"Verdict: {headline}", *(f"- {line}" for line in doubts + remarks)])
