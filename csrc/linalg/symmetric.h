/* Symmetric matrices of a few dozen rows, where LAPACK spends most of its time on overhead. */
#ifndef EK_SYMMETRIC_H
#define EK_SYMMETRIC_H

#include "simd/kernels.h"

/* Replaces an (n, n) matrix in lanes by its eigenvectors, one per row, in no particular order.
 * Its entries must be far from overflow and underflow. Returns 0 if it did not converge.
 * workspace holds n + 4 rows. */
int ek_small_eigen(const ek_kernels *kernels, ek_index n, double *matrix, double *eigenvalues,
                   double *workspace);

#endif
