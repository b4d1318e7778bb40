/* Estimates the size of the observation errors, where the user gave none. */
#ifndef EK_ERRORS_H
#define EK_ERRORS_H

#include "base.h"

/* Each array has a value for every group of observations that share an error. */
typedef struct {
    ek_index groups;
    double *std, *information, *cycles;
} ek_errors;

/* One step of recursive maximum likelihood on the innovations' variance. mean and spread are the
 * forecast of each value. scratch holds two doubles for each group. */
void ek_errors_learn(const ek_errors *errors, ek_index count, const int32_t *group,
                     const double *values, const double *mean, const double *spread,
                     double *scratch);

#endif
