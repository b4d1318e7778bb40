# The one cycle that every filter runs.
from cpython.exc cimport PyErr_CheckSignals

from enkfml.errors import Overflow

# A gap of this many usual intervals is an outage.
OUTAGE = 4.0
cdef double outage = OUTAGE


@cython.final
cdef class Cycle:
    """Calls its stages in order, each with the Step. A stage may be compiled or Python.

    A cycle builds its result in a second ensemble, and swaps at the end. If a stage raises, every
    part is put back as it was.
    """

    cdef readonly Step step
    cdef readonly dict parts
    cdef public Ensemble ensemble
    cdef Ensemble work
    # time is None until the first observations, if the prior holds then.
    cdef public object time, past, scales
    cdef public Py_ssize_t cycles
    # A running mean of the time between observations.
    cdef public double interval
    cdef public list forecasting, analysing, closing, watching
    cdef public object recover
    cdef list changing
    cdef bint busy

    def __init__(self, Step step not None, dict parts):
        self.step, self.parts, self.changing = step, parts, list(parts.values())
        require(all([isinstance(part, Part) for part in self.changing]), "parts")

    def run(self, batches, Recorder recorder=None):
        for batch in batches:
            self.take(batch, recorder)
            PyErr_CheckSignals()

    cpdef take(self, batch, Recorder recorder=None):
        """One cycle, to the batch's time, which must not be before the present."""
        self.refuse_if_busy()
        for part in self.changing:
            (<Part>part).mark()
        self.busy = True
        try:
            try:
                self.attempt(batch, False)
            except Overflow:
                if not self.recover(self.step, batch):
                    raise
                self.undo()
                self.attempt(batch, True)
            if recorder is not None:
                recorder.write(self.step)
        except BaseException:
            self.undo()
            raise
        finally:
            self.busy = False
        self.commit(recorder)
        # Last, because the user may have turned warnings into errors.
        for stage in self.watching:
            stage(self.step)

    cdef int attempt(self, batch, bint restarted) except -1:
        cdef Step step = self.step
        require(self.ensemble is not None, "state: there is no ensemble")
        if self.work is None:
            self.work = Ensemble(self.ensemble.rows, self.ensemble.members)
        step.clear()
        step.take(batch)
        step.source, step.target, step.end = self.ensemble, self.work, batch.time
        step.start = step.end if self.time is None else self.time
        step.cycle, step.usual, step.restarted = self.cycles, self.interval, restarted
        step.past, step.scales = self.past, self.scales
        if self.past is not None and self.time is not None and self.cycles:
            step.past = self.past.pushed(self.time, self.ensemble)

        for stage in self.forecasting:
            stage(step)
        for stage in self.analysing:
            if step.count:
                stage(step)
        for stage in self.closing:
            stage(step)
        return 0

    cdef void undo(self) noexcept:
        for part in self.changing:
            (<Part>part).undo()

    cdef int commit(self, Recorder recorder) except -1:
        cdef Step step = self.step
        cdef double gap = 0 if self.time is None else step.end - self.time
        cdef double usual = self.interval or gap
        self.ensemble, self.work = self.work, self.ensemble
        self.time, self.past = step.end, step.past
        self.cycles += 1
        if gap > 0:
            self.interval = usual + (min(gap, outage * usual) - usual) / min(self.cycles, 20)
        if recorder is not None:
            recorder.commit()
        return 0

    cpdef refuse_if_busy(self):
        if self.busy:
            raise RuntimeError("a filter cannot be used from inside its own model or operator")

    def state(self):
        """Everything that changes as it runs, sharing nothing that later cycles write to."""
        self.refuse_if_busy()
        ensemble = self.ensemble and [self.ensemble.values.copy(), self.ensemble.moments.copy()]
        return {
            "ensemble": ensemble, "time": self.time, "cycles": self.cycles,
            "interval": self.interval, "past": self.past, "scales": self.scales,
            "parts": {name: part.state() for name, part in self.parts.items()},
        }

    def restore(self, state):
        self.refuse_if_busy()
        self.ensemble = None
        if state["ensemble"] is not None:
            self.ensemble = Ensemble(*state["ensemble"][0].shape)
            self.ensemble.__setstate__(state["ensemble"])
        self.time, self.cycles, self.interval = state["time"], state["cycles"], state["interval"]
        self.past, self.scales = state["past"], state["scales"]
        for name, saved in state["parts"].items():
            self.parts[name].restore(saved)
