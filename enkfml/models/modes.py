"""A linear model of a field's leading modes (empirical orthogonal functions), the rest damped."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.cells import Cells
from enkfml.data.climate import Climate
from enkfml.data.grid import Grid
from enkfml.data.observations import Observations
from enkfml.data.scales import Scales, usual_interval
from enkfml.data.seasons import field_frequencies, field_periods
from enkfml.models.linear_field import whole_steps
from enkfml.models.model import Model, check_interval
from enkfml.models.statement import NEXT, Equation, coefficient_names, linear_equations
from enkfml.models.traits import Traits

#: The default prior: every mode keeps this share of itself in a step, give or take this much.
PERSISTENCE, PRIOR_WIDTH = 0.6, 0.25


def _leading(maps: Floats, count: int) -> Floats:
    """Returns the leading left singular vectors of `(cells, times)` maps, without null ones.

    Large maps use the randomised range finder of Halko, Martinsson and Tropp (2011).
    """
    if min(maps.shape) > 8 * count:  # a random sketch of the span, sharpened twice
        sketch = maps @ np.random.default_rng(0).standard_normal((maps.shape[1], 2 * count))
        for _ in range(2):
            sketch = maps @ (maps.T @ np.linalg.qr(sketch)[0])
        basis = np.linalg.qr(sketch)[0]
        return np.asarray(basis @ _leading(basis.T @ maps, count))
    wide = maps.shape[1] > maps.shape[0]
    power, vectors = np.linalg.eigh(maps @ maps.T if wide else maps.T @ maps)
    kept = np.flatnonzero(power > 1e-10 * power[-1])[::-1][:count]
    return np.asarray(vectors[:, kept] if wide else maps @ vectors[:, kept] / np.sqrt(power[kept]))


def leading_modes(maps: Floats, field: Any, count: int) -> tuple[Floats, Floats]:
    """Returns the `(cells, modes)` patterns of some anomalies, and the projection onto them.

    `maps` is `(cells, times)`. Every field counts alike, whatever its units, and every amplitude
    has a mean square of 1.
    """
    power = np.bincount(field, (maps**2).mean(axis=1)) / np.maximum(np.bincount(field), 1)
    scale = np.sqrt(power + 1e-300)[field, None]
    patterns = _leading(maps / scale, count)
    sizes = np.sqrt(np.mean(((patterns / scale).T @ maps) ** 2, axis=1))
    return patterns * scale * sizes, (patterns / scale / sizes).T


class Modes(Model):
    """A linear model of a field's leading modes.

    Each step multiplies the modes' amplitudes by a matrix, and the rest of the anomalies by one
    number. Those are the parameters.

    The modes, and each cell's mean and cycles, are taken from the record. The step is its usual
    interval. The state is the cells that it has values for.

    Args:
        observations: Fields or stations.
        modes: How many.
        period: Of a cycle, or of several. Dates imply the year and the day.

    Attributes:
        patterns: `(n_state, modes)`, for amplitudes with a mean square of 1.

    Examples:
        >>> t, x = np.arange(40.0)[:, None] / 10, np.arange(32) * np.pi / 16
        >>> record = ek.Observations(t[:, 0], np.sin(x - t) + np.sin(2 * (x - t)), locations=x)
        >>> ek.Modes(record, modes=4).patterns.shape
        (32, 4)
    """

    def __init__(
        self,
        observations: Observations,
        modes: int = 6,
        period: float | Sequence[float] | None = None,
    ) -> None:
        if not isinstance(observations, Observations):
            raise TypeError(f"observations must be Observations, not {type(observations).__name__}")
        cells, times = Cells.of(observations), observations.times
        count = _checks.integer("modes", modes, 1, 64)
        values, interval = observations.values[:, cells.columns], usual_interval(times)
        periods = field_periods(observations.clock, times, period)
        frequencies = field_frequencies(periods, np.ptp(times) + interval, interval)
        climate = Climate.fitted(times, values, frequencies, cells.field)
        patterns, projection = leading_modes(
            np.nan_to_num(values - climate.at(times)).T, cells.field, count
        )
        if len(projection) < count:
            raise ValueError(f"modes must be at most {len(projection)}, as the record has no more")
        names = observations.names or cells.layout.column_names()
        self._set_up(
            names=[names[column] for column in cells.columns],
            mask=np.isin(np.arange(cells.layout.size), cells.columns),
            field=cells.field,
            points=cells.points[:, :3],
            climate=vars(climate),
            patterns=patterns,
            projection=projection,
            timing=[interval, float(times[-1])],
        )

    def _set_up(self, **parts: Any) -> None:
        self._parts, self.climate = parts, Climate(**parts["climate"])
        self.patterns, self.projection = parts["patterns"], parts["projection"]
        self.state_names, self.grid = tuple(parts["names"]), Grid(parts["points"])
        self.grid.mask, self.step = parts["mask"], parts["timing"][0]
        self.n_state, self.n_parameters = len(self.patterns), len(self.projection) ** 2 + 1
        self._modes = [f"mode{k + 1}" for k in range(len(self.projection))]

    @classmethod
    def rebuilt(cls, **parts: Any) -> Modes:
        """Returns the model from what `traits().arguments` holds."""
        model = cls.__new__(cls)
        cls._set_up(model, **parts)
        return model

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return (*coefficient_names(self._modes, self._modes), "rest: rest")

    def _prior(self, scales: Scales, normals: Floats) -> Floats:
        own = np.append(np.eye(len(self.projection)), 1)
        widths = PRIOR_WIDTH * np.where(own, 1, len(self.projection) ** -0.5)
        return np.asarray(PERSISTENCE * own + widths * normals)

    def traits(self) -> Traits:
        rest = Equation("rest" + NEXT, ((self.n_parameters - 1, "rest"),))
        return self._traits(
            fields=self._parts["field"],
            default_parameters=self._prior,
            equations=[*linear_equations([mode + NEXT for mode in self._modes], self._modes), rest],
            arguments=self._parts,
        )

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        state, parameters, shape = self._check_call(x, p)
        times = check_interval(t0, t1)
        usual, steps = self.climate.at(np.array(times)), whole_steps(*times, *self._parts["timing"])
        amplitudes = (state - usual[0]) @ self.projection.T
        rest = (state - usual[0] - amplitudes @ self.patterns.T) * parameters[:, -1:] ** steps
        matrices = parameters[:, :-1].reshape(len(state), len(self.projection), -1)
        amplitudes = (np.linalg.matrix_power(matrices, steps) @ amplitudes[:, :, None])[:, :, 0]
        return np.asarray((usual[1] + amplitudes @ self.patterns.T + rest).reshape(shape))
