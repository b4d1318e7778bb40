/* What the analyses on plain arrays share. */
#ifndef EK_API_OBSERVATIONS_H
#define EK_API_OBSERVATIONS_H

#include "analysis/ensemble.h"

/* An empty array may be NULL. */
static inline int ek_arrays_are_given(ek_index variables, const double *ensemble,
                                      const double *analysis, ek_index count,
                                      const double *predicted, const double *values,
                                      const double *std)
{
    return (!variables || (ensemble && analysis)) && (!count || (predicted && values && std));
}

int ek_sizes_are_valid(ek_index members, ek_index variables, ek_index observations);

/* Fills observed, using lanes as scratch; they may share their values. A missing observation
 * becomes a row of zeros, which no analysis takes anything from. */
ek_status ek_observe_arrays(const ek_context *context, const double *predicted,
                            const double *values, const double *std, const ek_ensemble *lanes,
                            const ek_observed *observed);

#endif
