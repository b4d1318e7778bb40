# The stages that take a forecast to an analysis.


cdef class Observer:
    """Fills observed, and the step's forecast of the observations. A subclass supplies
    `observe_indirectly(step)`, for all but normal, independent values of rows of the ensemble."""

    cdef readonly Observed observed
    cdef bint bounded_state

    def __init__(self, Py_ssize_t members, bint bounded_state):
        self.observed, self.bounded_state = Observed(members), bounded_state

    def observe(self, Step step not None):
        batch = step.gaussian = step.observations
        if self.bounded_state or not batch.is_direct:
            self.observe_indirectly(step)
            return
        self.observed.observe(step.engine, step.target, batch.indices, batch.values, batch.std)
        step.forecast = self.observed.forecast


@cython.final
cdef class TransformAnalysis:
    """The ETKF's update, or the serial filter's."""

    cdef Observed observed
    cdef Weights weights
    cdef bint serial

    def __init__(self, Observed observed not None, bint serial):
        self.observed, self.weights, self.serial = observed, Weights(observed.y.members), serial

    def update(self, Step step not None):
        self.weights.solve(step.engine, self.observed, self.serial)
        self.weights.apply(step)
