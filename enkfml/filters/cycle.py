"""The one cycle that every filter runs: forecast, model noise, inflation, analysis."""

from __future__ import annotations

import numpy as np

from enkfml._native.core import Engine, Ensemble, Ledger, Observed, finite_size
from enkfml._types import Floats, Indices
from enkfml.adaptation.forgetting import Forgetting
from enkfml.adaptation.inflation import FiniteSize, Hybrid
from enkfml.adaptation.noise import free_directions
from enkfml.adaptation.renewal import Renewal
from enkfml.analysis.observing import observe_predicted
from enkfml.analysis.sampling import Purpose, Streams, rotation
from enkfml.data.priors import PriorTable
from enkfml.data.reading import Reading
from enkfml.data.scales import OUTAGE, Scales
from enkfml.filters import error_estimate
from enkfml.filters.forecaster import Forecaster, Overflow
from enkfml.filters.monitor import Monitor
from enkfml.filters.prior import draw_parameters, draw_state
from enkfml.filters.run_state import Outcome, RunState
from enkfml.filters.settings import Settings
from enkfml.filters.window import Window
from enkfml.models.model import Model

#: Sampling error calls for inflation that gives back up to this much of the spread that analyses
#: remove, divided by the members that the parameters leave to the state.
SAMPLING_SHARE = 4.0
#: Deterministic updates slowly push single members far out. The adaptive scheme mixes the members
#: this often, which keeps the ensemble near normal.
MIXING_INTERVAL = 4
#: A model that overflows twice within this many cycles is past saving.
RESTART_GAP = 4
#: Outliers that are the majority for longer than this many cycles are believed.
MOST_REJECTIONS = 3
#: The least that the finite-size and hybrid schemes may multiply the covariance by.
LEAST_FACTOR = 0.9


class Cycle:
    """The numerical half of a filter. A variant supplies `_analyse`, or all of `_update`."""

    _local = False
    #: How many past times a smoother updates.
    _lag = 0

    def _set_up(self, model: Model, settings: Settings, workers: int) -> None:
        self._model, self._settings = model, settings
        self._engine, self._observed = Engine(workers), Observed(settings.members)
        self._streams = Streams(settings.seed)
        self._fields, self._redundancy = model.traits().fields, model.traits().redundancy
        bounds = settings.bounds()
        if bounds is not None and bounds.rows[-1] >= model.n_state:
            self._redundancy = None
        self._forecaster = Forecaster(
            self._engine,
            model,
            bounds,
            settings.global_rows,
            settings.noise,
            settings.noise_method,
            model.traits().program is not None and model.traits().step is None,
        )
        self._monitor = Monitor()
        self._finite_size = isinstance(settings.inflation, FiniteSize | Hybrid)
        self._mixing = None
        if settings.rotate is None and settings.inflation is None:
            self._mixing = rotation(self._streams.at(0, Purpose.ROTATION), settings.members)

    def _analyse(
        self, ensemble: Ensemble, reading: Reading, predicted: Floats | None, past: Window | None
    ) -> tuple[float, float, Window | None]:
        """Updates the ensemble from self._observed. Returns misfit, log-determinant and past."""
        raise NotImplementedError

    def _new_ledger(self) -> Ledger:
        settings, n = self._settings, self._model.n_state
        fixed = None
        if settings.inflation is not None:
            pair = settings.inflation if isinstance(settings.inflation, tuple) else (1.0, 1.0)
            fixed = np.repeat(pair, [n, settings.rows - n])
        share = min(0.5, SAMPLING_SHARE / max(2, settings.members - 1 - len(settings.global_rows)))
        layout = settings.rows, self._fields, settings.global_rows
        return Ledger(*layout, fixed, share, settings.estimates_noise, self._local)

    def _begin(self, time: float | None, scales: Scales | None) -> RunState:
        """A run at its prior. With no time, a default state waits for the first observations."""
        settings, model = self._settings, self._model
        ensemble = Ensemble(settings.rows, settings.members)
        rng = self._streams.at(0, Purpose.PRIOR)
        draw_parameters(self._engine, ensemble, model, settings.parameters, scales, rng)
        draw_state(self._engine, ensemble, settings.state, settings.global_rows, scales, None, rng)
        run = RunState(ensemble, ensemble.copy(), self._new_ledger(), time, scales=scales)
        if time is None and settings.state.default.any():
            run.pending = settings.state
        if settings.inflation is None:
            learned, placebo = np.split(settings.global_rows, [settings.n_global])
            local = np.arange(model.n_state, settings.rows, dtype=np.int32)
            local = np.setdiff1d(local, settings.global_rows)
            if settings.noise is not None:  # those that drift have their spread renewed by that
                local = local[settings.noise[local] == 0]
            run.forgetting = Forgetting.start(ensemble, learned, bool(placebo.size))
            run.renewal = Renewal.start(ensemble, local)
        if self._lag:
            run.window = Window.empty(ensemble)
        return run

    def _cycle(self, run: RunState, reading: Reading) -> Outcome | None:
        """Takes run to the reading's time. If this raises, run is as it was."""
        t1 = reading.time
        t0 = t1 if run.time is None else run.time
        estimates_errors, restarted = reading.std is None, False
        steps, counts = (run.step, run.stepped_interval), (run.rejected, run.rejections_in_a_row)
        errors, past = run.errors, run.window
        if past is not None and run.time is not None and run.cycle:
            past = past.pushed(t0, run.ensemble, self._lag)
        try:
            if estimates_errors:
                reading = error_estimate.with_errors(run, reading, self._fields, self._forecaster)
            if run.pending is not None:
                outcome, replaced, past = self._restart(run, run.pending, reading, past)
            else:
                if self._forecaster.chooses_step and t1 > t0:
                    self._forecaster.review_step(run, t0, t1)
                try:
                    outcome, replaced, past = self._update(run, run.ensemble, reading, t0, past)
                except Overflow:
                    if not self._can_restart(run, reading, t1 - t0):
                        raise
                    blank = PriorTable.parse("state", None, self._model.n_state, tuple)
                    outcome, replaced, past = self._restart(run, blank, reading, past)
                    run.restarted, restarted = run.cycle, True
        except BaseException:
            (run.step, run.stepped_interval), run.errors = steps, errors
            run.rejected, run.rejections_in_a_row = counts
            raise
        if outcome is not None:
            past = self._after_analysis(run, outcome, t1 - t0, past)
            if estimates_errors:
                error_estimate.learn(run, outcome, self._fields)

        run.ensemble, run.work, run.time, run.window = run.work, run.ensemble, t1, past
        run.cycle += 1
        if t1 > t0:
            usual = run.interval or t1 - t0
            gap = t1 - t0 if t1 - t0 < OUTAGE * usual else OUTAGE * usual
            run.interval = usual + (gap - usual) / (run.cycle if run.cycle < 20 else 20)
        # Last, because the user may have turned warnings into errors.
        if replaced:
            self._monitor.replaced(run, replaced)
        if restarted:
            self._monitor.restarted(run)
        if outcome is not None:
            self._monitor.watch(run, outcome)
        if estimates_errors and run.cycle in (64, 256, 1024) and self._settings.estimates_noise:
            for variable in np.flatnonzero(error_estimate.confounded(run, self._fields))[:1]:
                self._monitor.confounded(run, self._model.state_names[variable])
        return outcome

    def _update(
        self, run: RunState, source: Ensemble, reading: Reading, t0: float, past: Window | None
    ) -> tuple[Outcome | None, int, Window | None]:
        """Leaves the analysis in run.work. Also returns the members replaced, and the past."""
        work = run.work
        replaced, past = self._forecaster.advance(
            run, source, work, t0, reading.time, self._streams, past
        )
        if not reading.values.size:
            return None, replaced, past
        factor = self._finite_size_factor(run, reading) if self._finite_size else 1.0
        run.ledger.inflate(self._engine, work, factor)
        run.ledger.expect(self._engine, source, work)
        predicted = self._observe(work, reading)
        if self._settings.reject is not None:
            reading = self._screened(run, reading, self._observed.forecast)
            if not reading.values.size:
                return None, replaced, past
            predicted = self._observe(work, reading)
        forecast = self._observed.forecast
        misfit, log_determinant, past = self._analyse(work, reading, predicted, past)
        return Outcome(reading, forecast, misfit, log_determinant), replaced, past

    def _observe(self, ensemble: Ensemble, reading: Reading) -> Floats | None:
        """Fills self._observed. Returns the predictions, unless they are rows of the ensemble."""
        rows = reading.indices
        if rows is not None and reading.covariance is None and not self._forecaster.bounded_state:
            self._observed.observe(self._engine, ensemble, rows, reading.values, reading.std)
            return None
        predicted = reading.predict(
            self._forecaster.physical(ensemble).read(0, self._model.n_state)
        )
        observe_predicted(self._engine, self._observed, predicted, reading)
        return predicted

    def _finite_size_factor(self, run: RunState, reading: Reading) -> float:
        scheme, observed = self._settings.inflation, self._observed
        assert isinstance(scheme, FiniteSize | Hybrid)
        self._observe(run.work, reading)
        beta = run.beta
        if isinstance(scheme, Hybrid):
            spread = float(np.einsum("ij,ij", observed.anomalies, observed.anomalies))
            excess = float(observed.innovations @ observed.innovations) - len(reading.values)
            if spread > 0:
                beta += (excess / spread - beta) / (scheme.memory + 1)
        self._next_beta = beta
        beta = max(beta, 1e-3)  # a noisy estimate can be negative
        alpha = finite_size(self._engine, observed, beta, scheme.certainty)
        return float(max(LEAST_FACTOR, alpha * beta) ** 0.5)

    def _screened(self, run: RunState, reading: Reading, forecast: Floats) -> Reading:
        """Drops the outliers, unless so many persist that the filter is the one in the wrong."""
        assert reading.std is not None
        size = np.abs(reading.values - forecast[0]) / np.hypot(forecast[1], reading.std)
        outliers = size > self._settings.reject
        count = int(outliers.sum())
        run.rejections_in_a_row = run.rejections_in_a_row + 1 if 4 * count > len(size) else 0
        if not count or run.rejections_in_a_row > MOST_REJECTIONS:
            return reading
        run.rejected += count
        return reading.only(~outliers)

    def _can_restart(self, run: RunState, reading: Reading, interval: float) -> bool:
        """After an outage, or now and then for a model that is being learned from nothing."""
        outage = interval > OUTAGE * run.interval > 0
        cold = self._settings.parameters.default.any() and run.cycle > run.restarted + RESTART_GAP
        return (
            self._settings.inflation is None
            and bool(outage or cold)
            and run.scales is not None
            and reading.indices is not None
            and not self._forecaster.bounded_state
        )

    def _restart(
        self, run: RunState, prior: PriorTable, reading: Reading, past: Window | None
    ) -> tuple[Outcome | None, int, Window | None]:
        """Draws a new state at the reading's time, under the same parameters."""
        start, rng = run.ensemble.copy(), self._streams.at(run.cycle + 1, Purpose.PRIOR)
        kept = self._settings.global_rows
        rest = draw_state(self._engine, start, prior, kept, run.scales, reading, rng)
        assert rest is not None
        result = self._update(run, start, rest, reading.time, past and past.cut_off())
        if reading.values.size:
            run.pending = None
        return result

    def _after_analysis(
        self, run: RunState, outcome: Outcome, interval: float, past: Window | None
    ) -> Window | None:
        work, settings = run.work, self._settings
        if self._redundancy is not None:
            self._move_mean_forcing(work, *self._redundancy)
        run.ledger.learn(work, interval, outcome.surprise() if self._local else 1.0)
        if self._finite_size:
            run.beta = self._next_beta
        matrix = None if run.forgetting is None else run.forgetting.step(work, run.ledger.factor)
        turn = None if run.cycle % MIXING_INTERVAL else self._mixing
        if settings.rotate:
            turn = rotation(self._streams.at(run.cycle, Purpose.ROTATION), work.members)
        if turn is not None:
            matrix = turn if matrix is None else matrix @ turn
        if matrix is not None:
            work.multiply(self._engine, matrix)
            if past is not None:
                past = past.transformed(matrix)
        if run.renewal is not None and run.renewal.is_due():
            free = free_directions(self._engine, work, settings.global_rows, work.rows)
            run.renewal.renew(work, free, self._streams.at(run.cycle, Purpose.RENEWAL))
            work.update_moments(self._engine)
        return past

    def _move_mean_forcing(self, ensemble: Ensemble, constant: int, forcings: Indices) -> None:
        """The data cannot tell the two apart, so the constant takes it all. No tendency changes."""
        values = ensemble.values[self._model.n_state :]
        mean = values[forcings].mean(axis=0)
        values[forcings] -= mean
        values[constant] += mean
        ensemble.update_moments(self._engine)
