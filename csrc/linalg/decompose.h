/* Decompositions of small matrices in lanes. */
#ifndef EK_DECOMPOSE_H
#define EK_DECOMPOSE_H

#include "linalg/chebyshev.h"

/* Up to this trace, the rounding error of Y^T Y is below 1e-11 beside the identity. */
#define EK_LARGEST_SAFE_TRACE 2e4

size_t ek_eigen_workspace(ek_index n);

/* Replaces a symmetric (n, n) matrix by its eigenvectors, one per row, in no particular order. */
ek_status ek_eigen(const ek_context *context, ek_index n, double *matrix, double *eigenvalues,
                   double *workspace);

/* Y^T Y = sum of values[k] vectors[k] vectors[k]^T, for Y of shape (rows, n). */
typedef struct {
    ek_index n, count;
    double *values, *vectors;
    /* Forming Y^T Y squares the condition number. Where that would cost accuracy, Y itself is
     * decomposed and overwritten by its left singular vectors, and this flag is set. */
    int singular;
    double *lapack;
    ek_index lapack_size;
} ek_spectrum;

ek_spectrum ek_spectrum_in(ek_arena *arena, ek_index rows, ek_index n);

/* trace is that of Y^T Y. gram is Y^T Y, or NULL if it has not been formed. */
ek_status ek_decompose(const ek_context *context, ek_index rows, double *y, const double *gram,
                       double trace, ek_spectrum *spectrum);

/* out = function(Y^T Y) x. scratch holds n doubles. */
void ek_spectrum_apply(const ek_kernels *kernels, const ek_spectrum *spectrum, ek_function function,
                       const double *x, double *out, double *scratch);

/* out = function(Y^T Y) as a matrix. scratch is as large as out. */
void ek_spectrum_matrix(const ek_kernels *kernels, const ek_spectrum *spectrum,
                        ek_function function, double *out, double *scratch);

/* log det(I + gram). scratch holds n + 1 rows. */
double ek_log_determinant(const ek_kernels *kernels, ek_index n, const double *gram,
                          double *scratch);

#endif
