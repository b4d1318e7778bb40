"""A plain judgement of a fit, from the observations alone."""

from __future__ import annotations

import numpy as np

from enkfml.result import Result

#: Observations per coefficient below which the prior still shapes the answer.
ENOUGH_PER_PARAMETER = 10
SIGNIFICANT = 2.0


def verdict(result: Result) -> str:
    """Scores the second half of the run, where each forecast was made before its observation."""
    count, unknowns = int((~np.isnan(result.observed)).sum()), result.parameter_mean.shape[1]
    try:
        scores = result.diagnostics(burn_in=int(result._cycles[-1] + 1) // 2)
    except ValueError:
        return "Verdict: too few observations to judge the fit."
    doubts, remarks = [], []
    if count < ENOUGH_PER_PARAMETER * unknowns:
        doubts.append(
            f"Only {count} values for {unknowns} coefficients: too few to pin the equations down. "
            "Treat them as a rough guess, or use a model with fewer terms."
        )
    if scores.skill > 0:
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
    if unknowns:
        clear = np.abs(result.parameter_mean[-1]) > SIGNIFICANT * result.parameter_std[-1]
        remarks.append(
            f"{clear.sum()} of {unknowns} coefficients are two standard deviations from zero."
        )
    headline = "do not rely on this fit." if doubts else "the model fits the data."
    return "\n".join([f"Verdict: {headline}", *(f"- {line}" for line in doubts + remarks)])
