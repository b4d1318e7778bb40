"""Blocked cross-validation, which chooses a linear step by its forecasts of held-out stretches."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.fitting.fields.record import FieldRecord
from enkfml.fitting.fields.regression import Recipe, Shared, StepRegression
from enkfml.fitting.fields.regressors import RINGS

MOST_LEADS = 4
#: A richer recipe must lower the squared error by this share.
MARGIN = 0.002
#: The values in the forecasts that score one recipe at one lead, if the record has so many.
SCORED_VALUES = 300_000


def flat(shared: list[Shared]) -> Floats:
    return np.array([value for part in shared for value in part.values()])


class Validation:
    """The record cut into stretches, each forecast by a fit to all the others.

    Attributes:
        recipe: The one that was given, or else the best so far.
        scores: Of each that has been tried.
    """

    def __init__(self, record: FieldRecord, recipe: Recipe | None = None) -> None:
        self.record, self.recipe, count = record, recipe or Recipe(), len(record.times)
        rows, size = np.arange(count), record.values.size
        self.stretches = np.array_split(rows, 5 if size < 1e6 else 3)
        self.leads = int(np.clip(count // 8, 1, MOST_LEADS))
        self.stride = max(1, size // SCORED_VALUES)
        self.stride += self.stride > 1 and self.stride % 2 == 0  # not always the same time of day
        self.folds = [StepRegression(record, ~np.isin(rows, held)) for held in self.stretches]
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
                    seen = self.record.measured[starts + lead].T
                    yield lead, starts + lead, np.where(seen, error, np.nan)

    def _sums(self, recipe: Recipe) -> Floats:
        """Returns the squared errors and their counts, each as `(stretches, 1 + leads, fields)`.

        In place of a lead of 0 are the differences between neighbours, one step ahead.
        """
        field, beside = self.record.cells.field, self.record.cells.beside
        sums = np.zeros((2, len(self.stretches), 1 + self.leads, field.max() + 1))
        for lead, times, error in self.errors(recipe, self.leads, self.stride):
            stretch = sum(times[0] > held[-1] for held in self.stretches)
            parts = {lead: error} | ({0: error - error[beside]} if lead == 1 else {})
            for row, part in parts.items():
                sums[0, stretch, row] = np.bincount(field, np.nansum(part**2, axis=1))
                sums[1, stretch, row] = np.bincount(field, (~np.isnan(part)).sum(axis=1))
        return sums

    def score(self, recipe: Recipe) -> float:
        """Returns the log of the mean squared error, averaged over the fields and the leads."""
        if recipe not in self.scores:
            squares, counts = self._sums(recipe).sum(axis=1)
            logs = np.log(squares[squares > 0] / counts[squares > 0])
            self.scores[recipe] = float(logs.mean()) if len(logs) else 0.0
        return self.scores[recipe]

    def _is_better(self, recipe: Recipe) -> bool:
        """Returns whether the recipe scores better than the best so far, by the margin.

        A recipe that seems better is scored again, with the damping that it needs to be stable.
        """
        if self.score(recipe) < self.score(self.recipe) - MARGIN and recipe not in self._damping:
            self._damping[recipe] = self.folds[0].fit(recipe)[0].damping()
            if (self._damping[recipe] < 1).any():
                del self.scores[recipe]
        return self.score(recipe) < self.score(self.recipe) - MARGIN

    def residuals(self) -> Floats:
        """Returns the `(times, cells)` errors one step ahead."""
        result = np.full(self.record.values.shape, np.nan)
        for _, times, error in self.errors(self.recipe, 1, 1):
            result[times] = error.T
        return result

    def growth(self) -> float:
        """Returns the log of the squared error at the last lead over that at the first.

        It is raised by its standard error, because a short record shows few of the slow changes.
        """
        sums = self._sums(self.recipe)[:, :, [1, self.leads]]
        squares, counts = sums.sum(axis=1, keepdims=True) - sums  # each stretch left out in turn
        if not (scored := squares.min(axis=(0, 1)) > 0).any():
            return 0.0
        first, last = np.log(squares[..., scored] / counts[..., scored]).mean(axis=2).T
        return float(np.mean(last - first) + np.std(last - first) * np.sqrt(len(first) - 1))

    def covariance(self) -> Floats:
        """Returns the jackknife covariance of the shared coefficients.

        The jackknife does not need the cells to be independent.
        """
        fits = np.array([flat(fold.fit(self.recipe)[1]) for fold in self.folds])
        fits -= fits.mean(axis=0)
        return np.asarray(fits.T @ fits * (len(fits) - 1) / len(fits))

    def _moves(self) -> Iterator[list[dict[str, Any]]]:
        """Yields, for one setting after another, the changes to try on the best recipe so far."""
        widest = max(term.ring for terms in self.record.terms for term in terms)
        most = min(len(self.record.cells), len(self.record.times) // 3)
        yield [{"before": not self.recipe.before}]
        yield [{"reach": k, "fine": self.recipe.fine or 0.05} for k in RINGS if k <= widest]
        yield [{"fine": fine} for fine in (0.005, 0.05, 0.5)]
        if self.recipe.reach:
            yield [{"ridge": self.recipe.ridge * by} for by in (0.01, 0.1, 10)]
        yield [{"modes": count} for count in sorted({min(k, most) for k in (0, 3, 6, 12, 24)})]
        if self.recipe.modes:
            yield [{"mode_ridge": self.recipe.mode_ridge * by} for by in (0.04, 0.2, 5)]
        yield [{"level": not self.recipe.level}]
        pooling = (np.inf, 100, 20, 2) if self.record.forcings else (np.inf, 100, 20)
        yield [{"pooling": steps} for steps in pooling]

    def search(self, tell: Callable[[], object]) -> None:
        """Changes one setting of the recipe at a time, twice over, and keeps each that helps."""
        for changes in itertools.chain(self._moves(), self._moves()):
            for recipe in [replace(self.recipe, **change) for change in changes]:
                if recipe not in self.scores:
                    tell()
                if self._is_better(recipe):
                    self.recipe = recipe
