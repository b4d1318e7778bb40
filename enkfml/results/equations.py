"""Learned equations as text."""

from __future__ import annotations

import math
from collections.abc import Sequence

from enkfml._types import Floats
from enkfml.models.statement import Statement

LINE_WIDTH = 96
MOST_LISTED = 24


def with_error(value: float, std: float) -> str:
    """The value, to the two leading digits of its standard deviation."""
    if not 0 < std < math.inf:
        return f"{value:.6g}"
    place = math.floor(math.log10(std)) - 1
    if -6 <= place <= 3:
        return f"{value:.{max(0, -place)}f} ± {std:.{max(0, -place)}f}"
    digits = math.floor(math.log10(max(abs(value), std))) - place
    return f"{value:.{min(digits, 15)}e} ± {std:.1e}"


def _term(coefficient: int | float | None, label: str, mean: Floats, std: Floats) -> str:
    if coefficient is None:
        return f"+ {label}"
    learned = isinstance(coefficient, int)
    value = float(mean[coefficient]) if isinstance(coefficient, int) else coefficient
    size = f"({with_error(abs(value), std[int(coefficient)])})" if learned else f"{abs(value):g}"
    words = [size] if label == "1" else [label] if size == "1" else [size, label]
    return " ".join(["-" if value < 0 else "+", *words])


def _lines(left: str, terms: Sequence[str]) -> list[str]:
    first = terms[0].removeprefix("+ ") if terms else "0"
    lines = [f"{left} = {first}"]
    for term in terms[1:]:
        if len(lines[-1]) + len(term) >= LINE_WIDTH:
            lines.append(" " * (len(left) + 2))
        lines[-1] += " " + term
    return lines


def render(statement: Statement, names: Sequence[str], sigmas: float) -> str:
    """The equations, then the parameters that they do not show."""
    mean, std = statement.mean, statement.std
    lines: list[str] = []
    shown: set[int] = set()
    for equation in statement.equations:
        terms = []
        for coefficient, label in equation.terms:
            if isinstance(coefficient, int):
                shown.add(coefficient)
                if abs(mean[coefficient]) < sigmas * std[coefficient]:
                    continue
            elif coefficient == 0:
                continue
            terms.append(_term(coefficient, label, mean, std))
        lines += _lines(equation.left, terms)
    others = [k for k in range(len(names)) if k not in shown]
    listed = others if len(others) <= MOST_LISTED else others[: MOST_LISTED // 4]
    lines += [f"{names[k]} = {with_error(mean[k], std[k])}" for k in listed]
    if len(listed) < len(others):
        lines.append(f"... and {len(others) - len(listed):,} more, in parameter_mean")
    return "\n".join(lines) or "The model has no parameters to learn."
