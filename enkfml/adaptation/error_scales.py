"""Estimates the size of errors that are not normal, and the overdispersion of counts."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from enkfml._native.core import Part, scale_evidence
from enkfml._types import Floats, Indices
from enkfml.data.error_kinds import COUNTS, ERRORS, LOGNORMAL
from enkfml.data.likelihood import OVERDISPERSED

#: The scales that are tried, as logarithms of their ratio to the first guess.
RUNG = 1.5
LADDER = np.log(RUNG) * np.arange(-10, 7)
LOG_PRIOR = -(LADDER**2) / 2
FIRST_GUESS = {COUNTS: 0.2, LOGNORMAL: 0.2}
#: A table's scales stay, and its evidence fades over so many of the cycles that it learns from.
MEMORY = 300
FADING = np.array([[1], [1 - 1 / MEMORY]])
#: Once that memory is full, it learns from this share of the cycles, spaced by the golden ratio.
SHARE, GOLDEN = 0.25, (5**0.5 - 1) / 2
#: The most values of one time that an estimate learns from.
MOST_VALUES = 16


def _key(kind: int, group: int) -> str:
    return f"{ERRORS[kind]} {group}"


def _codes(array: Indices) -> bytes:
    return array.astype(np.int32, copy=False).tobytes()


def _best(kind: int, table: Floats) -> float:
    """Returns the most probable scale, interpolated between the rungs, or 0 for Poisson counts.

    `table` has a row of scales and one of log-likelihoods. Its first column is for Poisson counts.
    """
    ladder = (table[1, 1:] + LOG_PRIOR).tolist()
    top = min(max(ladder.index(max(ladder)), 1), len(ladder) - 2)
    if kind == COUNTS and table[1, 1 + top] < table[1, 0] + OVERDISPERSED:
        return 0.0
    left, middle, right = ladder[top - 1 : top + 2]
    rungs = min(max((right - left) / 2 / max(2 * middle - left - right, 1e-12), -1), 1)
    return float(table[0, 1 + top] * RUNG**rungs)


def _blank(guess: float) -> Floats:
    ladder = guess * np.exp(LADDER)
    return np.array([np.append(ladder[0] / 1e3, ladder), np.zeros(len(ladder) + 1)])


def known_dispersion(groups: Indices, dispersions: Floats) -> dict[str, Floats]:
    """Returns what `ErrorScales` would hold after tens of counts with these dispersions."""
    tables = {}
    for group, dispersion in zip(groups.tolist(), dispersions.tolist(), strict=True):
        table = tables[_key(COUNTS, group)] = _blank(dispersion or FIRST_GUESS[COUNTS])
        if dispersion:
            table[1] = -10 * np.minimum(np.log(table[0] / dispersion) ** 2, 4)
    return tables


@lru_cache(16)
def _unknown(errors: bytes, groups: bytes, estimated: bool) -> list[tuple[int, str, list[int]]]:
    """Returns the kind, the key and the columns of each scale that is to be estimated."""
    found: dict[tuple[int, int], list[int]] = {}
    kinds, owners = (np.frombuffer(codes, np.int32).tolist() for codes in (errors, groups))
    for column, pair in enumerate(zip(kinds, owners, strict=True)):
        if estimated or pair[0] == COUNTS:
            found.setdefault(pair, []).append(column)
    return [(pair[0], _key(*pair), columns) for pair, columns in found.items()]


def is_due(cycle: int) -> bool:
    """Returns whether to learn from this cycle, which takes a quadrature for each scale."""
    return cycle < MEMORY or cycle * GOLDEN % 1 < SHARE


class ErrorScales(Part):
    """Estimates each scale from the likelihood of a ladder of candidate values.

    `held` maps each kind and group of values to a table of those scales and their log-likelihoods.
    """

    #: The tables that were last read, and the best scale of each.
    _read: tuple[object, dict[str, float]] = None, {}

    def current(self, errors: Indices, groups: Indices, std: Floats, estimated: bool) -> Floats:
        """Returns the scale of each column's error.

        If the scales are `estimated`, `std` is a first guess in the values' units.
        """
        scale, tables = std.copy(), self.held or {}
        if self._read[0] is not tables:
            self._read = tables, {}
        best = self._read[1]
        for kind, key, columns in _unknown(_codes(errors), _codes(groups), estimated):
            if key in tables:
                if key not in best:
                    best[key] = _best(kind, tables[key])
                scale.put(columns, best[key])
            elif kind in FIRST_GUESS:
                scale.put(columns, FIRST_GUESS[kind] * (kind != COUNTS))
        return scale

    def learn(
        self, problems: Floats, errors: Indices, groups: Indices, std: Floats, estimated: bool
    ) -> None:
        """Adds one cycle's log-likelihoods to the tables. `problems` is an array of `Scalars`."""
        tables = dict(self.held or {})
        for kind, key, columns in _unknown(_codes(errors), _codes(groups), estimated):
            columns = columns[:: 1 + (len(columns) - 1) // MOST_VALUES]
            if key not in tables:
                tables[key] = _blank(FIRST_GUESS.get(kind, std[columns[0]]))
            # As for normal errors, one wild value counts for no more than four deviations would.
            evidence = scale_evidence(problems, columns, tables[key][0], -8)
            table = tables[key] = tables[key] * FADING
            table[1] += evidence
        self.held = tables or None
