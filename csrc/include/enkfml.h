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

#if defined(EK_BUILDING_LIBRARY) && defined(_WIN32)
#define EK_API __declspec(dllexport)
#elif defined(EK_BUILDING_LIBRARY)
#define EK_API __attribute__((visibility("default")))
#else
#define EK_API
#endif

/* Rises when a release adds to this header. Nothing is ever changed or taken away. */
#define EK_API_VERSION 1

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
EK_API const ek_kernels *ek_select_kernels(const char *name);

typedef void (*ek_task)(void *argument, int worker);

/* What every call computes with. Start from ek_default_context. */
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

/* Fills a context with the best kernels, one worker, and the LAPACK that the library was built
 * with: the system's, or SciPy's in the Python package. */
EK_API void ek_default_context(ek_context *context);

/* A sentence that explains a status. */
EK_API const char *ek_status_text(ek_status status);

/* Doubles of workspace that ek_etkf needs, or 0 if an argument is invalid. */
EK_API size_t ek_etkf_workspace(ptrdiff_t members, ptrdiff_t observations);

/* ETKF analysis with the symmetric square root. predicted is (members, observations); std holds
 * the standard deviations of independent errors; a NaN in values is a missing observation.
 * Parameters are learned by including them among the variables. analysis may be ensemble itself,
 * and is written only if the status is EK_OK. To save a pass over memory, ensemble is not checked:
 * a variable that is not finite in one member comes back so in all, and affects no other. */
EK_API ek_status ek_etkf(const ek_context *context, ptrdiff_t members, ptrdiff_t variables,
                         const double *ensemble, ptrdiff_t observations, const double *predicted,
                         const double *values, const double *std, double *analysis,
                         double *workspace);

/* Where things are, for a local analysis. Sites are numbered from 0. */
typedef struct {
    ptrdiff_t sites;
    const int32_t *variable_site;    /* of each variable, or -1 for a global parameter */
    const int32_t *observation_site; /* of each observation */
    /* The observations near site s are neighbour[k] for start[s] <= k < start[s + 1], with
     * localisation weights weight[k] between 0 and 1. For the LEnSRF they must be symmetric among
     * the observations. */
    const int64_t *start;
    const int32_t *neighbour;
    const double *weight;
    /* For global parameters: the paper's zeta, or EK_NO_TAPER for the two-stage update. */
    double taper;
    /* LEnSRF: 0 if the weights among the observations are positive semi-definite; otherwise an
     * upper bound on minus their lowest eigenvalue. */
    double deficit;
} ek_localisation;

#define EK_NO_TAPER (-1.0)

/* The weight at a distance, which reaches zero at twice the half-width. */
EK_API double ek_gaspari_cohn(double distance, double half_width);

/* Doubles of workspace that either local analysis needs, or 0 if an argument is invalid. */
EK_API size_t ek_local_analysis_workspace(const ek_context *context, ptrdiff_t members,
                                          ptrdiff_t variables, ptrdiff_t observations,
                                          const ek_localisation *localisation);

/* The LETKF and LEnSRF analyses. The other arguments are as for ek_etkf. */
EK_API ek_status ek_letkf(const ek_context *context, ptrdiff_t members, ptrdiff_t variables,
                          const double *ensemble, ptrdiff_t observations, const double *predicted,
                          const double *values, const double *std,
                          const ek_localisation *localisation, double *analysis, double *workspace);
EK_API ek_status ek_lensrf(const ek_context *context, ptrdiff_t members, ptrdiff_t variables,
                           const double *ensemble, ptrdiff_t observations, const double *predicted,
                           const double *values, const double *std,
                           const ek_localisation *localisation, double *analysis,
                           double *workspace);

/* One member's tendency. dxdt starts as zeros. */
typedef void (*ek_tendency)(double time, const double *x, const double *parameters, double *dxdt);

typedef enum {
    EK_MODEL_LORENZ63 = 0, /* parameters: sigma, rho, beta */
    EK_MODEL_LORENZ96 = 1, /* parameters: forcing */
    EK_MODEL_LORENZ05 = 2, /* parameters: forcing, h, b, c; order: the number of slow variables */
    EK_MODEL_MONOMIAL = 3, /* order: the stencil L; 3 (L + 1) (L + 2) / 2 parameters */
    EK_MODEL_FUNCTION = 4  /* tendency, with any number of parameters */
} ek_model_kind;

typedef struct {
    ek_model_kind kind;
    int order;
    ptrdiff_t variables, parameters;
    double step; /* the largest one */
    ek_tendency tendency;
} ek_model;

/* Doubles of workspace that ek_advance needs, or 0 if an argument is invalid. */
EK_API size_t ek_advance_workspace(const ek_context *context, const ek_model *model,
                                   ptrdiff_t members);

/* Integrates from t0 to exactly t1 by fourth-order Runge-Kutta, in place. Each member holds its
 * variables and then its own parameters. EK_NOT_FINITE means that some members overflowed; the
 * others are valid. */
EK_API ek_status ek_advance(const ek_context *context, const ek_model *model, ptrdiff_t members,
                            double *ensemble, double t0, double t1, double *workspace);

#ifdef __cplusplus
}
#endif
#endif
