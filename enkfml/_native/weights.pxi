# The global analyses.


@cython.final
cdef class Weights:
    """An analysis in ensemble space: anomalies X become X transform, and the mean gains X shift."""

    cdef c.ek_weights weights
    cdef Ensemble matrix
    cdef Py_ssize_t members
    cdef object lanes
    cdef readonly object transform, shift

    def __init__(self, Py_ssize_t members):
        require(members >= 2, "members")
        self.members = members
        self.lanes = aligned_zeros(members + 1, c.ek_padded(members))
        self.transform = self.lanes[:members, :members]
        self.shift = self.lanes[members, :members]
        self.weights.transform = data(self.lanes)
        self.weights.shift = data(self.lanes[members])
        self.matrix = Ensemble(members, members)

    def __reduce__(self):
        return Weights, (self.members,)

    @property
    def misfit(self):
        return self.weights.misfit

    @property
    def log_determinant(self):
        return self.weights.log_determinant

    cpdef solve(self, Engine engine, Observed observed, bint serial=False):
        """May overwrite the observed anomalies."""
        require(observed.y.members == self.members, "members")
        cdef double *space = engine.workspace(
            c.ek_weights_workspace(self.members, observed.y.count))
        cdef c.ek_status status
        with nogil:
            if serial:
                status = c.ek_serial_weights(&engine.context, &observed.y, &self.weights, space)
            else:
                status = c.ek_etkf_weights(&engine.context, &observed.y, &self.weights, space)
        check(status)

    cpdef apply(self, Step step):
        c.ek_merge_weights(
            step.engine.context.kernels, self.members, &self.weights, self.matrix.z.values)
        step.transform(self.matrix)
        step.misfit, step.log_determinant = self.weights.misfit, self.weights.log_determinant


def finite_size(Engine engine not None, Observed observed not None, double beta, double certainty):
    cdef double *space = engine.workspace(c.ek_finite_size_workspace(observed.y.members))
    cdef double alpha = 1
    cdef c.ek_status status
    with nogil:
        status = c.ek_finite_size(&engine.context, &observed.y, beta, certainty, &alpha, space)
    check(status)
    return alpha


def etkf(Engine engine not None, const double[:, ::1] ensemble not None,
         const double[:, ::1] predicted not None, const double[::1] values not None,
         const double[::1] std not None, double[:, ::1] out not None):
    cdef Py_ssize_t members = ensemble.shape[0], count = values.shape[0]
    require(predicted.shape[0] == members == out.shape[0], "members")
    require(predicted.shape[1] == count == std.shape[0], "observations")
    require(out.shape[1] == ensemble.shape[1], "variables")
    cdef double *space = engine.workspace(c.ek_etkf_workspace(members, count))
    cdef c.ek_status status
    with nogil:
        status = c.ek_etkf(&engine.context, members, ensemble.shape[1], &ensemble[0, 0], count,
                           &predicted[0, 0], &values[0], &std[0], &out[0, 0], space)
    check(status)
