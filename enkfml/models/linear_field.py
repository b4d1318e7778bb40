"""The statistical model of measured fields: each cell's climate, and a linear step of anomalies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml._native.core import Engine, Ensemble, Propagator, count_steps
from enkfml._types import Floats, Indices, Mask
from enkfml.data.climate import Climate
from enkfml.data.grid import Grid
from enkfml.data.inputs import Input, check_inputs
from enkfml.models.inputs import require
from enkfml.models.model import Model, check_interval
from enkfml.models.recurrence import Recurrence
from enkfml.models.stepper import InPlace, Spread
from enkfml.models.traits import Traits


def whole_steps(t0: float, t1: float, interval: float, origin: float) -> int:
    """Returns the whole number of steps that is nearest to the time from t0 to t1.

    For a time well under one step, it is 1 if the nearest step, counted from `origin`, changes
    between t0 and t1, and otherwise 0.
    """
    if t1 - t0 > 0.75 * interval:
        return count_steps(0, round((t1 - t0) / interval), 1)
    return round((t1 - origin) / interval) - round((t0 - origin) / interval)


@dataclass(frozen=True, eq=False)
class Forcing:
    """An input, as its anomalies at the cells.

    Attributes:
        columns: For each cell the input's column, or -1 where it does not act.
    """

    name: str
    climate: Climate
    columns: Indices

    def at(self, inputs: Mapping[str, Input], times: Floats) -> Floats:
        """Returns the input's `(cells, times)` anomalies."""
        values = inputs[self.name](times).reshape(len(times), -1)
        if values.shape[1] != self.climate.coefficients.shape[1]:
            raise ValueError(
                f"the input {self.name!r} has {values.shape[1]} values at each time, but the fit "
                f"had {self.climate.coefficients.shape[1]}"
            )
        anomalies = np.nan_to_num(values - self.climate.at(times))
        return np.asarray(anomalies[:, self.columns].T * (self.columns >= 0)[:, None])


def forcing_stack(
    forcings: Sequence[Forcing], inputs: Mapping[str, Input], starts: Floats, ends: Floats
) -> list[Floats]:
    """Returns each forcing at the ends of some steps, and then at their starts."""
    return [forcing.at(inputs, times) for forcing in forcings for times in (ends, starts)]


class LinearField(Model):
    """A linear model of a field's anomalies, which `discover` finds on most measured fields.

    It moves in whole steps. The state is the value of each cell that has data, and then the
    recurrence's other layers.

    Args:
        mask: For each of the record's columns, whether it is a cell.
    """

    def __init__(
        self,
        *,
        names: Sequence[str],
        mask: Mask,
        field: Indices,
        points: Floats,
        climate: Mapping[str, Any],
        recurrence: Mapping[str, Any],
        forcings: Sequence[Mapping[str, Any]],
        interval: float,
        origin: float,
    ) -> None:
        self._arguments = {k: v for k, v in locals().items() if k not in ("self", "__class__")}
        self.names, self.field = tuple(names), field
        self.step, self.origin, self.climate = interval, origin, Climate(**climate)
        self.recurrence = Recurrence(**{**recurrence, "layers": tuple(recurrence["layers"])})
        self.forcings = [
            Forcing(f["name"], Climate(**f["climate"]), f["columns"]) for f in forcings
        ]
        self.shape = len(self.recurrence.layers), len(self.names)
        self.n_state = self.shape[0] * self.shape[1]
        self.grid = Grid(np.tile(points, (self.shape[0], 1)))
        self.grid.mask = mask
        width = (self.shape[0] + 2 * len(self.forcings)) * self.shape[1]
        if self.recurrence.matrix.shape != (self.shape[1], width) or mask.sum() != self.shape[1]:
            raise ValueError("the parts of the field's model are of different sizes")

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        kinds = ("{}", "previous {}", "running mean {}")
        return tuple(kinds[k].format(name) for k in self.recurrence.layers for name in self.names)

    def traits(self) -> Traits:
        layers = np.arange(self.shape[0], dtype=np.int32)[:, None] * (self.field.max() + 1)
        return self._traits(
            fields=(layers + self.field).ravel().astype(np.int32),
            inputs=tuple(forcing.name for forcing in self.forcings),
            arguments=self._arguments,
        )

    def _moved(self, rows: Floats, t0: float, t1: float, inputs: Mapping[str, Input]) -> Floats:
        """Advances `(n_state, columns)` states from t0 to t1."""
        state, usual = rows.reshape(*self.shape, -1).copy(), self.climate.at(np.array([t0, t1]))
        state[0] -= usual[0, :, None]
        ends = np.linspace(t0, t1, whole_steps(t0, t1, self.step, self.origin) + 1)[1:]
        for end in ends[:, None]:
            stack = forcing_stack(self.forcings, inputs, end - self.step, end)
            state = self.recurrence.step(state, np.array(stack) if stack else None)
        state[0] += usual[1, :, None]
        return state.reshape(rows.shape)

    def _needed(self, inputs: Mapping[str, Any] | None) -> dict[str, Input]:
        given = check_inputs(inputs)
        require([forcing.name for forcing in self.forcings], given)
        return given

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        state, _, shape = self._check_call(x, p)
        return self._moved(state.T, *check_interval(t0, t1), self._needed(None)).T.reshape(shape)

    def propagator(
        self, inputs: Mapping[str, Any] | None = None, step: float | None = None
    ) -> Propagator:
        given, n = self._needed(inputs), self.n_state

        def move(engine: Engine, lanes: Ensemble, t0: float, t1: float, spread: Spread) -> None:
            # The filters' layout is the one that the sparse product wants.
            lanes.values[:n] = self._moved(lanes.values[:n], t0, t1, given)

        return InPlace(move)
