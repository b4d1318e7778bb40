"""Turns checks of skill, coverage, innovations and a free run into a verdict.

Each check may add a doubt or a remark. One doubt makes the verdict "do not rely on this fit".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import fill

import numpy as np

from enkfml._types import Floats
from enkfml.data.clock import Clock
from enkfml.validation.skill import LEVEL, MODEL, Skill

#: Errors that differ by less than this share are a tie.
TIE = 0.03
#: On pure noise the average beats repeating the last value by half, so that test is not enough.
MOST_UNEXPLAINED = 0.95
#: How far the intervals may fall short of their level, beyond what chance explains.
SHORTFALL = 0.1
#: An innovation of this size is pointed out, once this many rows have passed.
WILD, SETTLING = 8.0, 16
#: It must also be so many times the next smaller one, or so many times that size.
APART = 1.5


@dataclass(frozen=True, eq=False)
class Verdict:
    """Whether to rely on a model, judged from the observations alone. Print it.

    Attributes:
        doubts: The reasons not to rely on it.
        remarks: What else is worth knowing.
        skill: Its forecasts of unseen values beside the simple methods', or None if the record
            is too short.
        bounded: Whether a free run stays near the range of the data, or None if none was made.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.ETKF(ek.Lorenz96(40), seed=0).run(twin.observations)
        >>> result.verdict().reliable
        True
    """

    doubts: tuple[str, ...]
    remarks: tuple[str, ...] = ()
    skill: Skill | None = None
    bounded: bool | None = None

    @property
    def reliable(self) -> bool:
        """Whether its forecasts could be scored, and there is no doubt."""
        return self.skill is not None and not self.doubts

    def _headline(self) -> str:
        if self.doubts:
            return "do not rely on this fit."
        if self.skill is None:
            return "too few observations to judge the fit."
        ratio, scatter = self.skill.versus(rival := self.skill.rival())
        if ratio < -max(TIE, scatter):
            gain = -np.expm1(ratio)
            return (
                f"the model fits the data, and forecasts {gain:.0%} better than {_called(rival)}."
            )
        return f"the model's forecasts are not shown to be better than {_called(rival)}."

    def __str__(self) -> str:
        lines = [f"Verdict: {self._headline()}"]
        # Under a list of doubts, a plain remark would read as one more.
        remarks = (f"{'Note: ' * bool(self.doubts)}{remark}" for remark in self.remarks)
        lines += [
            fill(f"- {line}", 100, subsequent_indent="  ") for line in (*self.doubts, *remarks)
        ]
        return "\n".join(lines if self.skill is None else [*lines, "", str(self.skill)])

    __repr__ = __str__


def sentence(note: str) -> str:
    """Returns a warning's text with a capital and a full stop."""
    return f"{note[0].upper()}{note[1:].rstrip('.')}."


def _ahead(leads: Sequence[int]) -> str:
    listed = ", ".join(map(str, leads[:-1])) + " and " * (len(leads) > 1) + str(leads[-1])
    return "One step ahead" if listed == "1" else f"{listed} steps ahead"


def _called(method: str) -> str:
    names = {"persistence": "repeating the last value", "mean": "the average of the data"}
    return names.get(method, f"{'an' if method[0] in 'aeiou' else 'the'} {method}")


def _check_skill(skill: Skill, doubts: list[str], remarks: list[str]) -> None:
    """Adds a doubt if a simple method is better overall, or else remarks on leads where one is."""
    errors, rival = skill.errors, skill.rival()
    ratio, scatter = skill.versus(rival)
    if "mean" in errors and (errors[MODEL] ** 2 > MOST_UNEXPLAINED * errors["mean"] ** 2).all():
        doubts.append("The forecasts are no better than the average of the data.")
    elif ratio > TIE + scatter:
        doubts.append(
            f"A simple method is better: over these leads, the error of {_called(rival)} is "
            f"{-np.expm1(-ratio):.0%} lower."
        )
    else:
        best = np.array([min(errors, key=lambda n: errors[n][k]) for k in range(len(skill.leads))])
        for method in errors:
            if (won := (best == method) & (errors[method] * (1 + TIE) < errors[MODEL])).any():
                remarks.append(f"{_ahead(skill.leads[won].tolist())}, {_called(method)} is better.")


def _check_coverage(skill: Skill, doubts: list[str], remarks: list[str]) -> None:
    """Adds a doubt if the intervals are too narrow at any lead, or a remark if too wide."""
    # Forecasts that overlap share their errors, so they count for fewer.
    independent = np.minimum(skill.counts, 4 * skill.counts[0] / skill.leads)
    chance = 2 * np.sqrt(LEVEL * (1 - LEVEL) / independent)
    if (short := skill.coverage < LEVEL - SHORTFALL - chance).any():
        worst = int(np.where(short, skill.coverage, 1).argmin())
        doubts.append(
            f"{_ahead([skill.leads[worst]])}, the 90% intervals hold only "
            f"{skill.coverage[worst]:.0%} of the values: they are too narrow."
        )
    elif skill.coverage[0] > max(0.98, LEVEL + chance[0]):
        remarks.append("The 90% intervals hold nearly every value: they are wider than need be.")


def innovation_doubts(
    innovations: Floats, times: Floats, clock: Clock, advice: str, settled: int = 0, found: int = 0
) -> list[str]:
    """Returns doubts about the innovations' size, their autocorrelation at lag 1, and outliers.

    The innovations are `(times, columns)` one-step errors, in units of their expected size.

    Args:
        advice: What to do about an outlier.
        settled: The row from which their size and pattern count.
        found: The row from which the forecasts are those of the present model.
    """
    doubts: list[str] = []
    present = ~np.isnan(innovations[settled:])
    if present.sum() < 2:
        return doubts
    z, allowance = np.nan_to_num(innovations[settled:]), 3 / np.sqrt(present.sum())
    size = float(np.sqrt(np.mean(z[present] ** 2))) + 1e-150
    if abs(np.log(size)) > 0.25 + allowance:
        doubts.append(
            f"The errors are {size:.2g} times what is expected of them, so the error bars are too "
            f"{'narrow' if size > 1 else 'wide'}."
        )
    pairs = max(1, (present[1:] & present[:-1]).sum())
    if abs(np.sum(z[1:] * z[:-1])) / pairs / size**2 > 0.2 + 3 / np.sqrt(pairs):
        doubts.append("The errors follow a pattern in time, so the model misses something.")
    first = max(SETTLING, found)
    largest = np.abs(np.nan_to_num(innovations[first:])).max(axis=1, initial=0)
    # A chaotic system's forecasts fail now and then, by any amount up to the largest. A mistake
    # stands apart from those.
    peaks = largest[np.diff(largest, prepend=0) >= 0]  # a mistake echoes in the rows after it
    ranked, limit = np.append(np.sort(peaks)[::-1], 0), WILD * max(1, size / 2)
    if ((ranked[:-1] >= limit) & (ranked[:-1] >= APART * np.minimum(ranked[1:], limit))).any():
        doubts.append(
            f"A value at time {clock.show(times[first + largest.argmax()])} is "
            f"{largest.max():.0f} standard deviations from its forecast. If it is a mistake, "
            f"correct it or {advice}."
        )
    return doubts


def weigh(
    skill: Skill | None,
    bounded: bool | None,
    doubts: Sequence[str] = (),
    remarks: Sequence[str] = (),
) -> Verdict:
    """Returns the verdict: the caller's findings, and what the forecasts and the free run show."""
    against: list[str] = []
    noted: list[str] = []
    if skill is not None:
        _check_skill(skill, against, noted)
        _check_coverage(skill, against, noted)
    if bounded:
        noted.append("A free run stays bounded.")
    elif bounded is not None:
        against.append("A free run blows up, so the equations hold only near the data.")
    return Verdict((*doubts, *against), (*noted, *remarks), skill, bounded)
