/* enkfml: ensemble Kalman filters that learn state and dynamics together.
 *
 * The library has no global mutable state, never prints, exits or allocates, and reports
 * through status codes. Ensembles are row-major (members, variables) arrays of doubles, which
 * is (variables, members) in Fortran. */
#ifndef ENKFML_H
#define ENKFML_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The integer of the BLAS and LAPACK in use. */
typedef int ek_blas_int;

typedef enum {
    EK_OK = 0,
    EK_BAD_ARGUMENT = 1,   /* a size, pointer or value is out of range */
    EK_NOT_FINITE = 2,     /* the input holds NaN or infinity, or overflows when squared */
    EK_LAPACK_FAILED = 3,  /* a decomposition did not converge */
    EK_ILL_CONDITIONED = 4 /* the observations are too accurate for a large LEnSRF analysis */
} ek_status;

/* The Fortran routines that the library calls. */
typedef struct {
    void (*dgemm)(char *, char *, ek_blas_int *, ek_blas_int *, ek_blas_int *, double *, double *,
                  ek_blas_int *, double *, ek_blas_int *, double *, double *, ek_blas_int *);
    void (*dsyevd)(char *, char *, ek_blas_int *, double *, ek_blas_int *, double *, double *,
                   ek_blas_int *, ek_blas_int *, ek_blas_int *, ek_blas_int *);
    void (*dgesvd)(char *, char *, ek_blas_int *, ek_blas_int *, double *, ek_blas_int *, double *,
                   double *, ek_blas_int *, double *, ek_blas_int *, double *, ek_blas_int *,
                   ek_blas_int *);
    void (*dsytrd)(char *, ek_blas_int *, double *, ek_blas_int *, double *, double *, double *,
                   double *, ek_blas_int *, ek_blas_int *);
} ek_lapack;

/* Small-matrix kernels compiled for one instruction set. */
typedef struct ek_kernels ek_kernels;

/* The kernels called "baseline", "avx2" or "avx512", or the best ones if name is NULL.
 * Returns NULL if this processor, operating system or build cannot run them. */
const ek_kernels *ek_select_kernels(const char *name);

typedef void (*ek_task)(void *argument, int worker);

/* What every call computes with. Zero it, then set lapack and kernels. */
typedef struct {
    const ek_lapack *lapack;
    const ek_kernels *kernels;
    /* Optional threads: run_team calls task(argument, k) once for each k below workers, at the
     * same time if it can, and returns when all have finished. */
    int workers;
    void (*run_team)(void *team, ek_task task, void *argument);
    void *team;
    /* Nonzero: always decompose with LAPACK. The reference for the polynomial routes. */
    int lapack_only;
} ek_context;

/* Doubles of workspace that ek_etkf needs. */
size_t ek_etkf_workspace(ptrdiff_t members, ptrdiff_t observations);

/* ETKF analysis with the symmetric square root. predicted is (members, observations); std holds
 * the standard deviations of independent errors; a NaN in values is a missing observation.
 * Parameters are learned by including them among the variables. analysis may be ensemble itself,
 * and is written only if the status is EK_OK. */
ek_status ek_etkf(const ek_context *context, ptrdiff_t members, ptrdiff_t variables,
                  const double *ensemble, ptrdiff_t observations, const double *predicted,
                  const double *values, const double *std, double *analysis, double *workspace);

#ifdef __cplusplus
}
#endif
#endif
