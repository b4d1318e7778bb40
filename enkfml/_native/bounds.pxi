# Variables that must stay inside bounds.


@cython.final
cdef class Bounds:
    """A limit for each row, which is infinite if it has none. See csrc/analysis/bounds.h."""

    cdef readonly object low, high, rows
    cdef const double[::1] lows, highs
    cdef const int32_t[::1] bounded

    def __init__(self, low, high):
        self.lows = self.low = np.array(low, np.float64)
        self.highs = self.high = np.array(high, np.float64)
        require(self.lows.shape[0] == self.highs.shape[0], "bounds")
        self.bounded = self.rows = np.flatnonzero(np.isfinite(self.low)).astype(np.int32)

    cdef int convert(self, Ensemble ensemble, Py_ssize_t stop, bint to_physical) except -1:
        """The rows before stop, in place. Leaves the moments stale."""
        require(ensemble.rows == self.lows.shape[0], "rows")
        cdef Py_ssize_t k, i
        cdef double *row
        with nogil:
            for k in range(self.bounded.shape[0]):
                i = self.bounded[k]
                row = ensemble.z.values + i * ensemble.width
                if i < stop and to_physical:
                    c.ek_to_physical(self.lows[i], self.highs[i], ensemble.members, row)
                elif i < stop:
                    c.ek_to_latent(self.lows[i], self.highs[i], ensemble.members, row)
        return 0

    cpdef Ensemble reveal(self, Engine engine, Ensemble latent, Ensemble out=None):
        """The variables themselves."""
        if out is None or out.members != latent.members:
            out = Ensemble(latent.rows, latent.members)
        out.copy_from(latent)
        self.convert(out, out.rows, True)
        out.update_moments(engine)
        return out

    cdef converted(self, array, bint to_physical):
        cdef Ensemble lanes = Ensemble.of(array)
        self.convert(lanes, lanes.rows, to_physical)
        return lanes.values

    def physical(self, latent):
        """For a (rows, columns) array."""
        return self.converted(latent, True)

    def latent(self, values):
        return self.converted(values, False)
