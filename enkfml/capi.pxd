# The C API for other Cython extensions: `from enkfml cimport capi`. There is nothing to link.
# enkfml.h, in enkfml.get_include(), documents each function under its name with ek_ in front.
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t


cdef extern from "enkfml.h" nogil:
    ctypedef enum ek_status:
        EK_OK
        EK_BAD_ARGUMENT
        EK_NOT_FINITE
        EK_LAPACK_FAILED
        EK_ILL_CONDITIONED

    ctypedef struct ek_lapack
    ctypedef struct ek_kernels
    ctypedef void (*ek_task)(void *, int) noexcept nogil

    ctypedef struct ek_context:
        const ek_lapack *lapack
        const ek_kernels *kernels
        int workers
        void (*run_team)(void *, ek_task, void *) noexcept nogil
        void *team
        int lapack_only

    ctypedef struct ek_localisation:
        ptrdiff_t sites
        const int32_t *variable_site
        const int32_t *observation_site
        const int64_t *start
        const int32_t *neighbour
        const double *weight
        double taper, deficit

    const double EK_NO_TAPER

    ctypedef void (*ek_tendency)(double, const double *, const double *, double *) noexcept nogil

    ctypedef enum ek_model_kind:
        EK_MODEL_LORENZ63
        EK_MODEL_LORENZ96
        EK_MODEL_LORENZ05
        EK_MODEL_MONOMIAL
        EK_MODEL_FUNCTION

    ctypedef struct ek_model:
        ek_model_kind kind
        int order
        ptrdiff_t variables, parameters
        double step
        ek_tendency tendency


ctypedef ek_status (*local_analysis)(
    const ek_context *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t, const double *,
    const double *, const double *, const ek_localisation *, double *, double *) noexcept nogil

cdef void default_context(ek_context *context) noexcept nogil
cdef const char *(*status_text)(ek_status) noexcept nogil
cdef double (*gaspari_cohn)(double, double) noexcept nogil
cdef size_t (*etkf_workspace)(ptrdiff_t, ptrdiff_t) noexcept nogil
cdef ek_status (*etkf)(
    const ek_context *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t, const double *,
    const double *, const double *, double *, double *) noexcept nogil
cdef size_t (*local_analysis_workspace)(
    const ek_context *, ptrdiff_t, ptrdiff_t, ptrdiff_t, const ek_localisation *) noexcept nogil
cdef local_analysis letkf
cdef local_analysis lensrf
cdef size_t (*advance_workspace)(const ek_context *, const ek_model *, ptrdiff_t) noexcept nogil
cdef ek_status (*advance)(
    const ek_context *, const ek_model *, ptrdiff_t, double *, double, double, double *
) noexcept nogil
