"""Ridge regression of a field's anomalies on their earlier values, which gives a linear step."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from enkfml._types import Floats, Indices, Mask
from enkfml.data.cells import Cells
from enkfml.data.fields import Field
from enkfml.models.modes import leading_modes
from enkfml.models.recurrence import BEFORE, LEVEL, NOW, Recurrence, layered

#: How many cells away the rings of a stencil lie.
RINGS = (1, 2, 4, 8)
#: The most values that the shared coefficients of a field are fitted to.
MOST_VALUES = 25_000
MOST_MODES = 24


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

    def reads(self, layer: int) -> bool:
        """Returns whether the step reads this layer.

        The forcings come after the state's layers, and are always read.
        """
        return layer in self.layers or layer > LEVEL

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


class Term(NamedTuple):
    """A layer read at other cells. For a neighbour it is the difference from the site's value."""

    name: str
    layer: int
    ring: int
    cells: Indices
    site: Indices


def _offsets(dimensions: int, ring: int) -> list[tuple[int, ...]]:
    steps = itertools.product((-ring, 0, ring), repeat=dimensions)
    return [step for step in steps if 0 < np.count_nonzero(step) <= (2 if dimensions < 3 else 1)]


def terms_of(cells: Cells, target: Field, forcings: list[str]) -> list[Term]:
    """Returns every term that a field's next value may depend on.

    A cell of -1 stands for a value of zero.
    """
    layout, terms = cells.layout, []
    own = cells.neighbours(target, ())
    present, lattice = own >= 0, layout.lattice(target)
    sizes = [target.shape[target.dims.index(dim)] for dim in lattice]
    dimensions = len(lattice) or cells.flat_map(target).shape[1]
    widest = max(sizes) / 2 if sizes else np.sqrt(present.sum()) / 2
    for source in (of for of in layout.fields if of.dims == target.dims):
        site = cells.neighbours(source, ())[present]
        if (site < 0).all():
            continue
        names = (source.name, f"{source.name}(t-1)", f"mean({source.name})")
        terms += [Term(name, layer, 0, site, site) for layer, name in enumerate(names)]
        for ring in (r for r in RINGS[: None if source is target else 1] if r < widest):
            for offset in _offsets(dimensions, ring):
                near = cells.neighbours(source, offset)[present]
                near = np.where((near < 0) | (site < 0), site, near)
                place = ",".join(f"{step:+d}" if step else "0" for step in offset)
                terms += [
                    Term(f"({name}[{place}] - {name})", layer, ring, near, site)
                    for layer, name in enumerate(names[: 2 if source is target else 1])
                ]
    mine = own[present]
    return terms + [Term(name, layer, 0, mine, mine) for layer, name in enumerate(forcings, 3)]


class Shared(NamedTuple):
    """The coefficients that the cells of one field share."""

    terms: list[Term]
    coefficients: Floats


class _Design(NamedTuple):
    where: tuple[Any, Any]
    sharpness: float
    matrix: Floats
    #: Of the values, and of the differences.
    grams: Floats


def _sharpen(values: Floats, sharpness: float) -> Floats:
    """Turns the second half, which is from the cells beside the first, into scaled differences."""
    half = len(values) // 2
    values[half:] = sharpness * (values[half:] - values[:half])
    return values


class Regression:
    """The sums that every recipe needs, for the steps that start at some times.

    Args:
        terms: Of each field.
        anomalies: `(times, cells)`, with the gaps filled.
        measured: Where they were not.
        forcing: `(forcings, cells, times)`, as read by the step that starts at each time.
    """

    def __init__(
        self,
        cells: Cells,
        terms: list[list[Term]],
        anomalies: Floats,
        measured: Mask,
        forcing: Floats,
        starts: Indices,
    ) -> None:
        self.cells, self.terms = cells, terms
        self.history = np.concatenate([layered(anomalies), forcing])
        self.known = np.ascontiguousarray(self.history[:, :, starts])
        self.weight = np.ascontiguousarray(measured[starts + 1].T)
        self.target = np.ascontiguousarray(anomalies[starts + 1].T)
        self.rows = [np.flatnonzero(cells.field == k) for k in range(len(terms))]
        self.designs = [self._design(*pair) for pair in zip(self.rows, terms, strict=True)]

    def _design(self, rows: Any, terms: list[Term]) -> _Design:
        pairs = np.flatnonzero(self.weight[rows])
        if len(pairs) > MOST_VALUES:
            pairs = np.sort(np.random.default_rng(0).choice(pairs, MOST_VALUES, replace=False))
        row, time = np.divmod(pairs, self.weight.shape[1])
        other = np.searchsorted(rows, self.cells.beside[rows[row]])
        other = np.where(self.weight[rows[other], time], other, row)
        here, there = self.target[rows[row], time], self.target[rows[other], time]
        sharp = np.sqrt((here @ here) / max(np.sum((here - there) ** 2), 1e-300))
        places, times = np.concatenate([row, other]), np.tile(time, 2)
        matrix = np.empty((len(terms), len(places)))
        for column, term in zip(matrix, terms, strict=True):
            layer, site = self.known[term.layer], term.site[places]
            column[:] = layer[term.cells[places], times]
            if term.ring:
                column -= layer[site, times]
            column[site < 0] = 0
            _sharpen(column, sharp)
        halves = matrix.reshape(len(terms), 2, -1).transpose(1, 0, 2)
        return _Design((rows[places], times), sharp, matrix, halves @ halves.transpose(0, 2, 1))

    @cached_property
    def modes(self) -> tuple[Floats, Floats, Floats]:
        """The leading patterns, what projects onto them, and the `(layers, modes, starts)`
        amplitudes."""
        patterns, projection = leading_modes(self.known[NOW], self.cells.field, MOST_MODES)
        return patterns, projection, projection @ self.known[:3]

    def _shared(self, recipe: Recipe, target: Floats) -> list[Shared]:
        result = []
        for terms, (where, sharpness, design, grams) in zip(self.terms, self.designs, strict=True):
            read = [t.ring <= recipe.reach and recipe.reads(t.layer) for t in terms]
            used, weighted = np.flatnonzero(read), _sharpen(target[where], sharpness * recipe.fine)
            normal = (grams[0] + recipe.fine * grams[1])[np.ix_(used, used)]
            right = (design @ weighted)[used]
            ridge = np.array([recipe.ridge if terms[k].ring else 1e-9 for k in used])
            scale = np.sqrt(np.diag(normal))
            scale[scale == 0] = 1
            solved = np.linalg.solve(
                normal / scale / scale[:, None] + np.diag(ridge), right / scale
            )
            result.append(Shared([terms[k] for k in used], solved / scale))
        return result

    def _matrix(self, shared: list[Shared], layers: list[int], own: Floats | None = None) -> Any:
        from scipy.sparse import csr_array

        count, width = len(self.cells), max(len(part.terms) for part in shared) + len(layers)
        columns, values = np.zeros((count, width), np.int32), np.zeros((count, width))
        for rows, part in zip(self.rows, shared, strict=True):
            for k, (term, value) in enumerate(zip(part.terms, part.coefficients, strict=True)):
                if not term.ring:  # it also carries what its neighbours' differences take away
                    pairs = zip(part.terms, part.coefficients, strict=True)
                    value -= sum(
                        c
                        for t, c in pairs
                        if t.ring and t.site is term.site and t.layer == term.layer
                    )
                columns[rows, k] = layers.index(term.layer) * count + np.maximum(term.cells, 0)
                values[rows, k] = value * (term.site >= 0)
        columns[:, -len(layers) :] = np.arange(count)[:, None] + count * np.arange(len(layers))
        values[:, -len(layers) :] = 0 if own is None else own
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
        shared = self._shared(recipe, self.target)
        patterns, weights = np.empty((count, 0)), np.empty((0, len(stacked)))
        by_modes, own = np.zeros((1, 1)), None

        def left() -> Floats:
            return np.asarray((self.target - self._matrix(shared, layers) @ stacked) * self.weight)

        if recipe.modes and len(self.modes[1]):
            shared = self._shared(recipe, self.target - self._coupling(recipe, left())[1])
            coupling, by_modes = self._coupling(recipe, left())
            patterns, projection = self.modes[0][:, : len(coupling)], self.modes[1][: len(coupling)]
            weights = np.zeros((len(coupling), len(layers), count))
            weights[:, : len(recipe.layers)] = (
                coupling.reshape(len(coupling), -1, len(coupling)) @ projection
            )
        if recipe.pooling < np.inf:
            reads = (known * self.weight).transpose(1, 0, 2)
            gram = reads @ reads.transpose(0, 2, 1)
            steps = np.maximum(self.weight.sum(axis=1), 1)[:, None, None]
            gram += np.eye(len(layers)) * (gram * recipe.pooling / steps + 1e-300)
            own = np.linalg.solve(gram, reads @ (left() - by_modes)[:, :, None])[:, :, 0]
        matrix = self._matrix(shared, layers, own)
        return Recurrence(
            recipe.layers, matrix, patterns, weights.reshape(-1, len(stacked))
        ), shared
