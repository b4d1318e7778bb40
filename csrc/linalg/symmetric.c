#include "linalg/symmetric.h"

#include <float.h>
#include <math.h>
#include <string.h>

enum { MOST_SWEEPS = 60 };

/* The first rows of matrix, over the first columns, lose the outer products of left and right. */
static void subtract_outer(const ek_kernels *kernels, ek_index rows, ek_index depth, ek_index width,
                           const double *left, const double *right, double *matrix)
{
    const ek_product update = {rows,  ek_padded(rows), depth, left, 1, width,  right,
                               width, matrix,          width, -1,   1, matrix, 0};
    kernels->product(&update);
}

/* Householder's reduction from the last row up. beside[i] links rows i and i + 1. Row i of
 * reflectors is the vector v of I - v v^T, which acts on the first i coordinates. */
static void tridiagonalise(const ek_kernels *kernels, ek_index n, double *matrix, double *diagonal,
                           double *beside, double *reflectors, double *three)
{
    const ek_index width = ek_padded(n);
    double *v = three, *p = v + width;
    for (ek_index i = n - 1; i > 0; i--) {
        const double *row = matrix + i * width;
        const ek_index used = ek_padded(i);
        memset(v, 0, (size_t)width * sizeof(double));
        memcpy(v, row, (size_t)i * sizeof(double));
        const double length = copysign(sqrt(ek_dot(kernels, used, v, v)), v[i - 1]);
        const double half = length * (length + v[i - 1]),
                     scale = half > 1e-280 ? 1 / sqrt(half) : 0;
        diagonal[i] = row[i];
        beside[i - 1] = -length;
        v[i - 1] += length;
        for (ek_index j = 0; j < i; j++)
            v[j] *= scale;
        const ek_rows block = {i, used, width, matrix, NULL};
        kernels->combine(&block, v, 0, NULL, p);
        const double along = ek_dot(kernels, used, p, v) / 2;
        for (ek_index j = 0; j < used; j++)
            p[j] -= along * v[j];
        memcpy(p + width, v, (size_t)used * sizeof(double));
        memcpy(reflectors + i * width, v, (size_t)width * sizeof(double));
        subtract_outer(kernels, i, 2, width, v, p, matrix);
    }
    diagonal[0] = matrix[0];
    beside[n - 1] = 0;
}

static void multiply_reflectors(const ek_kernels *kernels, ek_index n, const double *reflectors,
                                double *vectors, double *image)
{
    const ek_index width = ek_padded(n);
    memset(vectors, 0, (size_t)(n * width) * sizeof(double));
    for (ek_index i = 0; i < n; i++)
        vectors[i * width + i] = 1;
    for (ek_index i = 1; i < n; i++) {
        const ek_rows block = {i, ek_padded(i), width, vectors, NULL};
        kernels->dots(&block, reflectors + i * width, image);
        subtract_outer(kernels, i, 1, width, image, reflectors + i * width, vectors);
    }
}

static void rotate(ek_index width, double cosine, double sine, double *restrict upper,
                   double *restrict lower)
{
    for (ek_index j = 0; j < width; j += EK_LANES)
        for (ek_index k = j; k < j + EK_LANES; k++) {
            const double a = upper[k], b = lower[k];
            upper[k] = cosine * a - sine * b;
            lower[k] = sine * a + cosine * b;
        }
}

/* One implicit QL step with Wilkinson's shift, on the rows from first to last. */
static void sweep(ek_index first, ek_index last, ek_index width, double *diagonal, double *beside,
                  double *vectors)
{
    const double gap = (diagonal[first + 1] - diagonal[first]) / (2 * beside[first]);
    double chased = diagonal[last] - diagonal[first] +
                    beside[first] / (gap + copysign(sqrt(gap * gap + 1), gap));
    double sine = 1, cosine = 1, moved = 0;
    for (ek_index i = last - 1; i >= first; i--) {
        const double bulge = sine * beside[i], link = cosine * beside[i];
        const double squares = bulge * bulge + chased * chased + DBL_MIN;
        /* The root and the reciprocal do not wait for each other. */
        const double length = sqrt(squares), per_length = length * (1 / squares);
        beside[i + 1] = length;
        sine = bulge * per_length;
        cosine = chased * per_length;
        const double below = diagonal[i + 1] - moved;
        const double mixed = (diagonal[i] - below) * sine + 2 * cosine * link;
        moved = sine * mixed;
        diagonal[i + 1] = below + moved;
        chased = cosine * mixed - link;
        rotate(width, cosine, sine, vectors + i * width, vectors + (i + 1) * width);
    }
    diagonal[first] -= moved;
    beside[first] = chased;
    beside[last] = 0;
}

int ek_small_eigen(const ek_kernels *kernels, ek_index n, double *matrix, double *eigenvalues,
                   double *workspace)
{
    const ek_index width = ek_padded(n);
    double *beside = workspace, *three = beside + width, *reflectors = three + 3 * width, size = 0;
    tridiagonalise(kernels, n, matrix, eigenvalues, beside, reflectors, three);
    multiply_reflectors(kernels, n, reflectors, matrix, three);
    for (ek_index i = 0; i < n; i++)
        size = fmax(size, fabs(eigenvalues[i]) + fabs(beside[i]));
    for (ek_index first = 0; first < n; first++)
        for (int sweeps = 0;; sweeps++) {
            ek_index last = first;
            while (last < n - 1 && fabs(beside[last]) > 8 * DBL_EPSILON * size)
                last++;
            if (last == first)
                break;
            if (sweeps == MOST_SWEEPS)
                return 0;
            sweep(first, last, width, eigenvalues, beside, matrix);
        }
    return 1;
}
