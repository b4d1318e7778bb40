"""The base class of the fixed-lag smoothers."""

from __future__ import annotations

import numpy as np

from enkfml import _checks
from enkfml.filters.filter import Filter
from enkfml.filters.recorder import make_result
from enkfml.results.result import Result

MAX_LAG = 100_000


def check_lag(lag: object) -> int:
    return _checks.integer("lag", lag, 1, MAX_LAG)


class Smoother(Filter):
    _base = True

    def smoothed(self) -> Result:
        """Returns the estimates at the last `lag` + 1 times, given every observation so far."""
        with self._lock:
            runner = self._runner
            present, past = runner.present(), runner.cycle.past
            times, moments = past.times, past.moments(past.lag, runner.parts.forecast.bounds)
            if runner.time is not None:
                times = np.append(times, runner.time)
                moments = np.concatenate([moments, present.moments[None]])
            cycles = np.arange(len(times), dtype=np.int32)
            return make_result(runner, self._report(), times, moments, cycles)
