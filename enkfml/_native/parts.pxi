# What the parts of a filter have in common: their state, and the cycle that they work on.
from libc.math cimport NAN

cdef enum:
    MOST_ARRAYS = 8


cdef class Part:
    """Something with a state that a cycle may change.

    The state is the arrays given to `own`, which are changed in place, and `held`, which is only
    ever replaced. Saving, copying and undoing a failed cycle all follow from that.
    """

    cdef public object held
    cdef object held_before
    cdef dict arrays
    cdef double *live[MOST_ARRAYS]
    cdef double *before[MOST_ARRAYS]
    cdef size_t sizes[MOST_ARRAYS]

    def __cinit__(self):
        self.arrays = {}

    def own(self, str name, array):
        """Makes a contiguous array of doubles part of the state, in place of any of that name."""
        require(array.flags.c_contiguous, "layout")
        require(name in self.arrays or len(self.arrays) < MOST_ARRAYS, "number of arrays")
        shadow = array.copy()
        self.arrays[name] = array, shadow
        cdef Py_ssize_t k = list(self.arrays).index(name)
        self.live[k], self.before[k], self.sizes[k] = data(array), data(shadow), array.nbytes
        return array

    def begin(self, ensemble):
        """Called with the first ensemble of a run, on a part that is as it was made."""

    def allocate(self):
        """Called once `held` is restored, for a part whose arrays take their shapes from it."""

    def state(self):
        return {name: pair[0].copy() for name, pair in self.arrays.items()} | {"held": self.held}

    def restore(self, state):
        self.held = state["held"]
        self.allocate()
        for name, (array, _) in self.arrays.items():
            saved = state[name]
            if saved.shape != array.shape or not np.isfinite(saved).all():
                raise ValueError(f"{name} must be finite, and of shape {array.shape}")
            array[...] = saved

    cdef void mark(self) noexcept:
        cdef Py_ssize_t k
        self.held_before = self.held
        for k in range(len(self.arrays)):
            memcpy(self.before[k], self.live[k], self.sizes[k])

    cdef void undo(self) noexcept:
        cdef Py_ssize_t k
        self.held = self.held_before
        for k in range(len(self.arrays)):
            memcpy(self.live[k], self.before[k], self.sizes[k])


@cython.final
cdef class Step:
    """One cycle, as its stages hand it on. filters/assembly.py lists them."""

    cdef readonly Engine engine
    cdef readonly object streams
    cdef public Ensemble source, target
    cdef public double start, end, usual, factor, misfit, log_determinant, log_likelihood
    cdef public Py_ssize_t cycle, iterations, replaced, rejected
    cdef readonly Py_ssize_t count
    cdef public bint restarted, estimated
    cdef public object past, scales, sampled, predicted, gaussian, forecast, shown, scores
    cdef object observations, generator
    cdef Borrowed values, std, moments

    def __init__(self, Engine engine not None, streams):
        self.engine, self.streams = engine, streams
        self.values, self.std, self.moments = Borrowed(), Borrowed(), Borrowed()

    @property
    def batch(self):
        return self.observations

    @batch.setter
    def batch(self, batch):
        self.take(batch)

    cdef int take(self, batch) except -1:
        self.values.borrow(batch.values, b"d")
        self.observations, self.count = batch, self.values.size
        return 0

    cpdef clear(self):
        """Forgets what the stages have found."""
        self.factor, self.misfit, self.log_determinant, self.log_likelihood = 1, 0, NAN, NAN
        self.iterations, self.replaced, self.rejected = 1, 0, 0
        self.restarted = self.estimated = False
        self.sampled = self.predicted = self.gaussian = self.forecast = None
        self.shown = self.scores = self.generator = None

    cpdef forecast_generator(self):
        """The one stream that all of a forecast's noise and repairs draw from."""
        if self.generator is None:
            self.generator = self.streams.for_forecast(self.cycle)
        return self.generator

    cpdef transform(self, Ensemble matrix):
        """Multiplies the anomalies, past ones too, by a (members, members) matrix."""
        self.target.multiply(self.engine, matrix)
        if self.past is not None:
            self.past = self.past.transformed(self.engine, matrix)

    cdef int borrow_forecast(self) except -1:
        """Points std at the errors, and moments at the forecast's mean and then its spread."""
        self.std.borrow(self.observations.std, b"d")
        self.moments.borrow(self.forecast, b"d")
        return require(2 * self.std.size == 2 * self.count == self.moments.size, "observations")

    cdef double surprise(self) except? -1:
        """The mean squared normalised innovation, which localisation does not bias."""
        if self.scores is not None:
            return self.scores.dot(self.scores) / self.count
        self.borrow_forecast()
        cdef const double *values = self.values.doubles()
        cdef const double *std = self.std.doubles()
        cdef const double *mean = self.moments.doubles()
        cdef const double *spread = mean + self.count
        cdef double total = 0, miss
        cdef Py_ssize_t j
        for j in range(self.count):
            miss = values[j] - mean[j]
            total += miss * miss / (spread[j] * spread[j] + std[j] * std[j])
        return total / self.count


@cython.final
cdef class Seldom:
    """A stage that has nothing to do, and is not called, unless its part holds something, the
    cycle is a restart, or the values are not normal. That spares the usual cycle any Python."""

    cdef Part part
    cdef object stage

    def __init__(self, Part part, stage):
        self.part, self.stage = part, stage

    def run(self, Step step not None):
        if (self.part is not None and self.part.held is not None or step.restarted
                or step.shown is not None or step.observations.kinds is not None):
            self.stage(step)
