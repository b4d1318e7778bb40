# Inflation of the state and of global parameters, and the estimate of the model noise.


@cython.final
cdef class Inflation(Part):
    """csrc/adaptation/inflation.h describes it."""

    cdef c.ek_inflation scheme
    cdef object fixed
    cdef const int32_t[::1] kinds
    cdef readonly object by_row, by_field, factor

    def __init__(self, Py_ssize_t rows, fields, global_rows, fixed, double most_share,
                 bint estimates_noise, bint local):
        require(fixed is None or fixed.shape == (rows,), "factors")
        kinds = np.full(rows, c.EK_LOCAL_PARAMETER, np.int32)
        kinds[:len(fields)], kinds[global_rows] = fields, c.EK_GLOBAL_PARAMETER
        self.kinds, self.fixed, sizes = kinds, fixed, np.bincount(fields)
        self.by_row = self.own("by_row", np.zeros((c.EK_ROW_ARRAYS, rows)))
        self.by_row[[c.EK_FACTOR, c.EK_EXCESS]] = 1
        self.factor = self.by_row[c.EK_FACTOR]
        self.by_field = self.own(
            "by_field", np.zeros((len(sizes), sizeof(c.ek_field) // sizeof(double))))
        cdef const double *factors = NULL
        if fixed is not None:
            factors = data(fixed)
        self.scheme = c.ek_inflation(
            rows, len(sizes), &self.kinds[0], factors, data(self.by_row),
            <c.ek_field *>data(self.by_field), most_share, estimates_noise, local)
        for f, size in enumerate(sizes):
            self.scheme.by_field[f].size = size
            self.scheme.by_field[f].share = most_share

    cpdef bint calls_for_noise(self) noexcept:
        cdef Py_ssize_t f
        for f in range(self.scheme.fields):
            if self.scheme.by_field[f].noise > 0:
                return True
        return False

    def noise_share(self, double interval):
        """The variance that noise adds in this interval over what an analysis removes, for the
        field in which that is largest."""
        cdef const c.ek_field *fields = self.scheme.by_field
        return max([fields[f].noise * interval / (fields[f].removed + 1e-300)
                    for f in range(self.scheme.fields)])

    def relax(self, noise=None, double cycles=0):
        """For a model that has been fitted: no inflation, and for each field this variance of
        noise per unit time or none, until more is due. If the fit is of so many cycles, later ones
        move these as slowly as they would have by then."""
        for f in range(self.scheme.fields):
            self.scheme.by_field[f].share = 0
            self.scheme.by_field[f].cycles += cycles
            self.scheme.by_field[f].noise = 0 if noise is None else noise[f]
        self.by_row[c.EK_SENSITIVITY] = 0

    def memory(self):
        """For each field, the share of the forecast's variance that the last analysis explains."""
        return np.array([self.scheme.by_field[f].memory for f in range(self.scheme.fields)])

    cpdef inflate(self, Engine engine, Ensemble ensemble, double extra):
        require(ensemble.rows == self.scheme.rows, "rows")
        cdef const c.ek_context *context = engine.ready()
        with nogil:
            c.ek_inflation_apply(context, &self.scheme, &ensemble.z, extra)

    cpdef expect(self, Engine engine, Ensemble earlier, Ensemble forecast):
        require(earlier.rows == forecast.rows == self.scheme.rows, "rows")
        require(earlier.members == forecast.members, "members")
        cdef const c.ek_context *context = engine.ready()
        with nogil:
            c.ek_inflation_expect(context, &self.scheme, &earlier.z, &forecast.z)

    def apply(self, Step step not None):
        self.inflate(step.engine, step.target, step.factor)
        self.expect(step.engine, step.source, step.target)

    def learn(self, Step step not None):
        require(step.target.rows == self.scheme.rows, "rows")
        cdef double surprise = step.surprise() if self.scheme.local else 1
        c.ek_inflation_learn(&self.scheme, &step.target.z, step.end - step.start, surprise)


@cython.final
cdef class Mixing:
    """Multiplies the anomalies by the same matrix every so many cycles, or in every cycle while
    the analyses take more than `strong` off the logarithm of some field's spread."""

    cdef Ensemble matrix
    cdef Inflation inflation
    cdef Py_ssize_t interval
    cdef double strong

    def __init__(self, Ensemble matrix not None, Py_ssize_t interval, Inflation inflation not None,
                 double strong):
        require(interval > 0, "interval")
        self.matrix, self.interval = matrix, interval
        self.inflation, self.strong = inflation, strong

    def mix(self, Step step not None):
        cdef bint due = step.cycle % self.interval == 0
        cdef Py_ssize_t f
        for f in range(self.inflation.scheme.fields):
            due |= self.inflation.scheme.by_field[f].shrinkage > self.strong
        if due:
            step.transform(self.matrix)


cdef class Review(Part):
    """csrc/adaptation/forgetting.h describes it. held is None, or its rows and to_prior. A
    subclass supplies `excuse(step)` and `given_back(step)`."""

    cdef c.ek_forgetting scheme
    cdef Inflation inflation
    cdef const int32_t[::1] rows
    cdef Ensemble to_prior, matrix
    cdef readonly object whitener, origin, last_mean, sensitivity, totals

    def __init__(self, Inflation inflation not None, Py_ssize_t members, bint has_placebo):
        self.inflation, self.matrix = inflation, Ensemble(members, members)
        self.scheme.has_placebo = has_placebo
        self.allocate()

    def allocate(self):
        self.rows, to_prior = self.held or (np.zeros(0, np.int32), np.zeros((0, 0)))
        rank, count = to_prior.shape
        require(count == self.rows.shape[0] and rank <= self.matrix.members, "parameters")
        check_indices(self.rows, 0, self.inflation.scheme.rows)
        self.to_prior = Ensemble(rank, max(count, 1))
        self.to_prior.values[:, :count] = to_prior
        self.whitener = self.own("whitener", np.eye(rank, c.ek_padded(rank)))
        self.origin = self.own("origin", np.zeros(count))
        self.last_mean = self.own("last_mean", np.zeros(count))
        self.sensitivity = self.own("sensitivity", np.zeros(c.ek_padded(rank)))
        self.totals = self.own("totals", np.zeros(sizeof(c.ek_forgetting_totals) // sizeof(double)))
        self.scheme = c.ek_forgetting(
            count, rank, &self.rows[0], self.scheme.has_placebo, self.to_prior.z.values,
            data(self.whitener), data(self.origin), data(self.last_mean), data(self.sensitivity),
            <c.ek_forgetting_totals *>data(self.totals))
        self.scheme.totals.carried = 1

    def review(self, Step step not None):
        cdef const double *factor = self.inflation.scheme.by_row + c.EK_FACTOR * step.target.rows
        require(step.target.rows == self.inflation.scheme.rows, "rows")
        if not (self.scheme.rank and c.ek_forgetting_is_due(&self.scheme, factor[self.rows[0]])):
            return
        require(step.target.members == self.matrix.members, "members")
        cdef double *space = step.engine.workspace(
            c.ek_forgetting_workspace(&self.scheme, self.matrix.members))
        cdef double excuse = self.excuse(step), given_back = self.given_back(step)
        cdef c.ek_status status
        with nogil:
            status = c.ek_forgetting_review(&step.engine.context, &self.scheme, &step.target.z,
                                            excuse, given_back, self.matrix.z.values, space)
        check(status)
        step.transform(self.matrix)
