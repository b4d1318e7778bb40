/* Triangular factors of small matrices in lanes. */
#ifndef EK_TRIANGLE_H
#define EK_TRIANGLE_H

#include "simd/kernels.h"

/* Replaces a symmetric (n, n) matrix by the upper triangle R of R^T R. Returns 0 if it is not
 * positive definite. scratch holds n doubles. */
int ek_cholesky(const ek_kernels *kernels, ek_index n, double *matrix, double *scratch);

/* Replaces rows by R^-T rows. */
void ek_solve_transposed(const ek_kernels *kernels, ek_index n, const double *triangle,
                         ek_index width, double *rows, double *scratch);

/* One step of Gram-Schmidt: makes row count of basis a unit vector orthogonal to those before it.
 * along gets its count + 1 coordinates. Returns 0 if it depends on them. scratch is like along. */
int ek_orthonormalise(const ek_kernels *kernels, ek_index count, ek_index width, double *basis,
                      double *along, double *scratch);

#endif
