/* The posterior of one observed quantity by quadrature, and the normal observation that has the
 * same effect. enkfml/analysis/equivalent.py describes the method and these fields. */
#ifndef EK_EQUIVALENT_H
#define EK_EQUIVALENT_H

#include "base.h"

typedef struct {
    double kind, value, low, high, scale, floor, ceiling, mean, std;
} ek_scalar;

typedef struct {
    double value, error, widening, exact, log_evidence, score, mean, std;
    double given, size, centre, spread;
} ek_posterior;

ek_posterior ek_scalar_posterior(const ek_scalar *problem);

double ek_log_evidence(const ek_scalar *problem);

/* Moves standard normal members to the same quantiles of the posterior, standardised. */
void ek_give_shape(const ek_scalar *problem, ek_index count, double *members);

#endif
