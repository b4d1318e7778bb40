"""Blocked cross-validation, which chooses a linear step by its forecasts of held-out stretches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.fitting.fields.record import Record
from enkfml.fitting.fields.regression import RINGS, Recipe, Shared

MOST_LEADS = 4
#: A richer recipe must lower the squared error by this share.
MARGIN = 0.002
#: The values in the forecasts that score one recipe at one lead, if the record has so many.
SCORED_VALUES = 300_000


def flat(shared: list[Shared]) -> Floats:
    return np.concatenate([part.coefficients for part in shared])


class Validation:
    """The record cut into stretches, each forecast by a fit to all the others."""

    def __init__(self, record: Record) -> None:
        self.record, cells, count = record, record.cells, len(record.times)
        self.stretches = np.array_split(np.arange(count), 5 if count * len(cells) < 1e6 else 3)
        self.leads = int(np.clip(count // 8, 1, MOST_LEADS))
        self.stride = max(1, count * len(cells) // SCORED_VALUES)
        self.stride += self.stride > 1 and self.stride % 2 == 0  # not always the same time of day
        self.folds = [
            record.fitted_on(~np.isin(np.arange(count), held))[1] for held in self.stretches
        ]
        self.scores: dict[Recipe, float] = {}
        self._damping: dict[Recipe, Floats] = {}

    def errors(
        self, recipe: Recipe, leads: int, stride: int
    ) -> Iterator[tuple[int, Indices, Floats]]:
        """Yields the lead, the times forecast and their errors, for each stretch and lead.

        The errors are `(cells, times)`, and NaN where nothing was measured.
        """
        for held, fold in zip(self.stretches, self.folds, strict=True):
            step = fold.fit(recipe)[0].damped(self._damping.get(recipe, np.ones(1)))
            starts = np.arange(max(1, held[0] - 1), held[-1], stride)
            state = np.ascontiguousarray(fold.history[:, :, starts][list(recipe.layers)])
            for lead in range(1, leads + 1):
                starts = starts[starts + lead <= held[-1]]
                if len(starts):
                    forcing = fold.history[3:, :, starts + lead - 1]
                    state = step.step(state[:, :, : len(starts)], forcing if len(forcing) else None)
                    error = fold.history[0][:, starts + lead] - state[0]
                    seen = ~np.isnan(self.record.values[starts + lead].T)
                    yield lead, starts + lead, np.where(seen, error, np.nan)

    def score(self, recipe: Recipe) -> float:
        """Returns the log of the mean squared error, averaged over the fields and the leads.

        The differences between neighbours, one step ahead, count as one more lead.
        """
        if recipe not in self.scores:
            field, beside = self.record.cells.field, self.record.cells.beside
            squares, counts = np.zeros((2, self.leads + 1, field.max() + 1))
            for lead, _, error in self.errors(recipe, self.leads, self.stride):
                parts = {lead: error} | ({0: error - error[beside]} if lead == 1 else {})
                for row, part in parts.items():
                    squares[row] += np.bincount(field, np.nansum(part**2, axis=1))
                    counts[row] += np.bincount(field, (~np.isnan(part)).sum(axis=1))
            scored = squares > 0
            logs = np.log(squares[scored] / counts[scored])
            self.scores[recipe] = float(logs.mean()) if len(logs) else 0.0
        return self.scores[recipe]

    def _beats(self, recipe: Recipe, best: Recipe) -> bool:
        """Returns whether the recipe scores better than `best` by the margin.

        A recipe that seems better is scored again, with the damping that it needs to be stable.
        """
        if self.score(recipe) < self.score(best) - MARGIN and recipe not in self._damping:
            self._damping[recipe] = self.folds[0].fit(recipe)[0].damping()
            if (self._damping[recipe] < 1).any():
                del self.scores[recipe]
        return self.score(recipe) < self.score(best) - MARGIN

    def residuals(self, recipe: Recipe) -> Floats:
        """Returns the `(times, cells)` errors one step ahead."""
        result = np.full(self.record.values.shape, np.nan)
        for _, times, error in self.errors(recipe, 1, 1):
            result[times] = error.T
        return result

    def growth(self, recipe: Recipe) -> float:
        """Returns the log of the squared error at the last lead over that at the first.

        It is raised by its standard error, because a short record shows few of the slow changes.
        """
        field = self.record.cells.field
        sums = np.zeros((2, 2, len(self.stretches), field.max() + 1))
        for lead, times, error in self.errors(recipe, self.leads, self.stride):
            stretch = sum(times[0] > held[-1] for held in self.stretches)
            for end in np.flatnonzero([lead == 1, lead == self.leads]):
                parts = np.nansum(error**2, axis=1), (~np.isnan(error)).sum(axis=1)
                sums[:, end, stretch] = [np.bincount(field, part) for part in parts]
        squares, counts = sums.sum(axis=2, keepdims=True) - sums  # each stretch left out in turn
        if not (scored := squares.min(axis=(0, 1)) > 0).any():
            return 0.0
        first, last = np.log(squares[..., scored] / counts[..., scored]).mean(axis=2)
        return float(np.mean(last - first) + np.std(last - first) * np.sqrt(len(first) - 1))

    def covariance(self, recipe: Recipe) -> Floats:
        """Returns the jackknife covariance of the shared coefficients.

        The jackknife does not need the cells to be independent.
        """
        fits = np.array([flat(fold.fit(recipe)[1]) for fold in self.folds])
        fits -= fits.mean(axis=0)
        return np.asarray(fits.T @ fits * (len(fits) - 1) / len(fits))

    def _changes(self) -> list[Callable[[Recipe], list[Recipe]]]:
        widest = max(term.ring for terms in self.record.terms for term in terms)
        reaches = [reach for reach in RINGS if reach <= widest]
        most = min(len(self.record.cells), len(self.record.times) // 3)
        counts = sorted({min(count, most) for count in (0, 3, 6, 12, 24)})
        pooling = (np.inf, 100, 20, 2) if self.record.forcings else (np.inf, 100, 20)
        return [
            lambda r: [replace(r, before=not r.before)],
            lambda r: [replace(r, reach=reach, fine=r.fine or 0.05) for reach in reaches],
            lambda r: [replace(r, fine=fine) for fine in (0.005, 0.05, 0.5)],
            lambda r: [replace(r, ridge=r.ridge * by) for by in (0.01, 0.1, 10) if r.reach],
            lambda r: [replace(r, modes=count) for count in counts],
            lambda r: [
                replace(r, mode_ridge=r.mode_ridge * by) for by in (0.04, 0.2, 5) if r.modes
            ],
            lambda r: [replace(r, level=not r.level)],
            lambda r: [replace(r, pooling=steps) for steps in pooling],
        ]

    def best(self, tell: Callable[[], object]) -> Recipe:
        """Returns the best recipe of a greedy search.

        The search changes one thing at a time, twice over, and keeps each change that helps.
        """
        best = Recipe()
        for change in self._changes() * 2:
            for recipe in change(best):
                if recipe not in self.scores:
                    tell()
                if self._beats(recipe, best):
                    best = recipe
        return best
