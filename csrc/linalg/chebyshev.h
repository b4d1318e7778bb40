/* Chebyshev series for functions of I + G, G symmetric with a known bound on its spectrum.
 *
 * In a cycling filter I + G is well conditioned, so a short series reaches rounding error for a
 * fraction of the cost of an eigendecomposition. */
#ifndef EK_CHEBYSHEV_H
#define EK_CHEBYSHEV_H

#include "simd/kernels.h"

/* The functions that square-root filters need, with A = I + G. */
typedef enum {
    EK_INVERSE,      /* A^-1 */
    EK_INVERSE_ROOT, /* A^-1/2 */
    EK_ROOT_GAIN,    /* (A + A^1/2)^-1 */
    EK_FUNCTIONS
} ek_function;

/* The function at an eigenvalue of G. */
double ek_function_at(ek_function function, double eigenvalue);

/* The spectrum of G is middle + radius [-1, 1]. */
typedef struct {
    double middle, radius;
    double ratio; /* by which the coefficients fall */
    ek_index degree;
} ek_series;

/* The series that is exact to rounding on [lower, upper], where -1 < lower <= 0 <= upper. */
ek_series ek_series_on(double lower, double upper);

/* Writes degree + 1 coefficients of each function; function f starts at coefficients[f stride].
 * stride is at least degree + 2. */
void ek_series_coefficients(const ek_series *series, ek_index stride, double *coefficients);

size_t ek_matrix_function_workspace(ek_index n);

/* out = function(gram) for a positive semi-definite (n, n) matrix in lanes. Returns 0, leaving
 * out unset, if the spectrum is so wide that a reduction is faster. */
int ek_matrix_function(const ek_kernels *kernels, ek_function function, ek_index n,
                       const double *gram, double *out, double *workspace);

#endif
