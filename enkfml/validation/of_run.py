"""A plain judgement of a filter's run, from the observations alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from enkfml.adaptation.search import FIRST_REVIEW
from enkfml.data.scales import members_of
from enkfml.errors import POOR_MODEL
from enkfml.validation.replay import Replay
from enkfml.validation.verdict import Verdict, innovation_doubts, sentence, weigh

#: Observations per coefficient below which the prior still shapes the answer.
ENOUGH_PER_PARAMETER = 10
#: The standard deviations from zero at which a coefficient counts as clear.
SIGNIFICANT = 2.0
#: Climates differ if they do by this share of the spread, and by this many times as much as those
#: of at least so many observed variables.
UNLIKE, SCATTERS, FEWEST_OBSERVED = 0.15, 3.0, 4
#: The ratio of squared errors at which an earlier start was no use.
FAR_WORSE = 2.0


def _has_odd_hidden_climate(result: Any, rows: slice) -> bool:
    """Returns whether a field's unobserved variables have another mean or variance than the rest.

    A model that is learned can rescale those variables, or give them a life of their own, and still
    explain the data. But the same equations at each site would give each site the same climate.
    """
    traits, seen = result.origin.model.traits(), result.origin.seen
    if seen is None or traits.probed_prior or not result.parameter_mean.size:
        return False
    observed = np.isin(np.arange(len(traits.fields)), seen[~np.isnan(result.observed).all(axis=0)])
    mean, doubt = result.state_mean[rows], result.state_std[rows]
    climate = np.array([mean.mean(axis=0), np.sqrt(mean.var(axis=0) + np.mean(doubt**2, axis=0))])
    for field in members_of(traits.fields):
        known, hidden = climate[:, field[observed[field]]], climate[:, field[~observed[field]]]
        if known.shape[1] >= FEWEST_OBSERVED and hidden.size:
            apart = np.sqrt(np.mean((hidden - known.mean(axis=1, keepdims=True)) ** 2, axis=1))
            limit = np.maximum(SCATTERS * known.std(axis=1, ddof=1), UNLIKE * known[1].mean())
            if (apart > limit).any():
                return True
    return False


def _has_late_start(result: Any, half: int) -> bool:
    """Returns whether a search found the model only after this row, with far worse ones before."""
    if (time := result.settings.get("restarted")) is None:
        return False
    squares = np.ma.masked_invalid((result.observed - result.predicted_mean)[half:] ** 2)
    before = np.asarray(result.times)[half:] <= time
    if before.all() or not before.any():
        return False
    ratios = squares[before].mean(axis=0) / (squares[~before].mean(axis=0) + 1e-300)
    return bool(np.mean(ratios > FAR_WORSE) > 0.5)


def verdict(result: Any) -> Verdict:
    """Returns the verdict on a `Result`, from forecasts of the second half of its record."""
    count, unknowns = int((~np.isnan(result.observed)).sum()), result.parameter_mean.shape[1]
    half, replay = len(result.times) // 2, Replay(result)
    if (skill := replay.skill(half)) is None:
        return Verdict(())
    doubts, remarks = [sentence(POOR_MODEL)] * (POOR_MODEL in result.notes), []
    if _has_odd_hidden_climate(result, slice(half, None)):
        doubts.append(
            "The variables that are never observed have another mean or variance than those that "
            "are, so the model may be a false one. Observe more of them, or give priors."
        )
    if _has_late_start(result, half):
        time = result.origin.clock.show(result.settings["restarted"])
        doubts.append(
            f"The model was found only at time {time}, and the estimates before that are far "
            "worse. Leave them out, or run the record again with these parameters as the prior."
        )
    recorded = len(result.times) / (int(result.origin.cycles[-1]) + 1)
    if count / recorded < ENOUGH_PER_PARAMETER * unknowns:
        doubts.append(
            f"Only {count} values for {unknowns} coefficients: too few to pin the equations down. "
            "Treat them as a rough guess, or use a model with fewer terms."
        )
    # A first start that has been given up was no judge of which values are wild.
    found = FIRST_REVIEW * ("restarted" in result.settings)
    doubts += innovation_doubts(
        result.innovations, result.times, result.origin.clock, "give --reject 5", half, found
    )
    if result.rejected:
        remarks.append(f"Values rejected as outliers: {result.rejected:,}.")
    if unknowns and (shown := result.origin.statement):
        clear = np.abs(shown.mean) > SIGNIFICANT * shown.std
        remarks.append(
            f"{clear.sum()} of {unknowns} coefficients are at least two standard deviations "
            "from zero."
        )
    return weigh(skill, replay.bounded(half), doubts, remarks)
