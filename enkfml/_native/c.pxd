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
    void ek_spread_about(const ek_kernels *, const ek_ensemble *, const double *, double, double *)
    void ek_observe(const ek_context *, const ek_ensemble *, const int32_t *, const double *,
                    const double *, const ek_observed *)
    size_t ek_multiply_workspace(const ek_context *, ptrdiff_t)
    ek_status ek_multiply_rows(const ek_context *, ptrdiff_t, ptrdiff_t, double *, const double *,
                               const double *, const double *, const ek_ensemble *, double *)


cdef extern from "linalg/basis.h" nogil:
    size_t ek_basis_workspace(ptrdiff_t)
    ptrdiff_t ek_split_basis(const ek_kernels *, const ek_ensemble *, ptrdiff_t, const int32_t *,
                             double *, double *)


cdef extern from "linalg/triangle.h" nogil:
    int ek_orthonormalise(const ek_kernels *, ptrdiff_t, ptrdiff_t, double *, double *, double *)


cdef extern from "analysis/weights.h" nogil:
    ctypedef struct ek_weights:
        double *transform
        double *shift
        double misfit, log_determinant

    size_t ek_weights_workspace(ptrdiff_t, ptrdiff_t)
    ek_status ek_etkf_weights(const ek_context *, const ek_observed *, ek_weights *, double *)
    size_t ek_few_workspace(ptrdiff_t)
    int ek_etkf_of_few(const ek_context *, const ek_observed *, const ek_ensemble *, ek_weights *,
                       double *)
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
        int (*solve)(void *, const double *, Py_ssize_t, double, double, double *) noexcept nogil
        void *solver
        double *reduction
        double misfit

    size_t ek_local_workspace(const ek_context *, const ek_local *)
    ek_status ek_local_update(const ek_context *, ek_local *, double *)
    ek_status ek_local_finish(const ek_context *, ek_local *, double *)


cdef extern from "linalg/poles.h" nogil:
    enum: EK_MOST_POLES
    ctypedef struct ek_poles:
        ptrdiff_t count
        double shift[EK_MOST_POLES]
        double weight[EK_MOST_POLES]
    void ek_poles_on(double, ek_poles *)


cdef extern from "adaptation/inflation.h" nogil:
    enum:
        EK_FACTOR
        EK_EXCESS
        EK_SENSITIVITY
        EK_ROW_ARRAYS
        EK_GLOBAL_PARAMETER
        EK_LOCAL_PARAMETER

    ctypedef struct ek_field:
        double size, share, noise, removed, memory, cycles, shrinkage

    ctypedef struct ek_inflation:
        ptrdiff_t rows, fields
        const int32_t *field
        const double *fixed
        double *by_row
        ek_field *by_field
        double most_share
        int estimates_noise, local

    void ek_inflation_apply(const ek_context *, const ek_inflation *, const ek_ensemble *, double)
    void ek_inflation_expect(const ek_context *, const ek_inflation *, const ek_ensemble *,
                             const ek_ensemble *)
    void ek_inflation_learn(const ek_inflation *, const ek_ensemble *, double, double)


cdef extern from "adaptation/forgetting.h" nogil:
    ctypedef struct ek_forgetting_totals:
        double carried

    ctypedef struct ek_forgetting:
        ptrdiff_t count, rank
        const int32_t *rows
        int has_placebo
        const double *to_prior
        double *whitener
        const double *origin
        double *last_mean
        double *sensitivity
        ek_forgetting_totals *totals

    int ek_forgetting_is_due(const ek_forgetting *, double)
    size_t ek_forgetting_workspace(const ek_forgetting *, ptrdiff_t)
    ek_status ek_forgetting_review(const ek_context *, const ek_forgetting *, const ek_ensemble *,
                                   double, double, double *, double *)


cdef extern from "adaptation/noise.h" nogil:
    ctypedef struct ek_noise:
        ptrdiff_t count
        const int32_t *rows
        const double *std
        ptrdiff_t room
        const double *directions

    size_t ek_noise_root_workspace(const ek_noise *, ptrdiff_t)
    ek_status ek_noise_by_root(const ek_context *, const ek_noise *, const ek_ensemble *, double *)
    size_t ek_noise_triangle_workspace(ptrdiff_t, ptrdiff_t)
    int ek_noise_by_triangle(const ek_kernels *, const ek_noise *, ptrdiff_t, const int32_t *,
                             const ek_ensemble *, double *, double *)
    size_t ek_noise_sampling_workspace(const ek_noise *, ptrdiff_t)
    void ek_noise_by_sampling(const ek_kernels *, const ek_noise *, const double *,
                              const ek_ensemble *, double *)


cdef extern from "adaptation/errors.h" nogil:
    ctypedef struct ek_errors:
        ptrdiff_t groups
        double *std
        double *information
        double *cycles

    void ek_errors_learn(const ek_errors *, ptrdiff_t, const int32_t *, const double *,
                         const double *, const double *, double *)


cdef extern from "adaptation/scales.h" nogil:
    ctypedef struct ek_field_record:
        ptrdiff_t times, variables
        const double *time
        const double *values
        double longest_gap

    ctypedef struct ek_scales:
        double centre, spread, speed, noise

    ek_scales ek_measure_scales(const ek_field_record *, double)


cdef extern from "analysis/bounds.h" nogil:
    void ek_to_physical(double, double, ptrdiff_t, double *)
    void ek_to_latent(double, double, ptrdiff_t, double *)


cdef extern from "analysis/likelihood.h" nogil:
    ctypedef struct ek_measurement:
        pass
    ek_measurement ek_measured(int, double, double, double, double)
    double ek_log_likelihood(const ek_measurement *, double)


cdef extern from "analysis/equivalent.h" nogil:
    ctypedef struct ek_scalar:
        double kind, value, low, high, scale, floor, ceiling, mean, std
    ctypedef struct ek_posterior:
        pass
    ek_posterior ek_scalar_posterior(const ek_scalar *)
    double ek_log_evidence(const ek_scalar *)
    void ek_give_shape(const ek_scalar *, ptrdiff_t, double *)


cdef extern from "analysis/neighbours.h" nogil:
    ctypedef struct ek_places:
        ptrdiff_t dimensions, sites, sources
        const double *site
        const double *source
        const double *period

    size_t ek_neighbours_workspace(const ek_places *)
    int ek_count_neighbours(const ek_places *, int64_t, int64_t *, double *)
    void ek_fill_neighbours(const ek_places *, const int64_t *, int32_t *, double *, double *)
