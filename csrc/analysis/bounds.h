/* The change of variable that keeps bounded quantities inside their bounds. A positive row is
 * held as its logarithm, and one between two bounds as its probit. */
#ifndef EK_BOUNDS_H
#define EK_BOUNDS_H

#include "base.h"

double ek_normal_quantile(double share);

/* Both work in place on the values of one row. high is infinite for a positive one. */
void ek_to_physical(double low, double high, ek_index count, double *values);

/* A value that is out of bounds comes back as the most extreme one inside. */
void ek_to_latent(double low, double high, ek_index count, double *values);

#endif
