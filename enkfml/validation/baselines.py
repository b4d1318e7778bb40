"""The simple forecasts that a model has to beat."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.table import Table
from enkfml.validation.autoregression import autoregression, memories, usual_values


def simple_forecasts(
    table: Table, known: int, origins: Indices, leads: Indices
) -> dict[str, Floats]:
    """Returns `(origins, leads, columns)` forecasts by each simple method.

    The methods learn from the first `known` rows. The autoregression has the table's inputs and
    all of its columns, as a model has.
    """
    head, rows = table.head(known), table.targets(origins, leads)[0]
    model = autoregression(head, usual_values(head))
    mean = model.usual(table.times)
    mean[:, np.isnan(head.values).all(axis=0)] = np.nan
    latest = table.carried(table.values)[origins]
    values = model.usual(table.times[origins])
    values += np.nan_to_num(table.carried(table.values - mean))[origins]
    memory, regressed, now = memories(model, table, origins), mean[rows], origins
    for lead in range(1, int(leads.max()) + 1):
        memory = model.remember(memory, values, table.inputs[now], table.times[now])
        now = np.minimum(now + 1, len(table.times) - 1)
        values = model.predict(memory, table.inputs[now], table.times[now]).clip(-1e100, 1e100)
        regressed[:, leads == lead] = (values + 0 * mean[now])[:, None]
    return {
        "persistence": np.where(np.isnan(latest)[:, None], mean[rows], latest[:, None]),
        "seasonal mean" if len(model.frequencies) else "mean": mean[rows],
        "autoregression": regressed,
    }
