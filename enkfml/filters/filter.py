"""`Filter`, the base class that holds the public interface of every filter."""

from __future__ import annotations

import inspect
import itertools
import operator as operators
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from os import PathLike
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._progress import counted, on_terminal
from enkfml._types import Floats
from enkfml.data.checked_batch import CheckedBatch, OperatorLike
from enkfml.data.clock import Clock
from enkfml.data.inputs import Input
from enkfml.data.observations import FullBatch, Observations
from enkfml.data.priors import PriorLike, PriorTable
from enkfml.errors import held_warnings
from enkfml.filters import saving
from enkfml.filters.assembly import Parts, Stage
from enkfml.filters.batch_validation import BatchValidator, peeked
from enkfml.filters.handed import checked_forecast
from enkfml.filters.prediction import EnsembleForecast, error_scale
from enkfml.filters.recorder import Recorder
from enkfml.filters.runner import Runner
from enkfml.filters.settings import FROM_MODEL, Options, Settings, Variant
from enkfml.models.external import handing
from enkfml.models.model import Model, as_model
from enkfml.results.result import Result

#: The package's kinds of filter by name. Defining one is all that it takes to be listed.
FILTERS: dict[str, type[Filter]] = {}
#: A filter's attributes that `__setstate__` builds again. Any others are a subclass's own.
_BUILT = "_settings", "_runner", "_validator", "_lock", "_keywords", "_may_grow"


def _start_time(time: Any, clock: Clock, prior: PriorTable) -> float | None:
    """Returns when a prior holds, or None for at the next observation."""
    if time is None:
        return 0.0 if (prior.latent_mean == FROM_MODEL).any() else None
    if (times := clock.numbers("time", time)).size != 1:
        raise ValueError(f"time must be one time, not {time}")
    return times.item()


def _until(stop: threading.Event, batches: Iterator[CheckedBatch]) -> Iterator[CheckedBatch]:
    last = None
    for batch in batches:
        if stop.is_set() and last is not None and batch.time != last:
            return
        last = batch.time
        yield batch


def _spell_out(kind: type[Filter]) -> None:
    """Lists the keywords that `**options` stands for in the signature, for `help` and editors."""
    signature = inspect.signature(kind.__init__)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    if len(own) < len(signature.parameters):
        only = inspect.Parameter.KEYWORD_ONLY
        shared = [inspect.Parameter(name, only, default=None) for name in Options.__annotations__]
        kind.__init__.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]


class Filter:
    """An ensemble Kalman filter on the state and, if the model has any, its parameters.

    Every keyword has a working default. Any number of threads may use one filter: forecasts run
    side by side, and calls that change it take turns.

    Args:
        model: The dynamics.
        members: The size of the ensemble. The default suits the model. It may grow at the first
            observations if they leave most of the variables out, unless `members` has been read
            by then.
        state: The prior: `Normal`, `LogNormal` or `Uniform`; a list with one for each variable;
            a dict by name, which may leave some out; or a `(members, n_state)` array. By
            default the state starts from the first observations.
        parameters: Likewise. By default the prior is centred on no dynamics at all, and sized
            from the first observations.
        inflation: By default adaptive. A number multiplies the forecast anomalies and gives
            the textbook filter; two numbers are for the state and the parameters. Or
            `FiniteSize()` or `Hybrid()`.
        model_noise: The standard deviation of additive noise per square root of time: one
            number, or one per variable. A matrix is its covariance per unit of time. "auto"
            estimates it, which is the default when the inflation is adaptive. "correlated"
            estimates noise that is smooth in space: see `CorrelatedNoise`.
        parameter_noise: Likewise for the parameters, so that they can drift.
        noise_method: "sqrt" adds the noise's covariance exactly, within the ensemble's span.
            "stochastic" draws it, and is the default for local filters.
        rotate: Mix the members by a random rotation after each analysis. By default
            adaptive inflation mixes them every few cycles, and other inflation never.
        reject: Drop observations this many standard deviations from their forecast. By default
            none are dropped, or for an `External` model those beyond 5; `np.inf` keeps all.
        time: When the prior holds; by default at the first observation.
        time_unit: The unit of model time. By default that of the first `Observations`, or for
            dates that come one at a time, "day".
        seed: For all random numbers. By default a new one, which the result reports.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=400, seed=0)
        >>> result = ek.ETKF(ek.Monomial(40), seed=0).run(twin.observations)
        >>> print(result.rmse(twin.truth, burn_in=300) < 0.3)
        True
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if cls.__module__ == f"{__package__}.{cls.__name__.lower()}" and "_base" not in vars(cls):
            FILTERS[cls.__name__] = cls
            _spell_out(cls)

    def __init__(self, model: Model | Any, **options: Unpack[Options]) -> None:
        self._construct(model, options, Variant(), {})

    def _construct(
        self, model: Model | Any, options: Options, variant: Variant, keywords: dict[str, Any]
    ) -> None:
        """Checks the options and builds the filter.

        `keywords` are the options that only this kind of filter takes.
        """
        self._settings = settings = Settings(as_model(model), options, variant)
        self._keywords, self._lock = keywords, threading.RLock()
        clock = Clock.suited_to(options.get("time"), settings.time_unit)
        parts = Parts(settings, _start_time(options.get("time"), clock, settings.state))
        if not variant.local:
            settings.warn_if_crowded()
        self._runner = Runner(parts, self._analysis(parts))
        self._validator = BatchValidator(self._runner, clock)
        self._may_grow = settings.may_grow
        #: Plain data that checkpoints keep for the caller.
        self.source: dict[str, Any] | None = None

    def _analysis(self, parts: Parts) -> Stage:
        """Returns the stage that updates the step's target from `parts.observer.observed`."""
        raise TypeError("Filter is a base class; use ETKF, LETKF or another of its kinds")

    @property
    def model(self) -> Model:
        return self._settings.model

    @property
    def members(self) -> int:
        """The size of the ensemble, which never changes once it has been read."""
        self._may_grow = False
        return self._settings.members

    def _fit_size_to(self, first: FullBatch) -> None:
        """Settles the default size of the ensemble, by the first observations."""
        seen = np.count_nonzero(~np.isnan(_checks.floats("values", first.values)))
        members = self._settings.members_for(int(seen))
        if members != self._settings.members:
            state, lock = self.__getstate__(), self._lock
            state["options"]["members"] = members
            state["runner"]["reviews"] = None  # the first half-width follows the members
            self.__setstate__(state)
            self._lock = lock
        self._may_grow = False

    def _batches(self, observations: Any) -> Iterator[CheckedBatch]:
        if self._may_grow:
            first, observations = peeked(observations)
            if first is not None:
                self._fit_size_to(first)
        return self._validator.batches(observations)

    @property
    def time(self) -> float | None:
        """The model time of the ensemble; None if it is to hold at the next observation."""
        with self._lock:
            return self._runner.time

    @property
    def clock(self) -> Clock:
        return self._validator.clock

    def clock_for(self, theirs: Clock) -> Clock:
        """Returns the clock that the filter would have after observations on the clock `theirs`."""
        return self._validator.clock_for(theirs)

    @property
    def cycles(self) -> int:
        """The number of cycles that have been run."""
        return self._runner.cycle.cycles

    @property
    def interval(self) -> float:
        """A running mean of the time between observations; 0 until there have been two."""
        return self._runner.cycle.interval

    @property
    def state(self) -> Floats:
        """A copy of the `(members, n_state)` ensemble."""
        with self._lock:
            return self._runner.present().read(0, self.model.n_state)

    @property
    def parameters(self) -> Floats:
        """A copy of the `(members, n_parameters)` ensemble."""
        with self._lock:
            return self._runner.parameters()

    def assimilate(
        self,
        time: Any,
        values: ArrayLike,
        std: ArrayLike | None = None,
        operator: OperatorLike | None = None,
        locations: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        errors: str | Sequence[str] | None = None,
        limits: tuple[Any, Any] | None = None,
        window: str | Sequence[str | None] | None = None,
        inputs: Mapping[str, Input] | None = None,
        *,
        forecast: ArrayLike | None = None,
    ) -> None:
        """Advances to `time` and takes in the observations made then.

        Args:
            time: A number, or a date. It must not be before the filter's time, except within a
                smoother's lag. Several times, with a row of values for each, make one analysis
                at the last, in which each row is compared with the forecast for its own time.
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
            errors, limits, window: As for `Observations`.
            inputs: The model's inputs by name. Each continues what was given before.
            forecast: For an `External` model, the `(members, n_state)` states at `time` that the
                host has made from `state`. The first, if no time has passed, replaces the prior.
        """
        where, kinds = (operator, locations, covariance, names), (errors, limits, window)
        with self._lock:
            batch = FullBatch(time, values, std, *where, *kinds, inputs)
            if self._may_grow:
                self._fit_size_to(batch)
            if forecast is None:
                self._runner.take(self._validator.checked([batch]))
                return
            with handing(checked_forecast(self._settings, forecast, time)):
                self._runner.take(self._validator.checked([batch]))

    def run(
        self,
        observations: Observations | Iterable[Any],
        *,
        every: int = 1,
        progress: bool = False,
        stop: threading.Event | None = None,
    ) -> Result:
        """Assimilates a series, exactly as `assimilate` would, and records the estimates.

        An exception that interrupts it carries what had been recorded as its `result`.

        Args:
            observations: An `Observations`, or any iterable of `assimilate`'s arguments, as
                tuples or dicts.
            every: Record only one cycle in this many, and the last.
            progress: Show a progress bar, on a terminal or in a notebook.
            stop: Once this is set, the run ends before the next time.
        """
        every, expected = _checks.integer("every", every, 1), operators.length_hint(observations)
        if stop is not None and not hasattr(stop, "is_set"):
            raise TypeError(f"stop must be a threading.Event, not {stop!r}")
        with self._lock:
            batches = self._batches(observations)
            if progress and on_terminal():
                batches = counted(batches, expected, "cycle")
            batches = batches if stop is None else _until(stop, batches)
            return self._record(batches, observations, Recorder(self._runner, every, expected))

    def stream(
        self, observations: Observations | Iterable[Any], cycles: int = 1000
    ) -> Iterator[Result]:
        """Assimilates a series as `run` does, but yields a result for each stretch of `cycles`.

        Memory thus stays bounded. A smoother's last `lag` rows in a stretch have seen only that
        stretch's observations.
        """
        _checks.integer("cycles", cycles, 1)
        with self._lock:
            batches = self._batches(observations)

        def stretch() -> Result:
            with self._lock:
                some = itertools.islice(batches, cycles)
                return self._record(some, observations, Recorder(self._runner, 1, 0))

        return itertools.takewhile(lambda part: len(part.times), iter(stretch, None))

    def _record(
        self, batches: Iterator[CheckedBatch], observations: Any, recorder: Recorder
    ) -> Result:
        # Only the columns of a series are sure to see the same variables throughout.
        columns = self._validator.columns if isinstance(observations, Observations) else None
        try:
            self._runner.take(batches, recorder)
        except (Exception, KeyboardInterrupt) as error:
            error.result = recorder.result(self._report(), columns)  # type: ignore[union-attr]
            raise
        return recorder.result(self._report(), columns)

    def _report(self) -> dict[str, Any]:
        settings = self._settings
        kind, inflation = type(self).__name__, settings.inflation or "adaptive"
        shared = {"members": settings.members, "seed": settings.seed, "inflation": inflation}
        return {"filter": kind, **shared, **self._keywords}

    def forecast(self, times: Any, inputs: Mapping[str, Input] | None = None) -> Floats:
        """Returns the `(times, members, n_state)` ensemble at later times, with model noise.

        The filter stays as it was. `inputs` continue the model's inputs, for this forecast only.
        """
        with self._lock:
            forecast = EnsembleForecast(self._runner, times, self._validator.with_inputs(inputs))
        return forecast.states()

    def predict(self, times: Any, inputs: Mapping[str, Input] | None = None) -> Floats:
        """Returns the `(times, members, columns)` values that would be measured, now or later.

        The columns are those of the latest observations, and each value has a draw of their error.
        A mean or sum is over the interval since the time before, and NaN at the present.
        """
        with self._lock:
            columns = self._validator.columns
            if columns is None or (columns.indices is None and columns.operator is None):
                raise ValueError(
                    "predict needs to know what is measured, so assimilate some observations "
                    "first; forecast gives the state itself"
                )
            forecast = EnsembleForecast(self._runner, times, self._validator.with_inputs(inputs))
            scale = error_scale(self._runner, columns)
        return forecast.measurements(columns, scale)

    def reset(self, state: PriorLike | None = None, time: Any = None) -> None:
        """Starts a new series from the same system, keeping the parameters but not the inputs.

        Args:
            state: The new prior; by default the one that the filter was made with.
            time: When it holds, which may be earlier than now; by default at the next observation.
        """
        model, first = self.model, self._settings.state
        prior = PriorTable.parse(
            "state", first if state is None else state, model.n_state, lambda: model.state_names
        )
        with self._lock:
            self._runner.started()
            if prior.members is not None and len(prior.members) != self.members:
                raise ValueError(f"state has {len(prior.members)} members, not {self.members}")
            if not np.array_equal(prior.bounds, first.bounds):
                raise ValueError("state must have the same bounds as the filter's first prior")
            if prior.default.any() and self._runner.cycle.scales is None:
                raise ValueError("state must cover every variable, as the filter's first prior did")
            self._runner.reset(prior, _start_time(time, self.clock, prior))
            self._validator.forget_inputs()

    def save(self, path: str | PathLike[str]) -> None:
        """Writes a checkpoint, from which `enkfml.load` carries on bit for bit.

        Your own subclass of a filter loads as the class that it extends.
        """
        with self._lock:
            state, started = self.__getstate__(), self._runner.cycle.time is not None
            probe = (self.time, self.state[:2], self.parameters[:2]) if started else None
        saving.save(state, probe, path)

    def __getstate__(self) -> dict[str, Any]:
        """Returns the filter's whole state, which checkpoints, copies and pickles all use."""
        with self._lock:
            undecided = {"members": None} if self._may_grow else {}
            return {
                "filter": next(c.__name__ for c in type(self).__mro__ if c in FILTERS.values()),
                "model": self.model,
                "options": self._settings.options() | self._keywords | undecided,
                "runner": self._runner.state(),
                "intake": self._validator.state(),
                "attributes": {k: v for k, v in vars(self).items() if k not in _BUILT},
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        with held_warnings():  # they were given when the filter was made
            FILTERS[state["filter"]].__init__(self, state["model"], **state["options"])
        self._runner.restore(state["runner"])
        self._validator.restore(state["intake"])
        vars(self).update(state["attributes"])

    def __repr__(self) -> str:
        when = "not started" if self.time is None else f"at time {self.clock.show(self.time)}"
        return (
            f"<{type(self).__name__} of {self.model!r}, {self._settings.members} members, {when}>"
        )
