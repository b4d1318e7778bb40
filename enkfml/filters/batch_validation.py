"""Turns what the user passes as observations into checked batches on the filter's clock."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.checked_batch import CheckedBatch, check_operator, checked_batch, stacked
from enkfml.data.clock import Clock, Instant
from enkfml.data.error_kinds import check_kinds
from enkfml.data.inputs import Input, check_inputs, warn_outside
from enkfml.data.observations import FullBatch, Observations
from enkfml.errors import warn
from enkfml.filters.fast_path import NUMBERS, FastPath
from enkfml.filters.runner import Runner
from enkfml.filters.series import columns_of, cut_up
from enkfml.filters.settings import Settings
from enkfml.models.matching import implied_operator, located


def _as_batches(observations: Any) -> Iterator[FullBatch]:
    expected = "observations must be an Observations, or an iterable of (time, values, std, ...)"
    if not isinstance(observations, Iterable) or hasattr(observations, "shape"):
        raise TypeError(f"{expected}, not {type(observations).__name__}")
    for item in observations:
        try:
            by_name = not isinstance(item, tuple) and isinstance(item, Mapping)
            batch = FullBatch(**item) if by_name else FullBatch(*item)
        except TypeError:
            raise TypeError(f"{expected}; one item is {item!r}") from None
        yield batch


def peeked(observations: Any) -> tuple[FullBatch | None, Any]:
    """Returns the first batch, if there is one, and the observations with it still in them."""
    if isinstance(observations, Observations):
        return next(_as_batches(observations[:1]), None), observations
    first = next(batches := _as_batches(observations), None)
    return first, itertools.chain([] if first is None else [first], batches)


def _check_for_filter(settings: Settings, observations: Observations) -> None:
    """Refuses, or warns of, features of a series that only `fit` supports."""
    std, values = observations.std, observations.values
    if std is not None and np.isnan(std[:1]).any() and (np.isnan(std) & ~np.isnan(values)).any():
        raise ValueError(
            "a filter needs std for all of the columns or for none; fit takes a mixture"
        )
    names = settings.model.parameter_names if observations.constants else ()
    varying = itertools.compress(names, settings.parameters.latent_std)
    if learned := [name for name in varying if name in observations.constants]:
        warn(
            f"a filter learns {_checks.listing(learned)} whatever the series' constants say; to "
            "hold them, give it model.fix(constants)"
        )


class BatchValidator:
    def __init__(self, runner: Runner, clock: Clock) -> None:
        self._runner, self._settings = runner, runner.parts.settings
        self._monitor, self._forecast = runner.parts.monitor, runner.parts.forecast
        self._monitor.clock = clock
        #: All the columns of the latest observations, with their errors and no values.
        self.columns: CheckedBatch | None = None
        #: Whether later values are of those columns too, unless they say otherwise.
        self.remembers = False
        self._last_inputs: object = None
        self._fast_path = FastPath(self._settings.model)

    @property
    def clock(self) -> Clock:
        return self._monitor.clock

    def state(self) -> dict[str, Any]:
        own = {"clock": self.clock, "columns": self.columns, "remembers": self.remembers}
        return own | {"inputs": dict(self._forecast.inputs)}

    def restore(self, state: dict[str, Any]) -> None:
        self._monitor.clock = state["clock"]
        self.columns, self.remembers = state["columns"], state["remembers"]
        self._forecast.use(state["inputs"])

    def clock_for(self, theirs: Clock) -> Clock:
        """Returns the clock to use with observations that are on the clock `theirs`.

        Unless the user gave a time unit, it may change until the first cycle.
        """
        ours = self.clock
        if self._runner.time is not None and theirs.dated != ours.dated:
            kinds = ("dates", "numbers") if theirs.dated else ("numbers", "dates")
            raise ValueError("observations has {} as times, but the filter has {}".format(*kinds))
        if self._runner.time is not None and theirs.dated:
            ours.check_calendar("observations", theirs.calendar)
        if not (self._settings.time_unit or self._runner.cycle.cycles) or ours.unit is None:
            return theirs
        if not theirs.dated and theirs.unit not in (None, ours.unit):
            raise ValueError(
                f"observations has the time_unit {theirs.unit!r}, but the filter has {ours.unit!r}"
            )
        return replace(theirs, unit=ours.unit)

    def _set_clock(self, clock: Clock) -> None:
        ours, runner = self.clock, self._runner
        if clock is ours or clock == ours:
            return
        if (start := runner.parts.start_time) is not None:
            runner.parts.start_time = float(clock.convert(np.array(start), ours))
        if runner.cycle.time is not None:
            runner.cycle.time = float(clock.convert(np.array(runner.cycle.time), ours))
        self._monitor.clock = clock

    def with_inputs(
        self, given: object, theirs: Clock | None = None, late: bool = False
    ) -> dict[str, Input]:
        """Returns the inputs so far, continued by those `given`.

        Inputs that are `late` are spliced in instead. Those that the model does not use are left
        out.
        """
        inputs, clock = dict(self._forecast.inputs), self.clock
        for name, later in check_inputs(given, theirs or clock).items():
            if name not in self._settings.traits.inputs:
                continue
            if theirs is not None and theirs != clock:
                later = Input(clock.convert(later.times, theirs), later.values, later.between)
            if name in inputs:
                earlier = inputs[name].since(self._runner.oldest_time_needed())
                later = earlier.spliced(later) if late else earlier.joined(later)
            inputs[name] = later
        return inputs

    def _take_inputs(self, given: object, theirs: Clock | None, start: float, end: float) -> None:
        if not self._settings.traits.inputs:
            return
        # The batches of one series all carry the same inputs.
        same = isinstance(given, Mapping) and given == self._last_inputs
        if given and not same:
            late = self._runner.time is not None and end < self._runner.time
            self._forecast.use(self.with_inputs(given, theirs, late))
            plain = isinstance(given, Mapping) and all(isinstance(i, Input) for i in given.values())
            self._last_inputs = dict(given) if isinstance(given, Mapping) and plain else None
        start = start if self._runner.time is None else self._runner.time
        if end > start:
            warn_outside(self._forecast.inputs, start, end, self.clock, forecast=False)

    def forget_inputs(self) -> None:
        self._last_inputs = None
        self._forecast.use({})

    def _remembered(self, width: int, operator: Any) -> CheckedBatch | None:
        """Returns the remembered columns, with their errors, if the new values are of those."""
        known = self.columns
        if not (self.remembers and known is not None and known.width == width):
            return None
        by_index = known.indices is not None and isinstance(operator, np.ndarray)
        return known if not by_index or np.array_equal(operator, known.indices) else None  # type: ignore[arg-type]

    def batches(self, observations: Any) -> Iterator[CheckedBatch]:
        """Returns an iterator of checked batches.

        An `Observations` is checked at once, and other batches as they come.
        """
        if not isinstance(observations, Observations):
            return self.checked(_as_batches(observations))
        clock = self.clock_for(observations.clock)
        _check_for_filter(self._settings, observations)
        unlabelled = observations.names is observations.operator is observations.locations is None
        known = self._remembered(observations.values.shape[1], None) if unlabelled else None
        if known is not None and known.indices is not None:
            observations = copy.copy(observations)
            observations.operator = known.indices
        layout = columns_of(self._settings.model, observations)
        if (known := self._remembered(layout.width, layout.indices)) is not None:
            layout = replace(layout, kinds=layout.kinds or known.kinds)
            if layout.std is None:
                layout.std, layout.covariance = known.std, known.covariance
        times = clock.convert(observations.times, observations.clock)
        self._set_clock(clock)
        if len(times):
            self._take_inputs(observations.inputs, observations.clock, times[0], times[-1])
            self.columns = layout
        return cut_up(layout, times, observations)

    def checked(self, batches: Iterable[FullBatch]) -> Iterator[CheckedBatch]:
        for batch in batches:
            usual = not (self.remembers or self._settings.traits.inputs)
            if usual and (plain := self._fast_path.check(batch)) is not None:
                yield plain
                self.columns = plain
                continue
            times, clock, theirs = self._times(batch.time)
            if isinstance(times, float):
                columns, ready = self._one_time(times, batch)
            else:
                columns, ready = self._several_times(times, batch)
            self._set_clock(clock)
            self._take_inputs(batch.inputs, theirs, ready.time, ready.time)
            yield ready
            if columns.width:
                self.columns = columns

    def _times(self, time: Any) -> tuple[float | Floats, Clock, Clock | None]:
        """Returns the times as numbers, the clock that they are on, and their series' clock.

        The last is None unless the time came from a series.
        """
        clock = self.clock
        if type(time) in NUMBERS:
            return _checks.number("time", time), clock, None
        if isinstance(time, Instant):
            clock = self.clock_for(time.clock)
            return float(clock.convert(np.array(float(time)), time.clock)), clock, time.clock
        if self._runner.time is None and not clock.dated:
            clock = Clock.suited_to(time, clock.unit)
        times = clock.numbers("time", time)
        return times if times.ndim else _checks.number("time", times), clock, None

    def _one_time(self, time: float, batch: FullBatch) -> tuple[CheckedBatch, CheckedBatch]:
        """Returns two checked batches: one of all the columns, and one of those with values."""
        model, operator, locations, names = self._settings.model, *batch[3:5], batch.names
        if operator is None and names is None and hasattr(batch.values, "iloc"):
            labels = list(getattr(batch.values, "index", ()))
            names = labels if all(isinstance(label, str) for label in labels) else None
        values = np.atleast_1d(_checks.floats("values", batch.values))
        std, covariance = batch.std, batch.covariance
        kinds = check_kinds(values, batch.errors, batch.limits, batch.window)
        operator = check_operator(operator, values.size)
        labelled = names is not None or locations is not None
        if operator is None and labelled:
            names = None if names is None else _checks.names("names", names)
            points = None if locations is None else _checks.places("locations", locations)
            operator, locations = implied_operator(model, values.size, names, points), None
        if (known := self._remembered(values.size, operator)) is not None:
            if operator is None and not labelled:
                operator = known.operator if known.indices is None else known.indices
                locations = known.locations
            kinds = kinds or (known.kinds and check_kinds(values, **known.kinds.arguments()))
            if std is None and covariance is None:
                covariance = known.covariance
                std = known.std if covariance is None else None
        if kinds is not None and covariance is not None:
            raise ValueError("covariance cannot go with errors=, limits= or window=")
        where = operator, located(model, locations)
        return checked_batch(time, values, std, *where, covariance, model.n_state, kinds)

    def _several_times(self, times: Floats, batch: FullBatch) -> tuple[CheckedBatch, CheckedBatch]:
        values = _checks.floats("values", batch.values)
        if times.ndim != 1 or values.shape[:1] != times.shape or not len(times):
            raise ValueError(
                f"time must be one time, or one for each row of values, not {batch.time}"
            )
        if (np.diff(times) < 0).any():
            raise ValueError("time must be in order")
        rows: Any = [batch.std] * len(times)
        if batch.std is not None and (std := _checks.floats("std", batch.std)).ndim == 2:
            rows = _checks.spread_to("std", std, (len(times), std.shape[1]))
        pairs = [
            self._one_time(time, FullBatch(time, row, errors, *batch[3:]))
            for time, row, errors in zip(times.tolist(), values, rows, strict=True)
        ]
        return pairs[-1][0], stacked([ready for _, ready in pairs])
