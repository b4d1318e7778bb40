"""What users see of every filter."""

from __future__ import annotations

import itertools
import operator as operators
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Ensemble
from enkfml._types import Floats
from enkfml.analysis.sampling import Purpose, Streams
from enkfml.data.clock import Clock, Instant
from enkfml.data.observations import Batch, Observations
from enkfml.data.priors import PriorLike, PriorTable
from enkfml.data.reading import OperatorLike, Reading
from enkfml.errors import DivergenceError, warn
from enkfml.filters import feed
from enkfml.filters.forecaster import Overflow
from enkfml.filters.prior import draw_state
from enkfml.filters.recorder import Recorder
from enkfml.filters.run_state import Outcome, RunState
from enkfml.filters.settings import Options, Settings
from enkfml.filters.start import Start
from enkfml.models.matching import layout_of
from enkfml.models.model import Model, as_model
from enkfml.results.result import Result

ADVICE = "Try a narrower prior, a smaller step, more members or more frequent observations"


class Filter(Start):
    """An ensemble Kalman filter on the state and, if the model has any, its parameters.

    Every keyword has a working default.

    Args:
        model: The dynamics.
        members: The size of the ensemble.
        state: The prior: `Normal`, `LogNormal` or `Uniform`; a list with one for each variable;
            a dict by name, which may leave some out; or a `(members, n_state)` array. By
            default the state starts from the first observations.
        parameters: Likewise. By default the prior is centred on no dynamics at all, and sized
            from the first observations.
        inflation: By default adaptive. A number multiplies the forecast anomalies and gives
            the textbook filter; two numbers are for the state and the parameters. Or
            `FiniteSize()` or `Hybrid()`.
        model_noise: The standard deviation of additive noise per square root of time: one
            number, or one per variable. "auto" estimates it, which is the default when the
            inflation is adaptive.
        parameter_noise: Likewise for the parameters, so that they can drift.
        noise_method: "sqrt" adds the noise's covariance exactly, within the ensemble's span.
            "stochastic" draws it, and is the default for local filters.
        rotate: Mix the members by a random rotation after each analysis. By default
            adaptive inflation mixes them every few cycles, and other inflation never.
        reject: Drop observations this many standard deviations from their forecast.
        time: When the prior holds; by default at the first observation.
        time_unit: The unit of model time. By default that of the first `Observations`, or for
            dates that come one at a time, "day".
        seed: For all random numbers. By default a new one, which the result reports.
    """

    def __init__(self, model: Model | Any, **options: Unpack[Options]) -> None:
        if type(self) is Filter:
            raise TypeError("Filter is a base class; use ETKF, LETKF or another of its kinds")
        self._construct(model, options, workers=1)

    def _construct(self, model: Model | Any, options: Options, workers: int) -> None:
        checked = as_model(model)
        settings = Settings.check(checked, options, self._local)
        self._set_up(checked, settings, workers)
        self._prepare_analysis()
        time = options.get("time")
        self.clock = Clock.suited_to(time, settings.time_unit)
        self._start_time = None if time is None else float(self.clock.numbers("time", time))
        self._run, self._history = None, []
        #: What the command line keeps about the file that was read.
        self.source: dict[str, Any] | None = None
        if not (settings.state.default.any() or settings.parameters.default.any()):
            self._run = self._begin(self._start_time, None)

    def _prepare_analysis(self) -> None:
        """Checks and allocates what the variant needs."""

    def _variant_options(self) -> dict[str, Any]:
        """The keywords that only this variant takes."""
        return {}

    @property
    def clock(self) -> Clock:
        return self._monitor.clock

    @clock.setter
    def clock(self, clock: Clock) -> None:
        self._monitor.clock = clock

    @property
    def model(self) -> Model:
        return self._model

    @property
    def members(self) -> int:
        return self._settings.members

    @property
    def time(self) -> float | None:
        """The model time of the ensemble; None if it is to hold at the next observation."""
        return self._start_time if self._run is None else self._run.time

    @property
    def state(self) -> Floats:
        """A copy of the `(members, n_state)` ensemble."""
        return self._present().read(0, self._model.n_state)

    @property
    def parameters(self) -> Floats:
        """A copy of the `(members, n_parameters)` ensemble."""
        n = self._model.n_state
        return self._present().read(n, n + self._model.n_parameters)

    def _started(self) -> RunState:
        if self._run is None:
            raise ValueError(
                "there is no ensemble yet: a default prior needs observations. Assimilate some "
                "first, or give both state and parameters"
            )
        return self._run

    def _present(self) -> Ensemble:
        return self._forecaster.physical(self._started().ensemble)

    def assimilate(
        self,
        time: Any,
        values: ArrayLike,
        std: ArrayLike | None = None,
        operator: OperatorLike | None = None,
        locations: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        """Advances to `time` and takes in the observations made then.

        Args:
            time: A number, or a date. It must not be before the filter's time.
            values: The observations. NaN means missing; with none, this is only a forecast.
            std: Their errors' standard deviations: one number, or one each. If it and
                `covariance` are left out, they are estimated.
            operator: Indices of state variables, a dense or sparse matrix, or a function of the
                `(members, n_state)` ensemble. By default, the state variables at
                `locations`, or those that `names` lists, or else all of them in order.
            locations: Where the observations are. A local filter needs them unless the
                operator picks out single variables.
            covariance: Of the errors, in place of `std`.
            names: Of the values.
        """
        self._step(self._read(Batch(time, values, std, operator, locations, covariance, names)))

    def _read(self, batch: Batch) -> Reading:
        time, clock = batch.time, self.clock
        if isinstance(time, Instant):
            clock = self._clock_for(time.clock)
            time = float(clock.convert(np.array(float(time)), time.clock))
        elif type(time) is not float:
            if self.time is None and not clock.dated:
                clock = Clock.suited_to(time, clock.unit)
            time = _checks.number("time", clock.numbers("time", time))
        reading = feed.from_batch(self._model, time, batch)
        self._set_clock(clock)
        return reading

    def _clock_for(self, theirs: Clock) -> Clock:
        """The clock to use with observations on theirs. The unit is open until the first cycle."""
        ours = self.clock
        if self.time is not None and theirs.dated != ours.dated:
            kinds = ("dates", "numbers") if theirs.dated else ("numbers", "dates")
            raise ValueError("observations has {} as times, but the filter has {}".format(*kinds))
        settled = self._settings.time_unit or (self._run is not None and self._run.cycle)
        if not settled or ours.unit is None:
            return theirs
        if not theirs.dated and theirs.unit not in (None, ours.unit):
            raise ValueError(
                f"observations has the time_unit {theirs.unit!r}, but the filter has {ours.unit!r}"
            )
        return Clock(ours.unit, theirs.dated)

    def _set_clock(self, clock: Clock) -> None:
        if clock is self.clock or clock == self.clock:
            return
        if self._start_time is not None:
            self._start_time = float(clock.convert(np.array(self._start_time), self.clock))
        if self._run is not None and self._run.time is not None:
            self._run.time = float(clock.convert(np.array(self._run.time), self.clock))
        self.clock = clock

    def _step(self, reading: Reading) -> Outcome | None:
        run = self._run
        now = self._start_time if run is None else run.time
        if now is not None and reading.time < now:
            if now - reading.time > 4 * np.spacing(abs(now)):
                raise ValueError(
                    f"time {self.clock.show(reading.time)} is before the filter's time "
                    f"{self.clock.show(now)}; reset() starts a new series"
                )
            reading.time = now
        try:
            if self._history is None and run is not None:
                return self._cycle(run, reading)
            return self._warm_up(reading)
        except DivergenceError as cause:
            error = DivergenceError(f"at time {self.clock.show(reading.time)}, {cause}. {ADVICE}")
            error.time = reading.time
            raise error from None

    def run(
        self, observations: Observations | Iterable[Any], *, every: int = 1, progress: bool = False
    ) -> Result:
        """Assimilates a series, exactly as `assimilate` would, and records the estimates.

        An exception that interrupts it carries what had been recorded as its `result`.

        Args:
            observations: An `Observations`, or any iterable of `assimilate`'s arguments, as
                tuples or dicts.
            every: Record only one cycle in this many, and the last.
            progress: Show a progress bar.
        """
        every = _checks.integer("every", every, 1)
        readings, seen = self._readings(observations)
        expected = operators.length_hint(observations)
        if progress:
            from tqdm import tqdm

            readings = iter(tqdm(readings, total=expected or None, unit="cycle", leave=False))
        return self._record(readings, seen, every, expected)

    def stream(
        self, observations: Observations | Iterable[Any], cycles: int = 1000
    ) -> Iterator[Result]:
        """Like `run`, but yields a result for each stretch of `cycles`, so memory stays bounded.

        A smoother's last `lag` rows in a stretch have seen only that stretch's observations.
        """
        _checks.integer("cycles", cycles, 1)
        readings, seen = self._readings(observations)

        def results() -> Iterator[Result]:
            while len((part := self._record(itertools.islice(readings, cycles), seen, 1, 0)).times):
                yield part

        return results()

    def _readings(self, observations: Any) -> tuple[Iterator[Reading], Any]:
        """The readings, and the variable that each of their columns sees if that is known."""
        if not isinstance(observations, Observations):
            return map(self._read, feed.as_batches(observations)), None
        clock = self._clock_for(observations.clock)
        layout = layout_of(self._model, observations)
        times = clock.convert(observations.times, observations.clock)
        self._set_clock(clock)
        return feed.from_series(layout, times, observations), layout.indices

    def _record(self, readings: Iterator[Reading], seen: Any, every: int, expected: int) -> Result:
        bounded = self._forecaster.bounds is not None
        recorder = Recorder(self._settings.rows, expected // every + (every > 1))
        cycle, outcome = -1, None

        def add() -> None:
            assert self._run is not None
            assert self._run.time is not None
            present = self._present() if bounded else self._run.ensemble
            recorder.add(cycle, self._run.time, present.moments, outcome)

        def result() -> Result:
            if cycle % every and cycle > 0:
                add()
            if self._lag and cycle >= 0:
                self._record_past(recorder, cycle, every, self._lag)
            return self._result(recorder, seen)

        try:
            for reading in readings:
                outcome = self._step(reading)
                cycle += 1
                if reading.width > recorder.width:
                    recorder.width = reading.width
                if not cycle % every:
                    add()
                if self._lag:
                    self._record_past(recorder, cycle, every, 1)
        except (Exception, KeyboardInterrupt) as error:
            error.result = result()  # type: ignore[union-attr]
            raise
        return result()

    def _past_moments(self, count: int) -> Floats:
        """`(count, 2, rows)` for the oldest times of a smoother's window."""
        past, bounds = self._started().window, self._forecaster.bounds
        assert past is not None
        return past.moments(count, bounds)

    def _record_past(self, recorder: Recorder, cycle: int, every: int, count: int) -> None:
        past = self._started().window
        assert past is not None
        for earlier, moments in enumerate(self._past_moments(count), cycle - len(past.times)):
            if earlier >= 0 and not earlier % every:
                recorder.smoothed[earlier] = moments

    def _result(self, recorder: Recorder, seen: Any) -> Result:
        run = self._run
        scales, centred = run.scales if run else None, self._model.traits().centred
        return recorder.result(
            self._model,
            replaced=run.replaced if run else 0,
            rejected=run.rejected if run else 0,
            notes=tuple(run.notes.values()) if run else (),
            settings=self._report(),
            clock=self.clock,
            seen_by=seen,
            centred=scales and centred and centred(scales, lambda: self.parameters),
        )

    def _report(self) -> dict[str, Any]:
        settings, run, n = self._settings, self._run, self._model.n_state
        report = {
            "filter": type(self).__name__,
            "members": settings.members,
            "seed": settings.seed,
            "inflation": settings.inflation or "adaptive",
            **self._variant_options(),
        }
        if run is None:
            return report
        noise = self._forecaster.noise_over(run, 1.0)
        report["step"] = run.step or getattr(self._model, "step", None)
        report["model_noise"] = np.zeros(n) if noise is None else noise[:n]
        if run.errors is not None:
            estimated = np.where(run.errors[2] > 0, run.errors[0], np.nan)
            report["observation_std"] = estimated[-1 if run.errors[2, -1] else self._fields]
        if run.scales is not None:
            report |= {name: getattr(run.scales, name) for name in ("centre", "spread", "speed")}
        return report

    def forecast(self, times: Any) -> Floats:
        """The `(times, members, n_state)` ensemble at later times, with model noise.

        The filter stays as it was.
        """
        run, forecaster = self._started(), self._forecaster
        ends = np.atleast_1d(self.clock.numbers("times", times))
        now = float(ends[0]) if run.time is None and ends.size else run.time or 0.0
        if ends.ndim != 1 or (np.diff(ends, prepend=now - 4 * np.spacing(abs(now))) < 0).any():
            raise ValueError(f"times must be a list in order, from {self.clock.show(now)} on")
        ahead, copy = run.ensemble.copy(), replace(run)
        streams, replaced = Streams(self._settings.seed, run.cycle), 0
        result = np.empty((len(ends), self.members, self._model.n_state))
        for copy.cycle, end in enumerate(np.maximum(ends, now).tolist()):
            if forecaster.chooses_step and not copy.step and end > now:
                forecaster.review_step(copy, now, end)
            try:
                lost = forecaster.advance(copy, ahead.copy(), ahead, now, end, streams)[0]
            except Overflow as cause:
                raise DivergenceError(
                    f"in the forecast to time {self.clock.show(end)}, {cause}: the model is not "
                    "stable that far ahead"
                ) from None
            if lost and not replaced:
                warn(
                    f"members overflowed in the forecast to time {self.clock.show(end)} and were "
                    "replaced, so from there on its spread is too narrow"
                )
            replaced += lost
            result[copy.cycle], now = forecaster.physical(ahead).read(0, result.shape[2]), end
        return result

    def reset(self, state: PriorLike | None = None, time: Any = None) -> None:
        """Starts a new series from the same system: the parameters carry on.

        Args:
            state: The new prior; by default the one that the filter was made with.
            time: When it holds, which may be earlier than now; by default at the next observation.
        """
        run, model, settings = self._started(), self._model, self._settings
        prior = settings.state
        if state is not None:
            prior = PriorTable.parse("state", state, model.n_state, lambda: model.state_names)
        if prior.members is not None and len(prior.members) != self.members:
            raise ValueError(f"state has {len(prior.members)} members, not {self.members}")
        if not np.array_equal(prior.table[2:], settings.state.table[2:]):
            raise ValueError("state must have the same bounds as the filter's first prior")
        if prior.default.any() and run.scales is None:
            raise ValueError("state must cover every variable, as the filter's first prior did")
        start = None if time is None else float(self.clock.numbers("time", time))
        rng = self._streams.at(run.cycle + 1, Purpose.PRIOR)
        draw_state(self._engine, run.ensemble, prior, settings.global_rows, run.scales, None, rng)
        run.time, run.pending = start, prior if start is None and prior.default.any() else None
        run.window = run.window and run.window.empty(run.ensemble)
        self._history = None

    def save(self, path: str | PathLike[str]) -> None:
        """Writes a checkpoint, from which `enkfml.load` carries on bit for bit.

        Your own subclass of a filter loads as the class that it extends.
        """
        from enkfml.io.checkpoint import save

        save(self, path)

    def __repr__(self) -> str:
        when = "not started" if self.time is None else f"at time {self.clock.show(self.time)}"
        return f"<{type(self).__name__} of {self._model!r}, {self.members} members, {when}>"
