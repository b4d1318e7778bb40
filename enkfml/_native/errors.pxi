# What is measured from the observations themselves: their errors, size and pace.


cdef class ErrorTable(Part):
    """The error of each field, and a last one for all indirect observations.

    table has rows of standard deviation, information and cycles. A subclass supplies
    `guess(step, groups)`, for groups whose error is still 0.
    """

    cdef readonly object table
    cdef c.ek_errors errors
    cdef const int32_t[::1] fields
    cdef int32_t[::1] group
    cdef Borrowed indices, std

    def __init__(self, fields):
        self.fields, groups = fields, fields.max() + 2
        check_indices(self.fields, 0, groups)
        self.table = self.own("table", np.zeros((3, groups)))
        self.errors = c.ek_errors(
            groups, data(self.table[0]), data(self.table[1]), data(self.table[2]))
        self.group, self.indices, self.std = np.zeros(0, np.int32), Borrowed(), Borrowed()

    cdef int find_groups(self, Step step) except -1:
        cdef Py_ssize_t j
        if self.group.shape[0] < step.count:
            self.group = np.zeros(step.count, np.int32)
        indices = step.observations.indices
        if indices is None:
            self.group[:] = self.errors.groups - 1
            return 0
        cdef const int32_t *index = self.indices.rows(indices, step.count, self.fields.shape[0])
        for j in range(step.count):
            self.group[j] = self.fields[index[j]]
        return 0

    def fill(self, Step step not None):
        """Gives a batch that has no std the present estimate."""
        if step.observations.std is not None:
            return
        cdef Py_ssize_t j
        self.find_groups(step)
        std = new_array(step.count)
        self.std.borrow(std, b"d")
        for j in range(step.count):
            if self.errors.std[self.group[j]] == 0:
                self.guess(step, self.group.base[:step.count])
            self.std.doubles()[j] = self.errors.std[self.group[j]]
        step.observations, step.estimated = step.observations.with_std(std), True

    def learn(self, Step step not None):
        if not step.estimated or step.shown is not None:
            return
        self.find_groups(step)
        step.borrow_forecast()
        c.ek_errors_learn(&self.errors, step.count, &self.group[0], step.values.doubles(),
                          step.moments.doubles(), step.moments.doubles() + step.count,
                          step.engine.workspace(2 * self.errors.groups))


def measure_scales(const double[::1] times not None, const double[:, ::1] values not None,
                   double longest_gap, double noise):
    """Centre, spread, speed and noise. See csrc/adaptation/scales.h."""
    require(times.shape[0] == values.shape[0], "times")
    cdef c.ek_field_record record = c.ek_field_record(
        values.shape[0], values.shape[1], &times[0], &values[0, 0], longest_gap)
    cdef c.ek_scales found
    with nogil:
        found = c.ek_measure_scales(&record, noise)
    return found.centre, found.spread, found.speed, found.noise
