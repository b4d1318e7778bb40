# The integrator.
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stddef cimport ptrdiff_t

from . cimport c_models

cdef dict term_kinds = {
    "lorenz63": c_models.EK_LORENZ63,
    "lorenz96": c_models.EK_LORENZ96,
    "lorenz05": c_models.EK_LORENZ05,
    "monomial": c_models.EK_MONOMIAL,
    "polynomial": c_models.EK_POLYNOMIAL,
    "forcing": c_models.EK_FORCING,
    "convnet": c_models.EK_CONVNET,
    "compiled": c_models.EK_COMPILED,
    "expression": c_models.EK_EXPRESSION,
    "python": c_models.EK_CALLBACK,
}


def capsule_address(capsule):
    return <uintptr_t>PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef class Propagator:
    """Advances ensembles with one model. Not for two threads at once.

    Attributes:
        step: The typical step of the last call, for reports; 0 if the model takes none.
    """

    cdef public double step

    cpdef advance(self, Engine engine, Ensemble source, Ensemble target, double t0, double t1,
                  Ensemble spread=None):
        """Rows are the state, the parameters, then any others; all but the state are copied.

        target may be source, and its moments are left stale. No earlier call affects the result.
        With spread, the error need only be small beside spread.std; without, it is tight.
        """
        raise NotImplementedError

    cdef int prepare(self, Engine engine, Ensemble ensemble) except -1:
        """Must come before advance_nogil, for the widest ensemble that it will be given."""
        return 0

    cdef int advance_nogil(self, Engine engine, Ensemble source, Ensemble target, double t0,
                           double t1, Ensemble spread) except -1 nogil:
        """advance, for compiled loops. Only a model written in Python takes the GIL."""
        with gil:
            self.advance(engine, source, target, t0, t1, spread)
        return 0


@cython.final
cdef class System:
    """A sum of terms, as enkfml.models.program describes them. Threads may share it."""

    cdef c_models.ek_system system
    cdef c_models.ek_term *terms
    cdef readonly object program
    cdef Py_ssize_t free_parameters

    def __init__(self, Py_ssize_t variables, program):
        cdef const int32_t[::1] shape, inputs, sources = program.source
        cdef const double[::1] constants = program.fixed
        self.program, terms = program, program.terms
        count = sum([term.parameters for term in terms])
        require(count == sources.shape[0] == constants.shape[0], "parameters")
        self.free_parameters = program.source.max(initial=-1) + 1
        self.terms = <c_models.ek_term *>PyMem_Calloc(len(terms), sizeof(c_models.ek_term))
        if self.terms == NULL:
            raise MemoryError
        for k, term in enumerate(terms):
            shape, inputs = term.shape, term.inputs
            check_indices(inputs, 0, len(program.inputs))
            self.terms[k] = c_models.ek_term(
                term_kinds[term.kind], term.parameters, &shape[0], term.scratch,
                <c_models.ek_tendency><uintptr_t>term.address, inputs.shape[0], &inputs[0])
        self.system = c_models.ek_system(
            variables, len(program.inputs), len(terms), self.terms, &sources[0], &constants[0])

    def __dealloc__(self):
        PyMem_Free(self.terms)


cdef unpacked(const double *lanes, Py_ssize_t members, Py_ssize_t rows):
    array = np.empty((members, rows))
    if rows:
        c.ek_unpack(members, rows, lanes, data(array), rows)
    return array


cdef int call_term(void *self, ptrdiff_t number, ptrdiff_t members, double time,
                   const double *inputs, const double *x, const double *p,
                   double *dxdt) except -1 with gil:
    cdef System system = (<Integrator>self).system
    cdef const c_models.ek_term *term = system.terms + number
    cdef Py_ssize_t i, m, n = system.system.variables, width = c.ek_padded(members)
    values = [inputs[term.input[i]] for i in range(term.inputs)]
    cdef const double[:, ::1] rate = system.program.terms[number].function(
        time, unpacked(x, members, n), unpacked(p, members, term.parameters), values)
    require(rate.shape[0] == members and rate.shape[1] == n, "tendency")
    for i in range(n):
        for m in range(members):
            dxdt[i * width + m] += rate[m, i]
    return 0


cdef int call_inputs(void *self, double time, double *values) except -1 with gil:
    for number, function in (<Integrator>self).drive.functions:
        values[<Py_ssize_t>number] = function(time)
    return 0


cdef int look_for_signals(void *self) except -1 with gil:
    return PyErr_CheckSignals()


@cython.final
cdef class Integrator(Propagator):
    """Runs a System with the inputs of an enkfml.models.inputs.Drive. Step 0 controls the error.

    Attributes:
        steps, stiff_steps: How many the last call took, and how many of those were implicit.
        given_up: How many members no step could follow in the last call. They are NaN.
    """

    cdef System system
    cdef object drive
    cdef c_models.ek_problem problem
    cdef c_models.ek_table *tables
    cdef double first, last, longest, stiff_step
    cdef bint hides_time, searches_time
    cdef readonly Py_ssize_t steps, stiff_steps, given_up

    def __init__(self, System system not None, drive, double step):
        cdef const double[::1] times
        cdef const double[:, ::1] pieces
        program, count = system.program, len(drive.tables)
        require(step >= 0 and count >= system.system.inputs and self.tables == NULL, "arguments")
        self.system, self.drive, self.step = system, drive, step
        self.first, self.last = drive.first, drive.last
        self.longest, self.searches_time = program.longest, program.may_pulse
        self.tables = <c_models.ek_table *>PyMem_Calloc(count + 1, sizeof(c_models.ek_table))
        if self.tables == NULL:
            raise MemoryError
        for k, (times, pieces, impulses) in enumerate(drive.tables):
            require(pieces.shape[0] == times.shape[0] and pieces.shape[1] == 4, "inputs")
            self.tables[k] = c_models.ek_table(times.shape[0], &times[0], &pieces[0, 0], impulses)
        self.problem.system, self.problem.table = &system.system, self.tables
        self.problem.tables, self.problem.step = count, step
        self.problem.usual_step = program.usual_step
        self.problem.host.self, self.problem.host.poll = <void *>self, look_for_signals
        if drive.functions:
            self.problem.host.inputs = call_inputs
        for term in program.terms:
            self.hides_time |= term.kind in ("python", "compiled")
            if term.kind == "python":
                self.problem.host.term = call_term

    def __dealloc__(self):
        PyMem_Free(self.tables)

    cpdef advance(self, Engine engine, Ensemble source, Ensemble target, double t0, double t1,
                  Ensemble spread=None):
        require(engine is not None and source is not None and target is not None, "arguments")
        engine.ready()
        with nogil:
            self.advance_nogil(engine, source, target, t0, t1, spread)

    def slope(self, Engine engine not None, Ensemble ensemble not None, double time):
        """Replaces the state by its tendency."""
        engine.ready()
        cdef c_models.ek_problem problem = self.problem
        problem.step = 1
        cdef double *space = self.pose(&problem, engine, ensemble, ensemble, time, time)
        with nogil:
            c_models.ek_slope(&engine.context, &problem, space)

    cdef int prepare(self, Engine engine, Ensemble ensemble) except -1:
        engine.ready()
        return 0

    cdef double *pose(self, c_models.ek_problem *problem, Engine engine, Ensemble source,
                      Ensemble target, double t0, double t1) except NULL nogil:
        """Completes the problem, and returns its workspace."""
        cdef Py_ssize_t n = problem.system.variables
        if not (source.rows == target.rows >= n + self.system.free_parameters
                and source.members == target.members and t0 <= t1):
            with gil:
                raise ValueError("mismatched ensembles or times")
        if t0 < self.first or t1 > self.last:
            with gil:
                self.drive.refuse(t0, t1)
        problem.members, problem.start, problem.end = source.members, t0, t1
        problem.state, problem.result = source.z.values, target.z.values
        problem.parameters = source.z.values + n * source.width
        cdef size_t size = c_models.ek_solve_workspace(&engine.context, problem)
        if size > engine.capacity:
            with gil:
                engine.workspace(size)
        return engine.space

    cdef int advance_nogil(self, Engine engine, Ensemble source, Ensemble target, double t0,
                           double t1, Ensemble spread) except -1 nogil:
        cdef c_models.ek_problem problem = self.problem
        cdef c_models.ek_report report
        self.problem.stiff_step = 0  # a hint is for one call
        cdef double *space = self.pose(&problem, engine, source, target, t0, t1)
        cdef Py_ssize_t n = problem.system.variables, kept = n if t1 > t0 else 0
        if problem.step and t1 - t0 > problem.step * c_models.EK_MOST_STEPS:
            with gil:
                count_steps(t0, t1, problem.step)
        if spread is not None:
            if spread.rows < n:
                with gil:
                    raise ValueError("mismatched spread")
            problem.spread = spread.z.std
        if target is not source:
            memcpy(target.z.values + kept * source.width, source.z.values + kept * source.width,
                   (source.rows - kept) * source.width * sizeof(double))
        if t1 == t0:
            return 0
        # A long step could pass over a pulse in the equations themselves without a sign of it.
        problem.longest = self.longest
        if self.searches_time:
            problem.longest = min(self.longest, (t1 - t0) / (256 if spread is None else 32))
        elif self.hides_time and spread is None:
            problem.longest = min(self.longest, max(0.1, (t1 - t0) / 64))
        if c_models.ek_solve(&engine.context, &problem, space, &report) == c_models.EK_STALLED:
            with gil:
                raise NumericalError(
                    f"the equations cannot be integrated accurately past time {report.time:g}: "
                    f"reaching {t1:g} would take over {c_models.EK_MOST_STEPS:,} steps. They may "
                    "switch back and forth there, or be too fast or too stiff for their size. "
                    "Smooth them, or give step= to do without error control")
        self.steps, self.stiff_steps = report.steps, report.stiff_steps
        self.given_up, self.stiff_step = report.given_up, report.stiff_step
        if not problem.step and report.steps:
            self.step = (t1 - t0) / report.steps
        return 0


def count_steps(double t0, double t1, double step):
    """The fewest equal steps from t0 to t1 that are no longer than step, up to rounding."""
    cdef double steps = c_models.ek_count_steps(t0, t1, step)
    if steps > c_models.EK_MOST_STEPS:
        raise ValueError(
            f"going from time {t0:g} to {t1:g} with step {step:g} takes more than "
            f"{c_models.EK_MOST_STEPS:,} steps; check that the times and the step are in the "
            "same unit")
    return int(steps)
