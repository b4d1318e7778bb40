#include "linalg/symmetric.h"

#include <float.h>
#include <math.h>

#include "linalg/householder.h"

enum { MOST_SWEEPS = 60 };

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
    double *beside = workspace, *scratch = beside + width, size = 0;
    ek_reduction reduction = {n, width, n, eigenvalues, beside, scratch + 4 * width, scratch};
    ek_tridiagonalise(kernels, matrix, &reduction);
    ek_reduced_basis(kernels, &reduction, matrix);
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
