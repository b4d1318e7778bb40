"""Model noise that is correlated in space, at a cost that is linear in the cells."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from enkfml import _checks
from enkfml._native.core import Ensemble, Noise, Step
from enkfml._types import Floats, Indices
from enkfml.analysis.spatial import SpatialCovariance, matern, nearest
from enkfml.data.cells import spacing
from enkfml.data.grid import Grid, on_unit_sphere
from enkfml.models.model import Model

#: Matern's function of order 3/2.
SMOOTHNESS = np.array([0.0, 1.0, 0.0])
#: The lengths that an estimate chooses from, and the distances that it compares innovations
#: over, in units of the grid's spacing.
LENGTHS, DISTANCES = 2 ** np.arange(-2, 6.1, 0.5), 2.0 ** np.arange(6)
#: The cycles that the estimate remembers, and the most cells that it looks at in one.
MEMORY, MOST_CELLS = 50, 2000


@dataclass(frozen=True)
class CorrelatedNoise:
    """A value for `model_noise=`: noise that is smooth in space, for a model with a grid.

    The correlation between two cells of one field, a distance r apart, is
    (1 + r/length) exp(-r/length). What is left out is estimated from the innovations.

    Args:
        length: In the units of the grid.
        std: Per square root of time.

    Examples:
        >>> kf = ek.LETKF(ek.Lorenz96(40), model_noise=ek.CorrelatedNoise(length=3), seed=0)
        >>> len(kf.run(ek.simulate(ek.Lorenz96(40), cycles=5, seed=0).observations).times)
        5
    """

    length: float | None = None
    std: float | None = None

    def __post_init__(self) -> None:
        for name in ("length", "std"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checks.positive(name, value))

    @property
    def estimated(self) -> bool:
        return self.std is None

    def build(self, model: Model, given: Floats, **shared: Any) -> Noise:
        if model.grid is None:
            raise ValueError("model_noise that is correlated in space needs a model with a grid")
        if (space := _SPACES.get(model.grid)) is None:
            space = _SPACES[model.grid] = _Space(model.grid, model.traits().fields)
        return _SmoothNoise(self, space, given, **shared)


def _unrolled(grid: Grid) -> Floats:
    """Returns the grid's points in coordinates where straight lines measure distance.

    That holds across the seams of periodic axes, and on the sphere too.
    """
    if grid.radius:
        return np.asarray(grid.radius * on_unit_sphere(*grid.points.T[:2]))
    columns = []
    for along, period in zip(grid.points.T, grid.period, strict=True):
        radius = period / (2 * np.pi)
        columns += (
            [along] if np.isinf(period) else [radius * f(along / radius) for f in (np.cos, np.sin)]
        )
    return np.transpose(columns)


class _Space:
    """A grid's geometry, which is costly to work out, so a filter's forecasts share it."""

    def __init__(self, grid: Grid, fields: Indices) -> None:
        points, rng = _unrolled(grid), np.random.default_rng(0)
        self.unit, self.fields = spacing(points), fields
        self.points = points / self.unit
        #: For each of the distances, a cell of the same field that is about so far from each.
        self.partners = np.empty((len(DISTANCES), len(points)), np.int32)
        for field in np.unique(fields):
            own = np.flatnonzero(fields == field)
            for row, distance in zip(self.partners, DISTANCES, strict=True):
                # Towards another cell, so that the way stays near a ring or a sphere.
                way = self.points[rng.choice(own, len(own))] - self.points[own]
                way *= distance / (np.linalg.norm(way, axis=1)[:, None] + 1e-300)
                row[own] = own[nearest(self.points[own], self.points[own] + way, 1)[:, 0]]
        self.correlation = lru_cache(2)(self._correlation)

    def _correlation(self, length: float) -> SpatialCovariance:
        ones = np.ones(len(self.points))
        return SpatialCovariance(
            points=self.points / length, field=self.fields, std=ones, smoothness=SMOOTHNESS
        )


_SPACES: WeakKeyDictionary[Grid, _Space] = WeakKeyDictionary()


class _SmoothNoise(Noise):
    """Adds noise with a Matern correlation, and estimates its length.

    The filter's own estimator gives the size. For the length, products of the innovations at pairs
    of cells are compared with what the members expected before the noise was added.
    """

    def __init__(
        self, recipe: CorrelatedNoise, space: _Space, given: Floats, **shared: Any
    ) -> None:
        given, global_rows = given.copy(), shared["global_rows"]
        given[: len(space.points)] = recipe.std or 0
        super().__init__(given=given, **shared)
        self.in_legs, self._recipe, self._space = True, recipe, space
        self._kept = global_rows[given[global_rows] == 0]
        #: Running sums for the cell itself and each distance: of unexplained products, of the
        #: pairs' distances, and of their number.
        self._sums = self.own("sums", np.zeros((3, 1 + len(DISTANCES))))
        self._before: tuple[Floats, Floats] | None = None

    def _spacings(self) -> float:
        if self._recipe.length is not None:
            return self._recipe.length / self._space.unit
        products, distances, counts = self._sums[:, self._sums[2] > 0]
        if len(counts) < 2 or products[0] <= 0:
            return 1.0
        found = products[1:] / counts[1:] / (products[0] / counts[0])
        curves = matern((distances[1:] / counts[1:] / LENGTHS[:, None]) ** 2, SMOOTHNESS)
        return float(LENGTHS[np.argmin((curves - found) ** 2 @ counts[1:])])

    def add(self, step: Step, ensemble: Ensemble, interval: float) -> bool:
        count, std, values = len(self._space.points), self.deviations(interval), ensemble.values
        self._before = values[:count] - ensemble.mean[:count, None], std[:count]
        draws = step.forecast_generator().standard_normal(values.shape)
        self._space.correlation(self._spacings()).colour(draws[:count])
        # The mean stays, and so does the covariance with the parameters if there is room.
        kept = self._kept if len(self._kept) + 4 < ensemble.members else self._kept[:0]
        kept = kept[ensemble.std[kept] > 0]
        taken = np.linalg.qr(np.vstack([np.ones(ensemble.members), values[kept]]).T)[0]
        draws -= draws @ taken @ taken.T
        values += draws * std[:, None] * math.sqrt((len(taken) - 1) / (len(taken) - taken.shape[1]))
        ensemble.update_moments(step.engine)
        return False

    def root(self, interval: float) -> Floats:
        std, count = self.deviations(interval), len(self._space.points)
        root = np.eye(len(std))
        self._space.correlation(self._spacings()).colour(root[:count])
        return np.asarray((std[:, None] * root)[:, (std > 0) | (np.arange(len(std)) < count)])

    def learn(self, step: Step) -> None:
        before, self._before, batch, space = self._before, None, step.batch, self._space
        if before is None or batch.indices is None or step.shown is not None:
            return
        anomalies, std = before
        scaled = np.full(len(std), np.nan)
        noisy = std[batch.indices] > 0
        seen = batch.indices[noisy]
        # In units of the expected innovation, so that fields and cycles count alike.
        sizes, kinds = np.hypot(step.forecast[1], batch.std)[noisy], space.fields[seen]
        counts = np.bincount(kinds, minlength=space.fields.max() + 1)
        unit = (np.bincount(kinds, sizes, len(counts)) / np.maximum(counts, 1))[space.fields]
        scaled[seen] = (batch.values - step.forecast[0])[noisy] / unit[seen]
        seen = seen[:: 1 + len(seen) // MOST_CELLS]
        self._sums *= 1 - 1 / MEMORY
        self._sums[:, 0] += np.sum((std[seen] / unit[seen]) ** 2), 0, len(seen)
        for column, partners in enumerate(space.partners, 1):
            first = seen[~np.isnan(scaled[partners[seen]]) & (partners[seen] != seen)]
            second = partners[first]
            expected = np.einsum("ij,ij->i", anomalies[first], anomalies[second]) / unit[first] ** 2
            products = scaled[first] @ scaled[second] - expected.sum() / (anomalies.shape[1] - 1)
            apart = np.linalg.norm(space.points[first] - space.points[second], axis=1)
            self._sums[:, column] += products, apart.sum(), len(first)
