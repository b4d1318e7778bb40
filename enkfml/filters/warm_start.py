"""Warm start: lets a filter carry on from a record that it has not assimilated itself."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.adaptation.error_scales import known_dispersion
from enkfml.data.error_kinds import COUNTS
from enkfml.data.observations import Observations
from enkfml.data.scales import usual_interval
from enkfml.filters.filter import Filter
from enkfml.filters.series import columns_of


def carry_on(kf: Filter, observations: Observations, scale: Floats | None = None) -> None:
    """Takes the filter's first ensemble to be the analysis at the end of these observations.

    The filter remembers their columns, operator, errors, inputs and clock. `scale` has the size of
    each column's error, as in data/likelihood.py, in place of the observations' own std.
    """
    state, columns = kf.__getstate__(), columns_of(kf.model, observations)
    cycle, end = state["runner"]["cycle"], float(observations.times[-1])
    if cycle["ensemble"] is None:
        raise ValueError("the filter needs both state and parameters, to carry on from them")
    if scale is not None and columns.covariance is None:
        counts = (
            np.zeros(len(scale), bool) if columns.kinds is None else columns.kinds.errors == COUNTS
        )
        columns = replace(columns, std=np.where(counts, 1, scale))
        fields = kf.model.traits().fields
        groups = (
            np.full(len(scale), fields.max() + 1)
            if columns.indices is None
            else fields[columns.indices]
        )
        cycle["parts"]["error_scales"]["held"] = known_dispersion(groups[counts], scale[counts])
    cycle |= {
        "time": end,
        "cycles": len(observations),
        "interval": usual_interval(observations.times),
    }
    state["runner"]["start_time"], state["runner"]["warm_up"]["history"] = end, None
    del state["runner"]["reviews"]
    state["intake"] = {
        "clock": observations.clock,
        "columns": columns,
        "remembers": True,
        "inputs": dict(observations.inputs),
    }
    kf.__setstate__(state)
    if columns.indices is not None:
        seen = replace(columns, values=np.zeros(columns.width)).only(columns.indices >= 0)
        kf._runner.parts.forecast.constraints.read(seen)  # noqa: SLF001
