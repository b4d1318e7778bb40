# The integrator.
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_Calloc, PyMem_Free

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
}

cdef enum:
    # Variables times steps between two looks for Ctrl-C: a fraction of a second.
    WORK_PER_CALL = 1 << 20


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
    """A sum of compiled terms, each a (kind, parameters, shape, scratch, address) tuple."""

    cdef c_models.ek_system system
    cdef c_models.ek_term *terms
    cdef tuple arguments
    cdef Py_ssize_t free_parameters

    def __init__(self, Py_ssize_t variables, Py_ssize_t inputs, terms, source, fixed):
        cdef const int32_t[::1] shape, sources = source
        cdef const double[::1] constants = fixed
        self.arguments = (variables, inputs, tuple(terms), source, fixed)
        require(sum(term[1] for term in terms) == len(source) == len(fixed), "parameters")
        self.free_parameters = source.max(initial=-1) + 1
        self.terms = <c_models.ek_term *>PyMem_Calloc(len(terms), sizeof(c_models.ek_term))
        if self.terms == NULL:
            raise MemoryError
        for k, (kind, parameters, shape, scratch, address) in enumerate(terms):
            self.terms[k] = c_models.ek_term(term_kinds[kind], parameters, &shape[0], scratch,
                                      <c_models.ek_tendency><uintptr_t>address)
        self.system = c_models.ek_system(variables, inputs, len(terms), self.terms, &sources[0],
                                  &constants[0])

    def __dealloc__(self):
        PyMem_Free(self.terms)

    def integrate(self, Engine engine not None, Ensemble source not None, Ensemble target not None,
                  double start, double step, Py_ssize_t steps, known_inputs):
        """Rows are the state and then the parameters, which are copied. Leaves moments stale.

        Zero steps ask for the tendency. inputs has a row for every half step.
        """
        cdef Py_ssize_t n = self.system.variables, done = 0
        require(source.rows == target.rows >= n + self.free_parameters, "rows")
        require(source.members == target.members and steps >= 0, "members")
        cdef const double[:, ::1] inputs
        if self.system.inputs:
            inputs = known_inputs
            require(inputs is not None and inputs.shape[0] == 2 * steps + 1, "inputs")
            require(inputs.shape[1] == self.system.inputs, "inputs")
        cdef const c.ek_context *context = engine.ready()
        cdef double *space = engine.workspace(c_models.ek_integrate_workspace(context, &self.system))
        cdef c_models.ek_integration job = c_models.ek_integration(
            &self.system, source.members, source.z.values, source.z.values + n * source.width,
            target.z.values, start, step, 0, NULL)
        if target is not source:
            memcpy(target.z.values + n * source.width, job.parameters,
                   (source.rows - n) * source.width * sizeof(double))
        while True:
            job.steps = min(steps - done, 1 + WORK_PER_CALL // n)
            job.start = start + done * step
            if self.system.inputs:
                job.inputs = &inputs[2 * done, 0]
            with nogil:
                c_models.ek_integrate(context, &job, space)
            done += job.steps
            if done == steps:
                return
            job.state = job.result
            PyErr_CheckSignals()


@cython.final
cdef class Integrator(Propagator):
    cdef System compiled
    cdef double longest

    def __init__(self, System system not None, double step):
        require(step > 0 and not system.system.inputs, "arguments")
        self.compiled, self.longest, self.step = system, step, step

    cpdef advance(self, Engine engine, Ensemble source, Ensemble target, double t0, double t1,
                  Ensemble spread=None):
        cdef const c_models.ek_system *system = &self.compiled.system
        cdef Py_ssize_t n = system.variables, done = 0
        require(source.rows == target.rows >= n + self.compiled.free_parameters, "rows")
        require(source.members == target.members and t1 >= t0, "members or times")
        if t1 == t0:
            target.copy_from(source)
            return
        cdef double count = (t1 - t0 - 9e-16 * abs(t1)) / self.longest - 1e-6
        if count > 1e7:
            raise ValueError("that takes more than 10,000,000 steps")
        cdef Py_ssize_t steps = 1 + <Py_ssize_t>max(count, 0)
        cdef const c.ek_context *context = engine.ready()
        cdef double *space = engine.workspace(c_models.ek_integrate_workspace(context, system))
        cdef c_models.ek_integration job = c_models.ek_integration(
            system, source.members, source.z.values, source.z.values + n * source.width,
            target.z.values, t0, (t1 - t0) / steps, 0, NULL)
        if target is not source:
            memcpy(target.z.values + n * source.width, job.parameters,
                   (source.rows - n) * source.width * sizeof(double))
        while True:
            job.steps = min(steps - done, 1 + WORK_PER_CALL // n)
            job.start = t0 + done * job.step
            with nogil:
                c_models.ek_integrate(context, &job, space)
            done += job.steps
            if done == steps:
                return
            job.state = job.result
            PyErr_CheckSignals()
