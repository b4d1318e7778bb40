"""The parts of a fit's printed report that lie between its equations and its verdict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats

STRONG_CORRELATION = 0.9
MOST_LISTED = 6


@dataclass(frozen=True)
class Trial:
    """One model that `discover` tried.

    Attributes:
        name: What kind of model it is.
        score: The error of its forecasts of unseen values, over that of the best simple method.
            NaN if it could not be fitted.
        terms: How many coefficients it kept.
        remark: "chosen", or what ruled it out.
    """

    name: str
    score: float
    terms: int
    remark: str = ""


def _some(items: Sequence[str]) -> str:
    """Returns the first few items as a list in text, with "..." if there are more."""
    return ", ".join(items[:MOST_LISTED]) + ", ..." * (len(items) > MOST_LISTED)


def _sizes(names: Sequence[str], sizes: Floats) -> str:
    """Returns the first few sizes that are above zero, each after its name."""
    return _some(
        [f"{name} {size:.3g}" for name, size in zip(names, sizes, strict=True) if size > 0]
    )


def bound_note(name: str) -> str:
    return f"{_checks.listing([name])} is at its bound"


def unidentified_note(group: Sequence[str]) -> str:
    """Returns the warning for a group of unknowns that the data do not determine."""
    what = "is not" if len(group) == 1 else "are not separately"
    return f"{_checks.listing(group, 8)} {what} identified: the data leave it to the prior"


def details(fit: Any) -> str:
    """Returns the lines on the noise, the observation errors and the strongest correlations."""
    columns = fit.series[0].names or [f"column {k}" for k in range(len(fit.observation_std))]
    noise = _sizes(fit.state_names, fit.model_noise)
    lines = [f"Model noise, per square root of time: {noise}" if noise else "No model noise."]
    if errors := _sizes(columns, fit.observation_std):
        lines.append(f"Observation error: {errors}")
    names, correlation = fit.parameter_names, np.triu(fit.parameter_correlation, 1)
    pairs = np.argwhere(np.abs(correlation) >= STRONG_CORRELATION)
    pairs = pairs[np.argsort(-np.abs(correlation[tuple(pairs.T)]))][: MOST_LISTED + 1]
    if len(pairs):
        listed = [f"{names[i]!r} with {names[j]!r} {correlation[i, j]:+.3f}" for i, j in pairs]
        lines.append(f"Correlated errors: {_some(listed)}")
    return "\n".join(lines)


def trials(tried: Sequence[Trial]) -> str:
    """Returns the table of the models that `discover` tried, or "" if there are none."""
    if not tried:
        return ""
    width = max(len(trial.name) for trial in tried)
    lines = [
        "Tried, with the error on unseen values over that of the best simple method:",
        f"  {'':<{width}}  terms  error",
    ]
    for trial in tried:
        score = "" if np.isnan(trial.score) else f"{trial.score:.3g}"
        lines.append(
            f"  {trial.name:<{width}}  {trial.terms:>5}  {score:<7} {trial.remark}".rstrip()
        )
    return "\n".join(lines)
