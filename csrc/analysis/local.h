/* Localised analyses that also learn global parameters.
 *
 * Both filters work in a rotated basis of ensemble space (linalg/basis.h). The columns of a row
 * are then: the anomalies to localise; the part that the global parameters explain; and one
 * column for the mean, which holds the increment in a row of the ensemble and minus the
 * innovation in a row of Y. One local gain updates all the columns after the first group alike. */
#ifndef EK_LOCAL_H
#define EK_LOCAL_H

#include "analysis/ensemble.h"

typedef enum { EK_LETKF, EK_LENSRF } ek_local_method;

typedef struct {
    ek_local_method method;
    ek_ensemble ensemble;
    ek_observed observed; /* overwritten */
    ek_sparse site_rows;  /* the rows of the ensemble at each site; no values */
    ek_index globals;     /* rows that are at no site */
    const int32_t *global_rows;
    double taper; /* the paper's zeta, or negative for the two-stage update */

    /* The sources near each site, with their localisation weights. The sources are the
     * observations, unless there is an operator. */
    ek_sparse neighbours;
    const int32_t *source_site;
    /* LETKF: observation j sees row observed_row[j] with error observed_std[j]. A negative row
     * marks an observation that another process accounts for. */
    const int32_t *observed_row;
    const double *observed_std;
    /* LEnSRF in state space: R^-1/2 H and its transpose, or zero rows. The sources are then the
     * first transpose.rows rows of the ensemble. */
    ek_sparse operator, transpose;
    /* LEnSRF: no eigenvalue of the localisation matrix of the sources is below -deficit. */
    double deficit;
    /* LEnSRF: another way to fill the stage's residuals, for a wide spectrum; or NULL. It is given
     * the sources' covariances with their neighbours, a bound on the eigenvalues, and the
     * multiplications to beat. Returns 1 if it has done so, 0 if it declines, and -1 on an error.
     */
    int (*solve)(void *solver, const double *covariances, ek_index localised, double upper,
                 double cost, double *residuals);
    void *solver;

    /* (members, members) in lanes: Y^T times the residuals, a sum over the observations. */
    double *reduction;
    double misfit; /* out: d^T C^-1 d */
} ek_local;

size_t ek_local_workspace(const ek_context *context, const ek_local *job);

/* The analysis is these two calls on one workspace. Between them, processes that each hold part
 * of the domain add up their reductions. */
ek_status ek_local_update(const ek_context *context, ek_local *job, double *workspace);
ek_status ek_local_finish(const ek_context *context, ek_local *job, double *workspace);

/* What the two filters do for ek_local_update. */
typedef struct {
    const ek_context *context;
    const ek_local *job;
    ek_index localised; /* the number of columns in the first group */
    /* LETKF: (A + A^1/2)^-1 x for every row x of the ensemble, or NULL if it is not needed.
     * LEnSRF: (C + C^1/2)^-1 on the first group of columns of Y, and C^-1 on the rest. */
    double *residuals;
    double *workspace;
} ek_local_stage;

size_t ek_letkf_stage_workspace(const ek_context *context, const ek_local *job);
ek_status ek_letkf_stage(const ek_local_stage *stage);
size_t ek_lensrf_stage_workspace(const ek_context *context, const ek_local *job);
ek_status ek_lensrf_stage(const ek_local_stage *stage);

static inline ek_index ek_longest_row(const ek_sparse *matrix)
{
    ek_index longest = 0;
    for (ek_index i = 0; i < matrix->rows; i++)
        longest = ek_max(longest, (ek_index)(matrix->start[i + 1] - matrix->start[i]));
    return longest;
}

/* The rows of a dense matrix that row i of a sparse one refers to. */
static inline ek_rows ek_rows_of(const ek_sparse *sparse, ek_index i, ek_index width,
                                 const double *dense)
{
    return (ek_rows){(ek_index)(sparse->start[i + 1] - sparse->start[i]), width, width, dense,
                     sparse->index + sparse->start[i]};
}

#endif
