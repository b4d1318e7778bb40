/* Operations on a whole ensemble in lanes. Each leaves mean and std up to date. */
#ifndef EK_ENSEMBLE_H
#define EK_ENSEMBLE_H

#include "simd/kernels.h"

/* Observations in units of their errors. */
typedef struct {
    ek_index count, members;
    double *anomalies;   /* Y: (count, members) in lanes, divided by sqrt(members - 1) */
    double *innovations; /* d */
} ek_observed;

/* From and to a row-major (members, count) array whose rows are stride apart. */
void ek_pack(ek_index members, ek_index count, const double *array, ek_index stride, double *lanes);
void ek_unpack(ek_index members, ek_index count, const double *lanes, double *array,
               ek_index stride);

/* Returns EK_NOT_FINITE if any mean or standard deviation is not finite. */
ek_status ek_update_moments(const ek_context *context, const ek_ensemble *ensemble);

/* out[k] = the anomalies of row[k], times scale[k]. */
void ek_gather_anomalies(const ek_kernels *kernels, const ek_ensemble *ensemble, ek_index count,
                         const int32_t *row, const double *scale, double *out);

/* out = the anomalies times scale, plus a centre for each row unless that is NULL. */
void ek_spread_about(const ek_kernels *kernels, const ek_ensemble *ensemble, const double *centre,
                     double scale, double *out);

/* Multiplies the anomalies of row i by factor[i]. */
void ek_inflate(const ek_context *context, const ek_ensemble *ensemble, const double *factor);

/* Observation j sees row[j] of the ensemble, or row j if row is NULL. */
void ek_observe(const ek_context *context, const ek_ensemble *ensemble, const int32_t *row,
                const double *values, const double *std, const ek_observed *observed);

size_t ek_multiply_workspace(const ek_context *context, ek_index members);

/* rows = (rows - centre) matrix + shift, in place; centre and shift have a value per row, or are
 * NULL. If moments is not NULL it receives the new means and deviations; it may own centre. */
ek_status ek_multiply_rows(const ek_context *context, ek_index count, ek_index members,
                           double *rows, const double *centre, const double *matrix,
                           const double *shift, const ek_ensemble *moments, double *workspace);

#endif
