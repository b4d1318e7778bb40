/* The innovations' variance alone cannot tell observation error from model noise. The noise
 * answers to their correlation in time, and the two together settle both. */
#include "adaptation/errors.h"

#include <math.h>
#include <string.h>

#define MEMORY 300.0 /* cycles */
#define WILDEST 16.0 /* the most that one squared innovation counts for */

void ek_errors_learn(const ek_errors *errors, ek_index count, const int32_t *group,
                     const double *values, const double *mean, const double *spread,
                     double *scratch)
{
    double *score = scratch, *weight = scratch + errors->groups;
    memset(scratch, 0, (size_t)(2 * errors->groups) * sizeof(double));
    for (ek_index j = 0; j < count; j++) {
        const double own = errors->std[group[j]] * errors->std[group[j]];
        const double variance = own + spread[j] * spread[j], miss = values[j] - mean[j];
        score[group[j]] += own / variance * (fmin(miss * miss / variance, WILDEST) - 1);
        weight[group[j]] += own / variance;
    }
    for (ek_index g = 0; g < errors->groups; g++) {
        if (!(weight[g] > 0))
            continue;
        const double cycles = ++errors->cycles[g], gain = fmax(3 / (cycles + 10), 1 / MEMORY);
        errors->information[g] += (weight[g] - errors->information[g]) / fmin(cycles, 20);
        errors->std[g] *= exp(ek_clip(gain * score[g] / errors->information[g], -1, 1) / 2);
    }
}
