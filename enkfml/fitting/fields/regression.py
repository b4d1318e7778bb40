"""Ridge regression of a field's anomalies on their earlier values, which gives a linear step."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from enkfml._types import Floats, Indices, Mask
from enkfml.fitting.fields.record import FieldRecord
from enkfml.fitting.fields.regressors import Regressor
from enkfml.models.modes import leading_modes
from enkfml.models.recurrence import BEFORE, LEVEL, NOW, Recurrence, layered

#: The most values that the shared coefficients of a field are fitted to.
MOST_VALUES = 25_000
MOST_MODES = 24

#: The coefficients that the cells of one field share.
Shared: TypeAlias = dict[Regressor, float]


@dataclass(frozen=True)
class Recipe:
    """The specification of a linear step.

    Attributes:
        before, level: Whether it reads those layers.
        reach: The widest ring of the stencil that all cells share, or 0.
        ridge: On the stencil's neighbours, as a share of their variance.
        fine: The weight of the differences between neighbours, beside the values. Without them
            the large scales decide alone, and a stencil may amplify the small ones.
        modes: How many leading modes interact.
        mode_ridge: Likewise for them.
        pooling: Each cell's own coefficients lean to the shared ones, as if these came from so
            many steps.
    """

    before: bool = False
    level: bool = False
    reach: int = 0
    ridge: float = 1e-2
    fine: float = 0.0
    modes: int = 0
    mode_ridge: float = 0.3
    pooling: float = np.inf

    @property
    def layers(self) -> tuple[int, ...]:
        return (NOW, *[BEFORE] * self.before, *[LEVEL] * self.level)

    def reads(self, term: Regressor) -> bool:
        """Returns whether the step has this term. It has every forcing, whose layers come last."""
        return term.ring <= self.reach and (term.layer in self.layers or term.layer > LEVEL)

    def __str__(self) -> str:
        parts = {
            "damping": self.pooling == np.inf,
            "damping by cell": self.pooling < np.inf,
            "two lags": self.before,
            "running mean": self.level,
            f"stencil to {self.reach}": self.reach,
            f"{self.modes} modes": self.modes,
        }
        return ", ".join(name for name, used in parts.items() if used)


def _sharpen(values: Floats, sharpness: float) -> Floats:
    """Turns the second half, which is from the cells beside the first, into scaled differences."""
    half = len(values) // 2
    values[half:] = sharpness * (values[half:] - values[:half])
    return values


class _Design:
    """The regression for one field's shared coefficients, on some of its measured values.

    Each value comes with one from a cell beside it, so that their difference can be fitted too.

    Args:
        cells: Those of the field.
    """

    def __init__(self, steps: StepRegression, cells: Indices, terms: list[Regressor]) -> None:
        pairs = np.flatnonzero(steps.measured[cells])
        if len(pairs) > MOST_VALUES:
            pairs = np.sort(np.random.default_rng(0).choice(pairs, MOST_VALUES, replace=False))
        row, time = np.divmod(pairs, steps.measured.shape[1])
        other = np.searchsorted(cells, steps.cells.beside[cells[row]])
        other = np.where(steps.measured[cells[other], time], other, row)
        places, times = np.concatenate([row, other]), np.tile(time, 2)
        self._terms, self._where = terms, (cells[places], times)
        here, there = np.split(steps.target[self._where], 2)
        self._sharpness = np.sqrt((here @ here) / max(np.sum((here - there) ** 2), 1e-300))
        self._matrix = np.empty((len(terms), len(places)))
        for column, term in zip(self._matrix, terms, strict=True):
            layer, read = steps.known[term.layer], term.cells[places]
            column[:] = layer[read, times]
            if term.centre:
                column -= layer[term.centre.cells[places], times]
            column[read < 0] = 0
            _sharpen(column, self._sharpness)
        self._plain, self._fine = (half @ half.T for half in np.split(self._matrix, 2, axis=1))

    def solved(self, recipe: Recipe, target: Floats) -> Shared:
        """Returns the coefficients of the recipe's terms for a `(cells, steps)` target."""
        used = [k for k, term in enumerate(self._terms) if recipe.reads(term)]
        terms = [self._terms[k] for k in used]
        normal = (self._plain + recipe.fine * self._fine)[np.ix_(used, used)]
        right = (self._matrix @ _sharpen(target[self._where], self._sharpness * recipe.fine))[used]
        ridge = np.diag([recipe.ridge if term.ring else 1e-9 for term in terms])
        scale = np.sqrt(np.diag(normal))
        scale[scale == 0] = 1
        solved = np.linalg.solve(normal / scale / scale[:, None] + ridge, right / scale)
        return dict(zip(terms, solved / scale, strict=True))


class StepRegression:
    """The sums that every recipe needs, for the steps within some rows of a record with no gaps.

    Attributes:
        history: `(layers and forcings, cells, times)`, as read by the step from each time.
        known: The same for the steps that are fitted.
        target: `(cells, steps)`: the anomalies at their ends.
        measured: Which of those were not filled in.
    """

    def __init__(self, record: FieldRecord, rows: Mask) -> None:
        self.cells, self.climate = record.cells, record.climate(rows)
        anomalies = np.nan_to_num(record.filled - self.climate.at(record.times))
        starts = np.flatnonzero(rows[:-1] & rows[1:] & record.measured[:-1].any(axis=1))
        if not len(starts):
            raise ValueError("too few times of observations have values; leave out those with none")
        starts = starts[1:] if len(starts) > 4 else starts  # the first has nothing before it
        self.history = np.concatenate([layered(anomalies), record.forcing()])
        self.known = np.ascontiguousarray(self.history[:, :, starts])
        self.target = np.ascontiguousarray(anomalies[starts + 1].T)
        self.measured = np.ascontiguousarray(record.measured[starts + 1].T)
        numbers = np.arange(len(self.cells), dtype=np.int32)
        self._fields = [numbers[self.cells.field == k] for k in range(len(record.terms))]
        self._designs = [_Design(self, *of) for of in zip(self._fields, record.terms, strict=True)]

    @cached_property
    def modes(self) -> tuple[Floats, Floats, Floats]:
        """The leading patterns, their projection, and the `(layers, modes, steps)` amplitudes."""
        patterns, projection = leading_modes(self.known[NOW], self.cells.field, MOST_MODES)
        return patterns, projection, projection @ self.known[:3]

    def _matrix(self, shared: list[Shared], layers: list[int], own: Floats | float = 0) -> Any:
        """Returns the step's sparse matrix. `own` has each cell's coefficients on its layers."""
        from scipy.sparse import csr_array

        count, width = len(self.cells), max(map(len, shared)) + len(layers)
        columns, values = np.zeros((count, width), np.int32), np.zeros((count, width))
        for cells, part in zip(self._fields, shared, strict=True):
            for k, (term, value) in enumerate(part.items()):
                if not term.ring:  # it also carries what its neighbours' differences take away
                    value -= sum(c for other, c in part.items() if other.centre is term)
                columns[cells, k] = layers.index(term.layer) * count + np.maximum(term.cells, 0)
                values[cells, k] = value * (term.cells >= 0)
        columns[:, -len(layers) :] = np.arange(count)[:, None] + count * np.arange(len(layers))
        values[:, -len(layers) :] = own
        starts = width * np.arange(count + 1)
        return csr_array((values.ravel(), columns.ravel(), starts), (count, count * len(layers)))

    def _coupling(self, recipe: Recipe, left: Floats) -> tuple[Floats, Floats]:
        """Returns the modes' matrix that best explains the residuals `left`, and its fit."""
        patterns, projection, amplitudes = self.modes
        count = min(recipe.modes, len(projection))
        reads = amplitudes[list(recipe.layers), :count].reshape(-1, left.shape[1])
        gram = reads @ reads.T
        # Later layers repeat much of the first, and are held back more.
        ridge = recipe.mode_ridge * np.repeat([1, 4, 16], count).reshape(3, -1)[list(recipe.layers)]
        gram += np.diag(ridge.ravel() * np.tile(np.diag(gram)[:count], len(ridge)) + 1e-300)
        coupling: Any = np.linalg.solve(gram, reads @ (projection[:count] @ left).T).T
        return coupling, patterns[:, :count] @ (coupling @ reads)

    def fit(self, recipe: Recipe) -> tuple[Recurrence, list[Shared]]:
        """Fits the recipe, and returns the step and each field's shared coefficients.

        The shared stencil and the modes are each fitted in turn to what the other leaves. Each
        cell's own coefficients come last.
        """
        layers, count = [*recipe.layers, *range(3, len(self.known))], len(self.cells)
        known = self.known[layers]
        stacked = known.reshape(-1, known.shape[-1])
        shared = [design.solved(recipe, self.target) for design in self._designs]
        patterns, weights = np.empty((count, 0)), np.empty((0, len(stacked)))
        by_modes, own = np.zeros((2, 1, 1))

        def left(shared: list[Shared]) -> Floats:
            residuals: Floats = self.target - self._matrix(shared, layers) @ stacked
            return residuals * self.measured

        if recipe.modes and len(self.modes[1]):
            rest = self.target - self._coupling(recipe, left(shared))[1]
            shared = [design.solved(recipe, rest) for design in self._designs]
            coupling, by_modes = self._coupling(recipe, left(shared))
            patterns, projection = self.modes[0][:, : len(coupling)], self.modes[1][: len(coupling)]
            weights = np.zeros((len(coupling), len(layers), count))
            by_layer = coupling.reshape(len(coupling), -1, len(coupling))
            weights[:, : len(recipe.layers)] = by_layer @ projection
        if recipe.pooling < np.inf:
            reads = (known * self.measured).transpose(1, 0, 2)
            gram = reads @ reads.transpose(0, 2, 1)
            steps = np.maximum(self.measured.sum(axis=1), 1)[:, None, None]
            gram += np.eye(len(layers)) * (gram * recipe.pooling / steps + 1e-300)
            own = np.linalg.solve(gram, reads @ (left(shared) - by_modes)[:, :, None])[:, :, 0]
        matrix, weights = self._matrix(shared, layers, own), weights.reshape(-1, len(stacked))
        return Recurrence(recipe.layers, matrix, patterns, weights), shared
