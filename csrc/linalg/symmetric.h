/* Symmetric matrices of a few dozen rows, where LAPACK spends most of its time on overhead. */
#ifndef EK_SYMMETRIC_H
#define EK_SYMMETRIC_H

#include "simd/kernels.h"

size_t ek_small_eigen_workspace(ek_index n);

/* Replaces an (n, n) matrix in lanes by its eigenvectors, one per row, in no particular order.
 * Its entries must be far from overflow and underflow. Returns 0 if it did not converge. */
int ek_small_eigen(const ek_kernels *kernels, ek_index n, double *matrix, double *eigenvalues,
                   double *workspace);

/* Whether every eigenvalue is under bound. scratch holds n + 1 rows. */
int ek_spectrum_under(const ek_kernels *kernels, ek_index n, const double *matrix, double bound,
                      double *scratch);

#endif
