# Values whose errors are not normal. csrc/analysis/equivalent.h and likelihood.h describe them.
from libc.math cimport sqrt

cdef enum:
    SCALAR_FIELDS = 9
    POSTERIOR_FIELDS = 12


cdef inline c.ek_scalar scalar_at(const double[:, ::1] p, Py_ssize_t j) noexcept nogil:
    return c.ek_scalar(p[0, j], p[1, j], p[2, j], p[3, j], p[4, j], p[5, j], p[6, j], p[7, j],
                       p[8, j])


def log_likelihoods(const double[:, ::1] table not None):
    """table has rows of kind, value, low, high, scale and quantity."""
    require(table.shape[0] == 6, "rows")
    result = new_array(table.shape[1])
    cdef double *out = data(result)
    cdef c.ek_measurement seen
    cdef Py_ssize_t j
    with nogil:
        for j in range(table.shape[1]):
            seen = c.ek_measured(<int>table[0, j], table[1, j], table[2, j], table[3, j],
                                 table[4, j])
            out[j] = c.ek_log_likelihood(&seen, table[5, j])
    return result


def scalar_posteriors(const double[:, ::1] problems not None):
    """Both arrays have a row for each field, and a column for each value."""
    require(problems.shape[0] == SCALAR_FIELDS, "rows")
    cdef Py_ssize_t j, k, count = problems.shape[1]
    result = new_array((POSTERIOR_FIELDS, count))
    cdef double *out = data(result)
    cdef double fields[POSTERIOR_FIELDS]
    cdef c.ek_scalar problem
    cdef c.ek_posterior found
    with nogil:
        for j in range(count):
            problem = scalar_at(problems, j)
            found = c.ek_scalar_posterior(&problem)
            memcpy(fields, &found, sizeof(fields))
            for k in range(POSTERIOR_FIELDS):
                out[k * count + j] = fields[k]
    return result


def correlations(const double[:, :] members not None, const double[:] mean not None,
                 const double[:] std not None):
    """Returns the correlations of the columns, and the greatest size of one between two."""
    cdef Py_ssize_t i, j, k, n = members.shape[0], count = members.shape[1]
    require(n > 1 and count == mean.shape[0] == std.shape[0], "columns")
    anomalies = new_array((count, n))
    cdef double *out = data(anomalies)
    cdef double scale, closest = 0
    for i in range(count):
        scale = 1 / (std[i] * sqrt(n - 1))
        for k in range(n):
            out[i * n + k] = (members[k, i] - mean[i]) * scale
    result = anomalies.dot(anomalies.T)
    out = data(result)
    for i in range(count):
        for j in range(i):
            closest = max(closest, abs(out[i * count + j]))
    return result, closest


def scale_evidence(const double[:, ::1] problems not None, list columns, scales, double least):
    """The log-evidence of these values for each scale. A value counts for no less than least,
    against its own best scale."""
    cdef const double[::1] tried = scales
    cdef Py_ssize_t j, k, count = tried.shape[0]
    result = np.zeros((2, count))
    cdef double *total = data(result)
    cdef double *own = total + count
    cdef double best
    cdef c.ek_scalar problem
    for j in columns:
        require(problems.shape[0] == SCALAR_FIELDS and 0 <= j < problems.shape[1], "columns")
        problem, best = scalar_at(problems, j), -1e300
        for k in range(count):
            problem.scale = tried[k]
            own[k] = c.ek_log_evidence(&problem)
            best = max(best, own[k])
        for k in range(count):
            total[k] += max(least, own[k] - best)
    return result[0]


def give_shapes(Step step not None, const double[:, ::1] problems not None,
                const double[::1] widening not None, bint local):
    """Gives each observed row the shape of its posterior if it is bounded, and any spread that its
    normal equivalent could not. Unless the filter is local, the other rows follow by regression."""
    cdef const int32_t[::1] rows = step.observations.indices
    cdef Ensemble target = step.target, matrix = None
    cdef Py_ssize_t i, j, k, n = target.members
    require(problems.shape[0] == SCALAR_FIELDS, "rows")
    require(problems.shape[1] == widening.shape[0] == rows.shape[0], "observations")
    check_indices(rows, 0, target.rows)
    space = new_array(2 * n)
    cdef double *now = data(space)
    cdef double *change = now + n
    cdef double *row
    cdef double mean, std
    cdef c.ek_scalar problem
    for j in range(rows.shape[0]):
        problem, mean, std = scalar_at(problems, j), target.z.mean[rows[j]], target.z.std[rows[j]]
        if not (std > 1e-9 * abs(mean) and (problem.floor > -1e300 or widening[j] > 1.01)):
            continue
        row = target.z.values + rows[j] * target.width
        for i in range(n):
            now[i] = change[i] = (row[i] - mean) / std
        if problem.floor > -1e300:
            c.ek_give_shape(&problem, n, change)
        for i in range(n):
            change[i] = widening[j] * change[i] - now[i]
        if local:
            for i in range(n):
                row[i] += std * change[i]
            continue
        matrix = matrix or Ensemble(n, n)
        for i in range(n):
            for k in range(n):
                matrix.z.values[i * matrix.width + k] = (i == k) + now[i] * change[k] / (n - 1)
        step.transform(matrix)
    target.update_moments(step.engine)
