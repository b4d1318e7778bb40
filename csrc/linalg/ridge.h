/* Functions of A = I + Y^T Y, and the ridge regression W = A^-1 Y^T Z, at a cost that hardly
 * depends on the spectrum.
 *
 * Y^T Y is reduced to a tridiagonal V^T Y^T Y V, on which each pole of linalg/poles.h costs a few
 * operations a row. Where forming Y^T Y would cost accuracy, Y itself is made bidiagonal. */
#ifndef EK_RIDGE_H
#define EK_RIDGE_H

#include "linalg/householder.h"
#include "linalg/poles.h"

/* Either rows of [Y Z], each with a scale, or the rows of Y, exactly as wide as it is, and Z as a
 * column. The other pointer is NULL. */
typedef struct {
    ek_rows rows;
    const double *scale, *column;
} ek_regression;

typedef struct {
    ek_reduction reduction;
    /* (order, width): V^T W, in the columns that Z has. The rest of their block of lanes is 0. */
    double *weights;
    /* For the first column z of Z, z^T (I + Y Y^T)^-1 z; and log det A. */
    double misfit, log_determinant;

    ek_poles poles;
    double *per_pivot, *ratio; /* (order, poles): the L D L^T of each shifted matrix */
    double *solved, *vector, *basis, *root;
    int expanded;
} ek_ridge;

/* For up to so many rows, n columns in Y, and so many in Y and Z together. */
void ek_ridge_in(ek_arena *arena, ek_index rows, ek_index n, ek_index columns, ek_ridge *ridge);

enum { EK_GRAM_ROWS = 64 };

/* gram = [Y Z]^T [Y Z], a square of the given width. chunk holds EK_GRAM_ROWS rows of it. */
void ek_gram(const ek_kernels *kernels, const ek_regression *problem, ek_index width, double *chunk,
             double *gram);

/* trace is that of Y^T Y, and below EK_WIDEST_SPECTRUM. gram is that of ek_gram at the full width,
 * or NULL if it has not been formed. */
void ek_ridge_solve(const ek_kernels *kernels, const ek_regression *problem, double trace,
                    const double *gram, ek_ridge *ridge);

/* Forms V and the reduced A^-1/2, which makes ek_ridge_apply several times faster. That pays for
 * itself after about order / 5 vectors. */
void ek_ridge_expand(const ek_kernels *kernels, ek_ridge *ridge);

/* Sets reduced = V^T x and root = A^-1/2 x. */
void ek_ridge_apply(const ek_kernels *kernels, const ek_ridge *ridge, const double *x,
                    double *reduced, double *root);

/* Sets root = A^-1/2, and shift to the first column of W. scratch is as large as root. */
void ek_ridge_matrix(const ek_kernels *kernels, ek_ridge *ridge, double *root, double *shift,
                     double *scratch);

#endif
