# Declarations of the C library. The headers in csrc/ document them.
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t


cdef extern from "enkfml.h" nogil:
    ctypedef enum ek_status:
        EK_OK
        EK_BAD_ARGUMENT
        EK_NOT_FINITE
        EK_LAPACK_FAILED
        EK_ILL_CONDITIONED

    ctypedef struct ek_lapack:
        void *dgemm
        void *dsyevd
        void *dgesvd
        void *dsytrd

    ctypedef struct ek_kernels:
        const char *name

    ctypedef void (*ek_task)(void *, int) noexcept nogil

    ctypedef struct ek_context:
        const ek_lapack *lapack
        const ek_kernels *kernels
        int workers
        void (*run_team)(void *, ek_task, void *) noexcept nogil
        void *team
        int lapack_only

    const ek_kernels *ek_select_kernels(const char *)
    const char *ek_status_text(ek_status)
    size_t ek_etkf_workspace(ptrdiff_t, ptrdiff_t)
    ek_status ek_etkf(const ek_context *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t,
                      const double *, const double *, const double *, double *, double *)


cdef extern from "analysis/ensemble.h" nogil:
    ctypedef struct ek_ensemble:
        ptrdiff_t rows, members
        double *values
        double *mean
        double *std

    ctypedef struct ek_sparse:
        ptrdiff_t rows
        const int64_t *start
        const int32_t *index
        const double *value

    ctypedef struct ek_observed:
        ptrdiff_t count, members
        double *anomalies
        double *innovations

    ptrdiff_t ek_padded(ptrdiff_t)
    void ek_pack(ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t, double *)
    void ek_unpack(ptrdiff_t, ptrdiff_t, const double *, double *, ptrdiff_t)
    ek_status ek_update_moments(const ek_context *, const ek_ensemble *)
    void ek_observe(const ek_context *, const ek_ensemble *, const int32_t *, const double *,
                    const double *, const ek_observed *)
    size_t ek_multiply_workspace(const ek_context *, ptrdiff_t)
    ek_status ek_multiply_rows(const ek_context *, ptrdiff_t, ptrdiff_t, double *, const double *,
                               const double *, const double *, const ek_ensemble *, double *)


cdef extern from "linalg/basis.h" nogil:
    size_t ek_basis_workspace(ptrdiff_t)
    ptrdiff_t ek_split_basis(const ek_kernels *, const ek_ensemble *, ptrdiff_t, const int32_t *,
                             double *, double *)


cdef extern from "analysis/weights.h" nogil:
    ctypedef struct ek_weights:
        double *transform
        double *shift
        double misfit, log_determinant

    size_t ek_weights_workspace(ptrdiff_t, ptrdiff_t)
    ek_status ek_etkf_weights(const ek_context *, const ek_observed *, ek_weights *, double *)
    ek_status ek_serial_weights(const ek_context *, const ek_observed *, ek_weights *, double *)
    void ek_merge_weights(const ek_kernels *, ptrdiff_t, const ek_weights *, double *)
    size_t ek_finite_size_workspace(ptrdiff_t)
    ek_status ek_finite_size(const ek_context *, const ek_observed *, double, double, double *,
                             double *)


cdef extern from "analysis/local.h" nogil:
    ctypedef enum ek_local_method:
        EK_LETKF
        EK_LENSRF

    ctypedef struct ek_local:
        ek_local_method method
        ek_ensemble ensemble
        ek_observed observed
        ek_sparse site_rows
        ptrdiff_t globals
        const int32_t *global_rows
        double taper
        ek_sparse neighbours
        const int32_t *source_site
        const int32_t *observed_row
        const double *observed_std
        ek_sparse operator_ "operator"
        ek_sparse transpose
        double deficit
        double *reduction
        double misfit

    size_t ek_local_workspace(const ek_context *, const ek_local *)
    ek_status ek_local_update(const ek_context *, ek_local *, double *)
    ek_status ek_local_finish(const ek_context *, ek_local *, double *)


cdef extern from "analysis/ledger.h" nogil:
    enum:
        EK_FACTOR
        EK_EXCESS
        EK_ROW_ARRAYS
        EK_GLOBAL_PARAMETER
        EK_LOCAL_PARAMETER

    ctypedef struct ek_field:
        double size, share, noise, memory

    ctypedef struct ek_ledger:
        ptrdiff_t rows, fields
        const int32_t *field
        const double *fixed
        double *by_row
        ek_field *by_field
        double most_share
        int estimates_noise, local

    void ek_ledger_inflate(const ek_context *, const ek_ledger *, const ek_ensemble *, double)
    void ek_ledger_expect(const ek_context *, const ek_ledger *, const ek_ensemble *,
                          const ek_ensemble *)
    int ek_ledger_learn(const ek_ledger *, const ek_ensemble *, double, double)
