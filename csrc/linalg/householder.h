/* Householder's reductions, for matrices in lanes that fit in cache (Golub and Van Loan 2013).
 *
 * Each reduces the first n columns of a matrix. Any further columns are right-hand sides, which
 * take the reflections from the left alone. */
#ifndef EK_HOUSEHOLDER_H
#define EK_HOUSEHOLDER_H

#include <math.h>

#include "simd/kernels.h"

/* A tridiagonal or upper bidiagonal matrix, and the orthogonal V of its reduction. */
struct ek_reduction {
    ek_index n, width;
    ek_index order;            /* the matrix is zero beyond this many rows and columns */
    double *diagonal, *beside; /* beside[i] links columns i and i + 1 */
    /* (order - 1, n). V is the product of the I - v v^T, and row i is zero up to column i. */
    double *reflectors;
    double *scratch; /* 2 width + 2 ek_padded(rows) doubles; to tridiagonalise, 4 width */
};

/* A vector has this first entry and sum of squares. Changes the entry so that the vector, times
 * scale, is the v of its reflection, and returns what the reflection leaves of it. */
static inline double ek_reflect_first(double *first, double squares, double *scale)
{
    const double length = copysign(sqrt(squares), *first), half = length * (length + *first);
    *scale = half > 1e-280 ? 1 / sqrt(half) : 0;
    *first += length;
    return -length;
}

/* V^T matrix V, for a symmetric (n, n) matrix. */
void ek_tridiagonalise(const ek_kernels *kernels, double *matrix, ek_reduction *reduction);

/* U^T matrix V, for a (rows, n) matrix. */
void ek_bidiagonalise(const ek_kernels *kernels, ek_index rows, double *matrix,
                      ek_reduction *reduction);

/* The first n rows of matrix are upper triangular. Updates them to the R of a QR factorisation that
 * takes in so many rows after them. */
void ek_fold_rows(const ek_kernels *kernels, ek_index rows, double *matrix,
                  const ek_reduction *reduction);

/* Writes the first order columns of V as the rows of an (order, n) matrix. */
void ek_reduced_basis(const ek_kernels *kernels, const ek_reduction *reduction, double *basis);

#endif
