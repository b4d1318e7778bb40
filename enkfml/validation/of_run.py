"""A plain judgement of a filter's run, from the observations alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from enkfml.adaptation.search import FIRST_REVIEW
from enkfml.errors import POOR_MODEL
from enkfml.validation.replay import Replay
from enkfml.validation.verdict import Verdict, innovation_doubts, sentence, weigh

#: Observations per coefficient below which the prior still shapes the answer.
ENOUGH_PER_PARAMETER = 10
SIGNIFICANT = 2.0


def verdict(result: Any) -> Verdict:
    """Of a `Result`. Scores its second half, where each forecast came before its value."""
    count, unknowns = int((~np.isnan(result.observed)).sum()), result.parameter_mean.shape[1]
    half, replay = len(result.times) // 2, Replay(result)
    if (skill := replay.skill(half)) is None:
        return Verdict(())
    doubts, remarks = [sentence(POOR_MODEL)] * (POOR_MODEL in result.notes), []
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
            f"{clear.sum()} of {unknowns} coefficients are two standard deviations from zero."
        )
    return weigh(skill, replay.bounded(half), doubts, remarks)
