/* Global analyses, as weights in ensemble space: with X the anomalies over sqrt(members - 1), the
 * mean gains X w and the anomalies become X T. */
#ifndef EK_WEIGHTS_H
#define EK_WEIGHTS_H

#include "analysis/ensemble.h"

typedef struct {
    double *transform; /* T: (members, members) in lanes */
    double *shift;     /* w: one row in lanes */
    /* With C = I + Y Y^T, the innovation's covariance: d^T C^-1 d, and log det C. */
    double misfit, log_determinant;
} ek_weights;

size_t ek_weights_workspace(ek_index members, ek_index observations);

/* T = (I + Y^T Y)^-1/2 and w = T^2 Y^T d. May overwrite Y. */
ek_status ek_etkf_weights(const ek_context *context, const ek_observed *observed,
                          ek_weights *weights, double *workspace);

size_t ek_few_workspace(ek_index members);

/* The same analysis applied to an ensemble, whose moments are left stale, with only the misfit
 * and the determinant of scores set. Returns 0, changing nothing, unless the observations are few
 * and not too accurate. */
int ek_etkf_of_few(const ek_context *context, const ek_observed *observed,
                   const ek_ensemble *ensemble, ek_weights *scores, double *workspace);

/* Whitaker and Hamill's filter, one observation at a time. T is not symmetric. */
ek_status ek_serial_weights(const ek_context *context, const ek_observed *observed,
                            ek_weights *weights, double *workspace);

/* matrix = T + w 1^T / sqrt(members - 1), which moves the mean and the anomalies together. */
void ek_merge_weights(const ek_kernels *kernels, ek_index members, const ek_weights *weights,
                      double *matrix);

size_t ek_finite_size_workspace(ek_index members);

/* The factor alpha on the covariance that makes up for sampling error (Bocquet 2011), once the
 * covariance has been multiplied by beta (Raanes, Bocquet and Carrassi 2019). */
ek_status ek_finite_size(const ek_context *context, const ek_observed *observed, double beta,
                         double certainty, double *alpha, double *workspace);

#endif
