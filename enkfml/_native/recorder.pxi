# What a run keeps of each cycle, and the watch on its innovations.
from libc.math cimport isnan, log, log1p

cdef double LOG_TWO_PI = 1.8378770664093453


cdef class Recorder:
    """Every cycle is written to the next free row, which is kept if the cycle is one in `every`,
    or turns out to be the last. A subclass supplies `grow(rows, width)`, which calls `use`, and
    `add_more(step, row)`."""

    cdef readonly Py_ssize_t every, cycles, kept
    cdef public bint wants_more
    cdef Bounds bounds
    cdef Ensemble physical
    cdef double[:, ::1] scalars
    cdef double[:, :, ::1] moments, seen
    cdef Borrowed columns, shown

    def __init__(self, Py_ssize_t every, Bounds bounds):
        require(every >= 1, "every")
        self.every, self.bounds, self.columns, self.shown = every, bounds, Borrowed(), Borrowed()
        self.use(np.empty((0, 4)), np.empty((0, 2, 0)), np.empty((4, 0, 0)))

    def use(self, scalars, moments, seen):
        """By row: time, cycle, log-likelihood and iterations; mean and spread of the ensemble's
        rows. seen is by row too, for the values, their errors, and their forecast's moments."""
        require(scalars.shape == (len(moments), 4) and moments.shape[1] == 2, "tables")
        require(seen.shape[:2] == (4, len(moments)), "tables")
        self.scalars, self.moments, self.seen = scalars, moments, seen

    cdef int write(self, Step step) except -1:
        cdef Py_ssize_t row = self.kept, width = step.observations.width
        if row >= self.scalars.shape[0] or width > self.seen.shape[2]:
            self.grow(row + 1, width)
        cdef Ensemble ensemble = step.target
        require(row < self.scalars.shape[0] and self.moments.shape[2] == ensemble.rows, "tables")
        if self.wants_more or step.scores is not None:
            self.add_more(step, row)
        if self.bounds is not None:
            ensemble = self.physical = self.bounds.reveal(step.engine, ensemble, self.physical)
        self.scalars[row, 2] = self.write_observations(step, row)
        memcpy(&self.moments[row, 0, 0], ensemble.z.mean, 2 * ensemble.rows * sizeof(double))
        self.scalars[row, 0], self.scalars[row, 1] = step.end, self.cycles
        self.scalars[row, 3] = step.iterations if step.count else 0
        return 0

    cdef double write_observations(self, Step step, Py_ssize_t row) except? -1:
        """Returns their log-likelihood."""
        cdef Py_ssize_t j, k, count = step.count, width = self.seen.shape[2]
        if count < width:
            for k in range(4):
                for j in range(width):
                    self.seen[k, row, j] = NAN
        if not count:
            return 0
        cdef const double *table[4]
        if step.shown is None:
            step.borrow_forecast()
            table[0], table[1] = step.values.doubles(), step.std.doubles()
            table[2], table[3] = step.moments.doubles(), step.moments.doubles() + count
        else:
            self.shown.borrow(step.shown, b"d")
            require(self.shown.size == 4 * count, "observations")
            for k in range(4):
                table[k] = self.shown.doubles() + k * count
        cdef const int32_t *column = self.columns.rows(step.observations.columns, count, width)
        for k in range(4):
            for j in range(count):
                self.seen[k, row, column[j]] = table[k][j]
        if not isnan(step.log_likelihood):
            return step.log_likelihood

        cdef double total = step.misfit + count * LOG_TWO_PI, own = 0
        for j in range(count):
            if not j or table[1][j] != table[1][j - 1]:
                own = 2 * log(table[1][j])
            total += own
            # A local filter has no determinant; the product of the variances stands in for it.
            if isnan(step.log_determinant):
                total += log1p(table[3][j] / table[1][j] * table[3][j] / table[1][j])
        if not isnan(step.log_determinant):
            total += step.log_determinant
        if step.observations.covariance is not None:
            total += step.observations.log_correlation()
        return -total / 2

    cdef void commit(self) noexcept:
        self.kept += self.cycles % self.every == 0
        self.cycles += 1


cdef class Watch(Part):
    """totals holds a running mean of the squared normalised innovations, and counts of replaced
    members and rejected values. A subclass supplies `report(step, surprise_before)`, which is
    called only if there may be something to say."""

    cdef readonly object totals
    cdef double *total
    cdef double lost, wildest

    def __init__(self, double lost, double wildest):
        self.totals = self.own("totals", np.array([1.0, 0, 0]))
        self.total, self.lost, self.wildest = data(self.totals), lost, wildest

    def watch(self, Step step not None):
        cdef double before = self.total[0], surprise
        if step.count:
            surprise = step.misfit / step.count if step.scores is None else step.surprise()
            self.total[0] += min(0.02 * step.count, 0.1) * (min(surprise, self.wildest) - before)
        self.total[1] += step.replaced
        self.total[2] += step.rejected
        cdef bint doubled = step.cycle & (step.cycle + 1) == 0
        if (step.replaced or step.restarted or self.total[0] > self.lost
                or (step.estimated and doubled)):
            self.report(step, before)


cdef class Scores(Part):
    """Keeps the logarithmic score of the latest cycles' forecasts, each value taken by itself.

    A cycle has row `cycle % len(table)`. Its columns are the number of values, and the sums of
    their squared normalised innovations, of the logarithms of the forecast's variance over the
    error's, and of the logarithms of the error's variance.
    """

    cdef readonly object table
    cdef double[:, ::1] rows
    cdef double wildest
    cdef Borrowed shown

    def __init__(self, Py_ssize_t cycles, double wildest):
        require(cycles > 0, "cycles")
        self.rows = self.table = np.zeros((cycles, 4))
        self.wildest, self.shown = wildest, Borrowed()

    # The table is written once a cycle has been committed, so it has nothing to undo.
    def state(self):
        return {"table": self.table.copy()}

    def restore(self, state):
        self.table[...] = state["table"]

    def add(self, Step step not None):
        cdef Py_ssize_t j, count = step.count
        cdef const double *values = NULL
        cdef const double *std = NULL
        cdef const double *mean = NULL
        if count and step.shown is None:
            step.borrow_forecast()
            values, std, mean = step.values.doubles(), step.std.doubles(), step.moments.doubles()
        elif count:
            self.shown.borrow(step.shown, b"d")
            require(self.shown.size == 4 * count, "observations")
            values = self.shown.doubles()
            std, mean = values + count, values + 2 * count
        cdef double squares = step.rejected * self.wildest, widening = 0, errors = 0
        cdef double product = 1, own = 0, error, variance, square
        for j in range(count):
            error = std[j] * std[j] + 1e-300
            if not j or std[j] != std[j - 1]:
                own = log(error)
            variance = error + mean[count + j] * mean[count + j]
            square = (values[j] - mean[j]) * (values[j] - mean[j]) / variance
            # Past the limit the penalty grows only as a logarithm, so one outlier decides nothing.
            if not square < self.wildest:
                square = self.wildest * (1 + log(min(square, 1e300) / self.wildest))
            squares, errors, product = squares + square, errors + own, product * variance / error
            if product > 1e30:
                widening, product = widening + log(product), 1
        cdef double *row = &self.rows[step.cycle % self.rows.shape[0], 0]
        row[0], row[1] = count + step.rejected, squares
        row[2], row[3] = widening + log(product), errors
