# Declarations of csrc/models.
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t

from .c cimport ek_context


cdef extern from "models/system.h" nogil:
    ctypedef enum ek_term_kind:
        EK_LORENZ63
        EK_LORENZ96
        EK_LORENZ05
        EK_MONOMIAL
        EK_POLYNOMIAL
        EK_FORCING
        EK_CONVNET
        EK_COMPILED

    ctypedef void (*ek_tendency)(double, const double *, const double *, double *) noexcept nogil

    ctypedef struct ek_term:
        ek_term_kind kind
        ptrdiff_t parameters
        const int32_t *shape
        ptrdiff_t scratch
        ek_tendency function

    ctypedef struct ek_system:
        ptrdiff_t variables, inputs, terms
        const ek_term *term
        const int32_t *source
        const double *fixed

    ctypedef struct ek_integration:
        const ek_system *system
        ptrdiff_t members
        const double *state
        const double *parameters
        double *result
        double start, step
        ptrdiff_t steps
        const double *inputs

    size_t ek_integrate_workspace(const ek_context *, const ek_system *)
    void ek_integrate(const ek_context *, const ek_integration *, double *)
