# The local analyses.
from libc.stdint cimport int64_t


@cython.final
cdef class Sparse:
    """Compressed sparse rows, checked once so that C can trust them."""

    cdef c.ek_sparse matrix
    cdef readonly object start, index, value
    cdef readonly Py_ssize_t columns

    def __init__(self, start, index, value, Py_ssize_t columns):
        self.start = np.ascontiguousarray(start, dtype=np.int64)
        self.index = np.ascontiguousarray(index, dtype=np.int32)
        self.value = np.ascontiguousarray(value, dtype=np.float64)
        self.columns = columns
        cdef const int64_t[::1] starts = self.start
        cdef const int32_t[::1] indices = self.index
        cdef const double[::1] values = self.value
        cdef Py_ssize_t i, rows = starts.shape[0] - 1
        require(rows >= 0 and starts[0] == 0, "row starts")
        require(starts[rows] == indices.shape[0] == values.shape[0], "entries")
        for i in range(rows):
            require(starts[i] <= starts[i + 1], "row starts")
        check_indices(indices, 0, columns)
        self.matrix = c.ek_sparse(rows, &starts[0], &indices[0], &values[0])

    def __reduce__(self):
        return Sparse, (self.start, self.index, self.value, self.columns)

    def take_columns(self, const int32_t[::1] columns not None):
        """These columns, which may repeat, of a symmetric matrix. Each row's entries come out in
        order, so sums over them round as they would in a matrix that was built directly."""
        cdef c.ek_sparse m = self.matrix
        require(m.rows == self.columns, "a square matrix")
        check_indices(columns, 0, self.columns)
        cdef int64_t[::1] start = np.zeros(m.rows + 2, np.int64)
        cdef int32_t k
        cdef int64_t i, entry, place
        for k in range(columns.shape[0]):
            for entry in range(m.start[columns[k]], m.start[columns[k] + 1]):
                start[m.index[entry] + 2] += 1
        for i in range(2, m.rows + 2):
            start[i] += start[i - 1]
        cdef int32_t[::1] index = np.empty(start[m.rows + 1], np.int32)
        cdef double[::1] value = np.empty(start[m.rows + 1])
        for k in range(columns.shape[0]):
            for entry in range(m.start[columns[k]], m.start[columns[k] + 1]):
                place = start[m.index[entry] + 1]
                index[place], value[place] = k, m.value[entry]
                start[m.index[entry] + 1] += 1
        return Sparse(start.base[:m.rows + 1], index.base, value.base, columns.shape[0])


def find_neighbours(const double[:, ::1] sites not None, const double[:, ::1] sources not None,
                    const double[::1] period not None, int64_t most):
    """The weights from each site to the sources, or None if there are over most of them. See
    csrc/analysis/neighbours.h."""
    cdef Py_ssize_t axes = sites.shape[1]
    require(1 <= axes <= 4 and axes == sources.shape[1] == period.shape[0], "dimensions")
    cdef c.ek_places places = c.ek_places(
        axes, sites.shape[0], sources.shape[0], &sites[0, 0], &sources[0, 0], &period[0])
    cdef double[::1] space = new_array(c.ek_neighbours_workspace(&places))
    cdef int64_t[::1] start = new_array(places.sites + 1, np.int64)
    cdef bint few
    with nogil:
        few = c.ek_count_neighbours(&places, most, &start[0], &space[0])
    if not few:
        return None
    cdef int32_t[::1] index = new_array(start[places.sites], np.int32)
    cdef double[::1] weight = new_array(start[places.sites])
    with nogil:
        c.ek_fill_neighbours(&places, &start[0], &index[0], &weight[0], &space[0])
    return Sparse(start.base, index.base, weight.base, places.sources)


def poles(double upper):
    """The shifts and weights of csrc/linalg/poles.h."""
    require(0 <= upper < 1e34, "bound")
    cdef c.ek_poles found
    found.count = 0
    c.ek_poles_on(upper, &found)
    return [[found.shift[k] for k in range(found.count)],
            [found.weight[k] for k in range(found.count)]]


cdef int call_solver(void *solver, const double *covariances, Py_ssize_t localised, double upper,
                     double cost, double *residuals) noexcept with gil:
    """solver is a list of the function, the number of covariances, and the observations. An error
    is appended to it."""
    solve, count, observed = <list>solver
    try:
        values = new_array(count)
        lanes = np.zeros_like((<Observed>observed).lanes[:len(observed.innovations)])
        memcpy(data(values), covariances, values.nbytes)
        found = solve(values, localised, upper, cost)
        if found is not None:
            lanes[:, :found.shape[1]] = found
            memcpy(residuals, data(lanes), lanes.nbytes)
        return found is not None
    except BaseException as error:
        (<list>solver).append(error)
        return -1


def local_analysis(Engine engine not None, Ensemble ensemble not None, Observed observed not None,
                   bint by_domain, Sparse site_rows not None, const int32_t[::1] global_rows,
                   double taper, Sparse neighbours not None, const int32_t[::1] source_site,
                   const int32_t[::1] observed_row, const double[::1] observed_std, double deficit,
                   Sparse operator=None, Sparse transpose=None, add_up=None, solve=None):
    """Updates the ensemble in place and returns the misfit. csrc/analysis/local.h has the terms.

    add_up, if given, turns this process's share of the reduction into the total, in place.
    solve takes the LEnSRF's covariances and the next three arguments of ek_local's, and returns
    the residuals or None.
    """
    cdef c.ek_local job
    cdef Py_ssize_t count = observed.y.count, sources = neighbours.columns
    require(observed.y.members == ensemble.members, "members")
    require(site_rows.columns == ensemble.rows, "rows")
    require(site_rows.matrix.rows == neighbours.matrix.rows, "sites")
    check_indices(global_rows, 0, ensemble.rows)
    job.operator_ = job.transpose = c.ek_sparse(0, NULL, NULL, NULL)
    if operator is None:
        require(sources == count, "observations")
    else:
        require(not by_domain and transpose is not None and sources <= ensemble.rows, "method")
        require(operator.matrix.rows == count == transpose.columns, "observations")
        require(operator.columns == sources == transpose.matrix.rows, "sources")
        job.operator_, job.transpose = operator.matrix, transpose.matrix
    if by_domain:
        require(observed_row.shape[0] == count == observed_std.shape[0], "observations")
        check_indices(observed_row, -1, ensemble.rows)
    else:
        require(source_site.shape[0] == sources, "sources")
        check_indices(source_site, 0, neighbours.matrix.rows)

    reduction = aligned_zeros(ensemble.members, ensemble.width)
    job.method = c.EK_LETKF if by_domain else c.EK_LENSRF
    job.ensemble, job.observed = ensemble.z, observed.y
    job.site_rows, job.neighbours = site_rows.matrix, neighbours.matrix
    job.globals, job.global_rows = global_rows.shape[0], &global_rows[0]
    job.source_site, job.observed_row = &source_site[0], &observed_row[0]
    job.observed_std, job.reduction = &observed_std[0], data(reduction)
    job.taper, job.deficit, job.solve = taper, deficit, NULL
    cdef list solver = []
    cdef Py_ssize_t k, links = 0
    if solve is not None and not by_domain:
        for k in range(sources):
            links += (job.neighbours.start[source_site[k] + 1]
                      - job.neighbours.start[source_site[k]])
        solver += solve, links, observed
        job.solve, job.solver = call_solver, <void *>solver

    cdef const c.ek_context *context = engine.ready()
    cdef double *space = engine.workspace(c.ek_local_workspace(context, &job))
    cdef c.ek_status status
    with nogil:
        status = c.ek_local_update(context, &job, space)
    if len(solver) > 3:
        raise solver.pop()
    check(status)
    if add_up is not None:
        add_up(reduction)
    with nogil:
        status = c.ek_local_finish(context, &job, space)
    check(status)
    return job.misfit
