# Adaptive inflation and model noise.


@cython.final
cdef class Ledger:
    """csrc/analysis/ledger.h describes it. by_row and by_field hold all that changes."""

    cdef c.ek_ledger ledger
    cdef tuple arguments
    cdef object kinds
    cdef readonly bint noisy
    cdef readonly object by_row, by_field, factor

    def __init__(self, Py_ssize_t rows, fields, global_rows, fixed, double most_share,
                 bint estimates_noise, bint local):
        require(fixed is None or fixed.shape == (rows,), "factors")
        self.arguments = (rows, fields, global_rows, fixed, most_share, estimates_noise, local)
        self.kinds = np.full(rows, c.EK_LOCAL_PARAMETER, np.int32)
        self.kinds[:len(fields)], self.kinds[global_rows] = fields, c.EK_GLOBAL_PARAMETER
        cdef const int32_t[::1] kinds = self.kinds
        sizes = np.bincount(fields)
        self.by_row = np.zeros((c.EK_ROW_ARRAYS, rows))
        self.by_row[[c.EK_FACTOR, c.EK_EXCESS]] = 1
        self.factor = self.by_row[c.EK_FACTOR]
        self.by_field = np.zeros((len(sizes), sizeof(c.ek_field) // sizeof(double)))
        cdef const double *factors = NULL
        if fixed is not None:
            factors = data(fixed)
        self.ledger = c.ek_ledger(
            rows, len(sizes), &kinds[0], factors, data(self.by_row),
            <c.ek_field *>data(self.by_field), most_share, estimates_noise, local)
        for f, size in enumerate(sizes):
            self.ledger.by_field[f].size = size
            self.ledger.by_field[f].share = most_share

    def __reduce__(self):
        return Ledger, self.arguments, (self.by_row, self.by_field)

    def __setstate__(self, state):
        self.by_row[...], self.by_field[...] = state
        self.noisy = any([self.ledger.by_field[f].noise > 0 for f in range(self.ledger.fields)])

    def noise(self):
        """Each row's estimated noise per square root of time, or None if there is none."""
        if not self.noisy:
            return None
        cdef double[::1] rate = np.zeros(self.ledger.rows)
        cdef Py_ssize_t i
        for i in range(self.ledger.rows):
            if self.ledger.field[i] >= 0:
                rate[i] = self.ledger.by_field[self.ledger.field[i]].noise
        return np.sqrt(rate.base)

    def memory(self):
        """For each field, the share of the forecast's variance that the last analysis explains."""
        return np.array([self.ledger.by_field[f].memory for f in range(self.ledger.fields)])

    def inflate(self, Engine engine not None, Ensemble ensemble not None, double extra):
        require(ensemble.rows == self.ledger.rows, "rows")
        cdef const c.ek_context *context = engine.ready()
        with nogil:
            c.ek_ledger_inflate(context, &self.ledger, &ensemble.z, extra)

    def expect(self, Engine engine not None, Ensemble earlier not None, Ensemble forecast not None):
        require(earlier.rows == forecast.rows == self.ledger.rows, "rows")
        require(earlier.members == forecast.members, "members")
        cdef const c.ek_context *context = engine.ready()
        with nogil:
            c.ek_ledger_expect(context, &self.ledger, &earlier.z, &forecast.z)

    def learn(self, Ensemble analysis not None, double interval, double surprise):
        require(analysis.rows == self.ledger.rows, "rows")
        with nogil:
            self.noisy = c.ek_ledger_learn(&self.ledger, &analysis.z, interval, surprise)
