"""What the fixed-lag smoothers add to a filter."""

from __future__ import annotations

from typing import Any

from enkfml import _checks
from enkfml.filters.filter import Filter
from enkfml.filters.recorder import Recorder
from enkfml.results.result import Result

MAX_LAG = 100_000


class Smoother(Filter):
    def _set_lag(self, lag: int) -> None:
        self._lag = _checks.integer("lag", lag, 1, MAX_LAG)

    def _variant_options(self) -> dict[str, Any]:
        return {**super()._variant_options(), "lag": self._lag}

    def smoothed(self) -> Result:
        """The estimates at the last `lag` + 1 times, given every observation so far."""
        run = self._started()
        assert run.window is not None
        recorder = Recorder(run.ensemble.rows, self._lag + 1)
        past = zip(run.window.times.tolist(), self._past_moments(self._lag), strict=True)
        now = [] if run.time is None else [(run.time, self._present().moments)]
        for row, (time, moments) in enumerate([*past, *now]):
            recorder.add(row, time, moments, None)
        smoothed = self._result(recorder, None).smoothed
        assert smoothed is not None
        return smoothed
