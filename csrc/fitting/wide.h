/* The steps of fitting/root.h for a state that is wide enough to pay for the vector kernels. */
#ifndef EK_WIDE_H
#define EK_WIDE_H

#include "fitting/root.h"
#include "simd/kernels.h"

/* From this many variables on, these steps are the faster. */
enum { EK_LEAST_WIDE = 12 };

typedef struct {
    const ek_kernels *kernels;
    ek_index n;
    double *root; /* in lanes */
    double *moved, *columns, *square, *vector[2];
} ek_wide;

ek_wide ek_wide_in(ek_arena *arena, const ek_kernels *kernels, ek_index n);

/* Copy the root from and to a dense (n, n) matrix. */
void ek_wide_load(const ek_wide *wide, const double *root);
void ek_wide_store(const ek_wide *wide, double *root);

/* As ek_root_predict, by a Cholesky factor. rotation, unless it is NULL, gets the (n, n) matrix
 * that gives the old coordinates from the new. Returns 0, leaving the root as it was, if the
 * covariance is too near singular for that. */
int ek_wide_predict(const ek_wide *wide, const double *transition, ek_forcing noise, double span,
                    double *rows, double *rotation);

/* As ek_root_update. */
double ek_wide_update(const ek_wide *wide, const double *weights, double std, double *gain,
                      double *direction, double *shrink);

#endif
