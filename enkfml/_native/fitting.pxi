# Whole-record fits: passes of a Kalman filter, and a model along a series of times.
from libc.math cimport NAN

from . cimport c_fitting

cdef enum:
    NODES_BETWEEN_SIGNALS = 1024
    # An implicit step costs about this many explicit ones more.
    STIFF_EXTRA = 3

cdef const c.ek_kernels *fastest_kernels = c.ek_select_kernels(NULL)


@cython.final
cdef class LinearObservations:
    """Observations as linear functions of the state at nodes: ek_record in fitting.h."""

    cdef c_fitting.ek_record record
    cdef readonly object span, first, weights, values, std

    def __init__(self, span, first, weights, values, std):
        self.span, self.first, self.weights = span, first, weights
        self.values, self.std = values, std
        cdef const double[::1] spans = span, seen = values, errors = std
        cdef const double[:, ::1] rows = weights
        cdef const int32_t[::1] starts = first
        cdef Py_ssize_t k, nodes = spans.shape[0], count = rows.shape[0]
        require(starts.shape[0] == nodes + 1 > 1 and spans[0] < 0 < rows.shape[1], "nodes")
        require(seen.shape[0] == errors.shape[0] == count == starts[nodes], "observations")
        for k in range(nodes):
            require(0 <= starts[k] <= starts[k + 1], "observations")
        self.record = c_fitting.ek_record(
            rows.shape[1], nodes, &spans[0], &starts[0], &rows[0, 0], &seen[0], &errors[0])

    def solve(self, const double[:, :, ::1] transition not None,
              const double[:, :, ::1] shift not None, const double[::1] noise not None,
              bint continuous, int depth):
        """The fields of ek_linear: innovations and spreads; from depth 1 the filter's means and
        roots; at 2 the means are smoothed; and at 3 there are covariances too."""
        cdef Py_ssize_t n = self.record.variables, nodes = self.record.nodes
        cdef Py_ssize_t columns = shift.shape[2], count = self.record.first[nodes]
        require(transition.shape[0] == shift.shape[0] == nodes and columns > 0, "nodes")
        require(transition.shape[1] == transition.shape[2] == shift.shape[1] == n, "variables")
        require(noise.shape[0] == n, "noise")
        cdef Py_ssize_t given = columns
        if min(n, given) >= c_fitting.EK_LEAST_WIDE:  # whole registers are worth blank columns
            columns = c.ek_padded(given)
            shift = np.pad(shift, [(0, 0), (0, 0), (0, columns - given)])
        innovations, spreads = np.empty((count, columns)), np.empty(count)
        means = np.empty((nodes * (depth > 0), n, columns))
        roots = np.empty((nodes * (depth > 0), n, n))
        covariances = np.empty((nodes * (depth > 2), n, n))
        cdef c_fitting.ek_linear job = c_fitting.ek_linear(
            columns, &transition[0, 0, 0], &shift[0, 0, 0],
            c_fitting.ek_forcing(&noise[0], continuous), data(innovations), data(spreads),
            NULL, data(roots), depth > 1, NULL)
        if depth > 0:
            job.means = data(means)
        if depth > 2:
            job.covariances = data(covariances)
        workspace = np.empty(c_fitting.ek_linear_workspace(&self.record, &job))
        cdef double *space = data(workspace)
        cdef const c.ek_kernels *kernels = fastest_kernels
        with nogil:
            c_fitting.ek_linear_solve(kernels, &self.record, &job, space)
        return innovations[:, :given], spreads, means[..., :given], roots, covariances


cdef int advance_to(void *course, Py_ssize_t node) except -1 nogil:
    return (<Course>course).advance(node)


@cython.final
cdef class Course:
    """A model along the times of one series. Not for two threads at once.

    The lanes of each call hold the parameters, and their state is overwritten. resolution is
    (nodes, variables): what the integrator's error should be small beside, or None for tight.

    Attributes:
        steps: How many the integrator took in the last call, counted as explicit ones.
        most_steps: Past this many in one call the rest of the run is NaN; 0 for no limit.
    """

    cdef readonly Py_ssize_t steps
    cdef public Py_ssize_t most_steps
    cdef Integrator integrator
    cdef Propagator propagator
    cdef Engine engine
    cdef Ensemble lanes, spread
    cdef const double[::1] times
    cdef const double[:, ::1] resolution
    cdef Py_ssize_t variables

    def __init__(self, Propagator propagator not None, Engine engine not None, times,
                 Py_ssize_t variables):
        self.propagator, self.engine, self.times = propagator, engine, times
        self.variables = variables
        self.integrator = propagator if isinstance(propagator, Integrator) else None
        require(self.times.shape[0] > 0 < variables, "times")

    cdef int fits(self, array) except -1:
        return require(array.shape[:2] == (self.times.shape[0], self.variables), "nodes")

    cdef c_fitting.ek_course begin(self, Ensemble lanes, fd_steps, resolution) except *:
        require(lanes.rows >= self.variables, "rows")
        self.lanes, self.spread, self.steps = lanes, None, 0
        if resolution is not None:
            self.fits(resolution)
            self.resolution, self.spread = resolution, Ensemble(lanes.rows, 1)
        cdef double *steps = NULL
        if fd_steps is not None:
            self.fits(fd_steps)
            require(fd_steps.ndim == 2 and fd_steps.flags.c_contiguous, "fd_steps")
            steps = data(fd_steps)
        self.propagator.prepare(self.engine, lanes)
        return c_fitting.ek_course(
            self.variables, self.times.shape[0], lanes.members, lanes.z.values, steps,
            advance_to, <void *>self)

    cdef int advance(self, Py_ssize_t node) except -1 nogil:
        if node % NODES_BETWEEN_SIGNALS == 0:
            with gil:
                PyErr_CheckSignals()
        if self.spread is not None:
            memcpy(self.spread.z.std, &self.resolution[node, 0], self.variables * sizeof(double))
        cdef Py_ssize_t k
        if 0 < self.most_steps < self.steps:
            for k in range(self.variables * self.lanes.width):
                self.lanes.z.values[k] = NAN if k % self.lanes.width < self.lanes.members else 0
            return 0
        if self.integrator is not None:
            self.integrator.problem.most_steps = self.most_steps
            # Stiff equations would otherwise be found to be so again in every interval.
            self.integrator.problem.stiff_step = self.integrator.stiff_step if node > 1 else 0
        self.propagator.advance_nogil(
            self.engine, self.lanes, self.lanes, self.times[node - 1], self.times[node],
            self.spread)
        if self.integrator is None:
            self.steps += 1
        else:
            self.steps += self.integrator.steps + STIFF_EXTRA * self.integrator.stiff_steps
        return 0

    def linearise(self, Ensemble lanes not None, const double[:, ::1] path not None, fd_steps,
                  resolution, const double[::1] steps not None,
                  double[:, :, ::1] transition not None, double[:, :, ::1] shift not None):
        """ek_linearise in fitting.h."""
        cdef Py_ssize_t n = self.variables, nodes = self.times.shape[0]
        require(path.shape[0] == transition.shape[0] == shift.shape[0] == nodes, "nodes")
        require(path.shape[1] == transition.shape[1] == transition.shape[2] == n, "variables")
        require(shift.shape[1] == n and fd_steps is not None, "variables")
        require(shift.shape[2] == lanes.members - n == steps.shape[0] + 1, "lanes")
        cdef c_fitting.ek_course course = self.begin(lanes, fd_steps, resolution)
        with nogil:
            c_fitting.ek_linearise(
                &course, &path[0, 0], &steps[0], &transition[0, 0, 0], &shift[0, 0, 0])

    def filter_copies(self, Ensemble lanes not None, LinearObservations evidence not None,
                      fd_steps, resolution,
                      const double[:, ::1] anchors not None, const double[::1] mean not None,
                      const double[:, ::1] root not None, const double[:, ::1] noise not None,
                      bint continuous, const int32_t[::1] group not None,
                      const double[:, ::1] factors not None):
        """ek_filter_copies in fitting.h. Returns the innovations and their spreads."""
        cdef Py_ssize_t n = self.variables, copies = noise.shape[0], count = group.shape[0]
        require(evidence.record.nodes == anchors.shape[0] == self.times.shape[0], "nodes")
        require(evidence.record.variables == anchors.shape[1] == noise.shape[1] == n, "variables")
        require(mean.shape[0] == root.shape[0] == root.shape[1] == n, "first state")
        require(lanes.members == copies * (n + 1) and factors.shape[0] == copies, "lanes")
        require(count == len(evidence.values) and fd_steps is not None, "observations")
        check_indices(group, 0, factors.shape[1])
        cdef c_fitting.ek_course course = self.begin(lanes, fd_steps, resolution)
        innovations, spreads = np.empty((count, copies)), np.empty((count, copies))
        cdef c_fitting.ek_copies job = c_fitting.ek_copies(
            copies, factors.shape[1], &noise[0, 0], continuous, &group[0], &factors[0, 0],
            &anchors[0, 0], &mean[0], &root[0, 0], data(innovations), data(spreads))
        workspace = np.empty(c_fitting.ek_copies_workspace(n, copies))
        cdef double *space = data(workspace)
        with nogil:
            c_fitting.ek_filter_copies(&evidence.record, &course, &job, space)
        return innovations, spreads

    def run(self, Ensemble lanes not None, double[:, :, ::1] path not None, resolution=None):
        """A free run. path is (nodes, variables, members): on entry the first state and then what
        to add after each interval, and on return the states."""
        cdef Py_ssize_t k, i, m, n = self.variables
        require(path.shape[0] == self.times.shape[0] and path.shape[1] == n, "nodes")
        require(path.shape[2] == lanes.members, "members")
        self.begin(lanes, None, resolution)
        cdef double *row
        with nogil:
            for k in range(path.shape[0]):
                if k:
                    self.advance(k)
                for i in range(n):
                    row = lanes.z.values + i * lanes.width
                    for m in range(lanes.members):
                        if k:
                            path[k, i, m] += row[m]
                        row[m] = path[k, i, m]
