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
        indices = batch.indices
        if (self.bounded_state or indices is None or batch.covariance is not None
                or batch.kinds is not None or batch.times is not None):
            self.observe_indirectly(step)
            return
        self.observed.observe(step.engine, step.target, indices, batch.values, batch.std)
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
        if self.serial or step.past is not None or not self.update_by_few(step):
            self.weights.solve(step.engine, self.observed, self.serial)
            self.weights.apply(step)

    cdef bint update_by_few(self, Step step) except -1:
        require(step.target.members == self.observed.y.members, "members")
        cdef double *space = step.engine.workspace(c.ek_few_workspace(step.target.members))
        cdef c.ek_weights scores
        cdef bint done
        with nogil:
            done = c.ek_etkf_of_few(
                &step.engine.context, &self.observed.y, &step.target.z, &scores, space)
        if done:
            check(c.EK_OK if step.target.update_moments(step.engine) else c.EK_NOT_FINITE)
            step.misfit, step.log_determinant = scores.misfit, scores.log_determinant
        return done
