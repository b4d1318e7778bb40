"""Warm start: lets a filter carry on from a record that it has not assimilated itself."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.adaptation.error_scales import known_dispersion
from enkfml.data.error_kinds import COUNTS, Kinds
from enkfml.data.observations import Observations
from enkfml.data.scales import usual_interval
from enkfml.filters.filter import Filter
from enkfml.filters.series import columns_of


def carry_on(kf: Filter, observations: Observations, scale: Floats | None = None) -> None:
    """Takes a new filter's first ensemble to be the analysis at the end of these observations.

    The filter remembers their columns, operator, errors, inputs and clock. `scale` has the size of
    each column's error, as in data/likelihood.py, in place of the observations' own std.
    """
    runner, validator = kf._runner, kf._validator  # noqa: SLF001
    parts, cycle, columns = runner.parts, runner.cycle, columns_of(kf.model, observations)
    if cycle.ensemble is None:
        raise ValueError("the filter needs both state and parameters, to carry on from them")
    if scale is not None and columns.covariance is None:
        counts = (columns.kinds or Kinds.plain(len(scale))).errors == COUNTS
        columns.std, groups = np.where(counts, 1, scale), parts.errors.groups(columns)
        parts.observer.scales.held = known_dispersion(groups[counts], scale[counts])
    cycle.time = parts.start_time = float(observations.times[-1])
    cycle.cycles, cycle.interval = len(observations), usual_interval(observations.times)
    runner.forget()
    parts.monitor.clock, validator.columns, validator.remembers = observations.clock, columns, True
    parts.forecast.use(dict(observations.inputs))
    if columns.indices is not None:
        seen = replace(columns, values=np.zeros(columns.width)).only(columns.indices >= 0)
        parts.forecast.constraints.read(seen)
