"""`discover` and `enkfml learn` for fields and stations, at a cost that is linear in the cells.

`discover` first fits a linear step of the anomalies, in `linear`:

1. `record` lays the maps out at even steps, and fills their gaps by their `covariance` in space.
2. `validation` searches for the recipe whose `regression`, on some `regressors`, forecasts best.
3. `tracking` estimates the noise from its residuals, and the states by a filter.

Then `rivals` tries nonlinear equations against it, which `equations` fits: a PDE by its weak form,
with its terms chosen in `derivatives`, and any other model by a filter, with `averaging`. `fit`
calls those two directly, and `by_modes` for `Modes`. `field_fit` has what all these fits share.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from enkfml.data.cells import Cells
from enkfml.data.observations import Observations
from enkfml.data.seasons import field_periods
from enkfml.filters.filter import Filter
from enkfml.fitting.fields.equations import suited_filter
from enkfml.fitting.fields.linear import best_linear
from enkfml.fitting.fields.record import FieldRecord
from enkfml.fitting.fields.rivals import best_of, stencil_for
from enkfml.fitting.fitted import Fit
from enkfml.models.model import Model
from enkfml.models.modes import Modes

#: `discover` takes a table as stations from this many columns, and labelled arrays from this many.
WIDE_TABLE, FEWEST_CELLS = 17, 4
#: A dimension with such a name lists different quantities, not places.
QUANTITIES = r"(var(iable)?|component|state|feature|species|quantity|column)s?"


def is_field(observations: Observations) -> bool:
    """Returns whether `discover` takes the columns as places, and not as different quantities."""
    layout, columns = observations.layout, int(observations.values.shape[1])
    if observations.operator is not None:
        return False
    if layout is None or all(re.fullmatch(QUANTITIES, dim) for dim in layout.fields[0].dims):
        return columns >= WIDE_TABLE
    return columns >= FEWEST_CELLS * len(layout.fields)


def online_filter(
    observations: Observations,
    stencil: bool = False,
    degree: int | None = None,
    reach: int | None = None,
    **options: Any,
) -> Filter:
    """Returns a filter that learns from a field in one pass, with noise correlated in space.

    Its model is a stencil, linear unless it has a degree; or for stations, their leading modes.
    """
    cells = Cells.of(observations)
    model: Model
    if stencil or cells.layout.lattice(cells.layout.fields[0]):
        model = stencil_for(cells, reach, 1 if degree is None else degree)
    else:
        model = Modes(observations, max(1, min(4, len(cells) // 2, len(observations) // 4)))
    return suited_filter(model, model_noise="correlated", **options)


def discover_field(observations: Observations, period: Any, tell: Callable[[], object]) -> Fit:
    """Fits the best linear model of the anomalies, or equations that forecast the end better."""
    if observations.kinds is not None or observations.covariance is not None:
        raise ValueError(
            "discover, on a field, takes values at an instant with independent normal errors; "
            "leave out errors=, limits=, window= and covariance=, or run a filter"
        )
    periods = field_periods(observations.clock, observations.times, period)
    record = FieldRecord.of(observations, periods)
    return best_of(*best_linear(record, tell), tell)
