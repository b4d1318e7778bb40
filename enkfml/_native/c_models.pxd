# Declarations of csrc/models.
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t

from .c cimport ek_context


cdef extern from "models/solver.h" nogil:
    ctypedef enum ek_term_kind:
        EK_LORENZ63
        EK_LORENZ96
        EK_LORENZ05
        EK_MONOMIAL
        EK_POLYNOMIAL
        EK_FORCING
        EK_CONVNET
        EK_COMPILED
        EK_EXPRESSION
        EK_CALLBACK

    ctypedef void (*ek_tendency)(double, const double *, const double *, double *) noexcept nogil

    ctypedef struct ek_term:
        ek_term_kind kind
        ptrdiff_t parameters
        const int32_t *shape
        ptrdiff_t scratch
        ek_tendency function
        ptrdiff_t inputs
        const int32_t *input

    ctypedef struct ek_system:
        ptrdiff_t variables, inputs, terms
        const ek_term *term
        const int32_t *source
        const double *fixed

    enum:
        EK_MOST_STEPS

    ctypedef struct ek_table:
        ptrdiff_t count
        const double *times
        const double *pieces
        int impulses

    ctypedef struct ek_host:
        void *self
        int (*inputs)(void *, double, double *) except -1 nogil
        int (*term)(void *, ptrdiff_t, ptrdiff_t, double, const double *, const double *,
                    const double *, double *) except -1 nogil
        int (*poll)(void *) except -1 nogil

    ctypedef struct ek_problem:
        const ek_system *system
        ptrdiff_t tables
        const ek_table *table
        ek_host host
        double step, usual_step, longest, stiff_step
        ptrdiff_t most_steps, members
        const double *state
        const double *parameters
        double *result
        double start, end
        const double *spread

    ctypedef enum ek_outcome:
        EK_SOLVED
        EK_STOPPED
        EK_STALLED

    ctypedef struct ek_report:
        double time, stiff_step
        ptrdiff_t steps, stiff_steps, given_up

    size_t ek_solve_workspace(const ek_context *, const ek_problem *)
    # A host function that fails leaves its exception set.
    ek_outcome ek_solve(const ek_context *, const ek_problem *, double *,
                        ek_report *) except EK_STOPPED
    ek_outcome ek_slope(const ek_context *, const ek_problem *, double *) except EK_STOPPED
    double ek_count_steps(double, double, double)
