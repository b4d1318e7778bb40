#include "api/observations.h"

#include <math.h>

/* LAPACK counts the workspace for a matrix of this order in 32 bits. */
#define MAX_MEMBERS 30000

int ek_sizes_are_valid(ek_index members, ek_index variables, ek_index observations)
{
    return members >= 2 && members <= MAX_MEMBERS && variables >= 0 && observations >= 0 &&
           variables <= INT32_MAX && observations <= INT32_MAX - variables;
}

ek_status ek_observe_arrays(const ek_context *context, const double *predicted,
                            const double *values, const double *std, const ek_ensemble *lanes,
                            const ek_observed *observed)
{
    const ek_index count = observed->count, width = ek_padded(observed->members);
    ek_pack(observed->members, count, predicted, count, lanes->values);
    ek_update_moments(context, lanes);
    ek_observe(context, lanes, NULL, values, std, observed);
    for (ek_index j = 0; j < count; j++) {
        if (isnan(values[j])) {
            observed->innovations[j] = 0;
            for (ek_index k = 0; k < width; k++)
                observed->anomalies[j * width + k] = 0;
        } else if (!(std[j] > 0 && isfinite(std[j]))) {
            return EK_BAD_ARGUMENT;
        } else if (!isfinite(observed->innovations[j] + lanes->std[j])) {
            return EK_NOT_FINITE;
        }
    }
    return EK_OK;
}
