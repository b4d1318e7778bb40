#include "linalg/chebyshev.h"

#include <math.h>

#define TOLERANCE 2e-12
#define NARROWEST 1e-4 /* keeps the recurrences below clear of overflow */
#define LONGEST 1e9    /* keeps the degree an integer */

/* Beyond this degree, linalg/ridge.h is faster. */
enum { MAX_BLOCK = 7, MAX_DEGREE = MAX_BLOCK * MAX_BLOCK };

double ek_function_at(ek_function function, double eigenvalue)
{
    double a = 1 + eigenvalue;
    return 1 / (function == EK_INVERSE ? a : function == EK_INVERSE_ROOT ? sqrt(a) : a + sqrt(a));
}

ek_series ek_series_on(double lower, double upper)
{
    upper = upper < NARROWEST ? NARROWEST : upper;
    double middle = (upper + lower) / 2, radius = (upper - lower) / 2;
    double ratio = radius / (1 + middle + sqrt((1 + lower) * (1 + upper)));
    /* The result is multiplied by up to 1 + upper again, and so is its error. */
    double degree = log(TOLERANCE / (1 + upper)) / log(ratio);
    return (ek_series){middle, radius, ratio,
                       (ek_index)(ratio < 1 && degree < LONGEST ? degree : LONGEST)};
}

void ek_series_coefficients(const ek_series *series, ek_index stride, double *coefficients)
{
    double *inverse = coefficients + EK_INVERSE * stride;
    double *root = coefficients + EK_INVERSE_ROOT * stride;
    double *gain = coefficients + EK_ROOT_GAIN * stride;
    const ek_index last = series->degree + 1;
    const double centre = 1 + series->middle, radius = series->radius, z = centre / radius;

    inverse[0] = 2 / (centre - radius * series->ratio);
    for (ek_index k = 1; k <= last; k++)
        inverse[k] = -series->ratio * inverse[k - 1];

    /* f = (z + t)^-1/2 obeys (z + t) f' = -f / 2, hence a three-term recurrence. It is stable
     * downwards, and the value at t = -1 sets the scale. */
    double above = -series->ratio, at_end = 0;
    root[last] = 1;
    for (ek_index k = last; k > 0; k--) {
        double order = (double)k, per_order = -1 / (order - 0.5);
        root[k - 1] = 2 * z * order * per_order * root[k] + (order + 0.5) * per_order * above;
        above = root[k];
        at_end += fabs(root[k]);
    }
    double scale = copysign(1 / (sqrt(centre - radius) * (at_end + fabs(root[0]) / 2)), root[0]);
    for (ek_index k = 0; k <= last; k++)
        root[k] *= scale;

    /* G (A + A^1/2)^-1 = I - A^-1/2: divide that series by G = middle + radius t. */
    const double per_radius = 2 / radius;
    above = gain[last] = 0;
    for (ek_index k = last; k > 0; k--) {
        gain[k - 1] = -(root[k] + series->middle * gain[k]) * per_radius - above;
        above = gain[k];
    }
    inverse[0] /= 2;
    root[0] /= 2;
    gain[0] /= 2;
}

size_t ek_matrix_function_workspace(ek_index n)
{
    return (size_t)((MAX_BLOCK + 2) * n * ek_padded(n));
}

static void add_to_diagonal(ek_index n, double value, double *matrix)
{
    const ek_index step = ek_padded(n) + 1;
    for (ek_index i = 0; i < n; i++)
        matrix[i * step] += value;
}

/* c = alpha a b + beta base, for symmetric matrices that commute. */
static void multiply(const ek_kernels *kernels, ek_index n, double alpha, const double *a,
                     const double *b, double beta, const double *base, double *c)
{
    ek_product product = ek_plain_product(n, n, n, a, b, c);
    product.alpha = alpha;
    product.beta = beta;
    product.base = base;
    product.symmetric = 1;
    kernels->product(&product);
}

/* Paterson and Stockmeyer's scheme in the Chebyshev basis: with T_1 ... T_s at hand, the series
 * is one in T_s whose coefficients are matrices. That takes about 2 sqrt(degree) products. */
int ek_matrix_function(const ek_kernels *kernels, ek_function function, ek_index n,
                       const double *gram, double *out, double *workspace)
{
    const ek_index size = n * ek_padded(n);
#define T(k) (workspace + ((k) - 1) * size)
    multiply(kernels, n, 1, gram, gram, 0, NULL, T(2));
    /* The 4-norm of the spectrum: a rigorous bound, and much closer than the trace. */
    double bound = sqrt(sqrt(ek_dot(kernels, size, T(2), T(2))));
    ek_series series = ek_series_on(0, bound);
    if (!isfinite(bound) || series.degree > MAX_DEGREE)
        return 0;

    double all[EK_FUNCTIONS * (MAX_DEGREE + 2)], *c = all + function * (MAX_DEGREE + 2);
    ek_series_coefficients(&series, MAX_DEGREE + 2, all);
    const ek_index block = ek_max(2, (ek_index)ceil(sqrt((double)series.degree)));
    const ek_index blocks = series.degree / block;
    /* Then the last block is a multiple of the identity, and multiplying by it is no product. */
    const int ends_on_block = series.degree % block == 0;
    /* T_(js + i) = 2 T_i T_js - T_(js - i) */
    for (ek_index k = series.degree; k > block; k--)
        if (k % block) {
            c[k - 2 * (k % block)] -= c[k];
            c[k] *= 2;
        }

    const ek_rows only_gram = ek_dense_rows(1, size, gram);
    const double slope = 1 / series.radius, linear = -4 * slope;
    kernels->combine(&only_gram, &slope, 0, NULL, T(1));
    add_to_diagonal(n, -1, T(1));
    kernels->combine(&only_gram, &linear, 2 * slope * slope, T(2), T(2));
    add_to_diagonal(n, 1, T(2));
    for (ek_index k = 3; k <= block; k++) {
        multiply(kernels, n, 2, T(k / 2), T(k - k / 2), -1, k % 2 ? T(1) : NULL, T(k));
        if (k % 2 == 0)
            add_to_diagonal(n, -1, T(k));
    }

    double *newer = T(block + 1), *older = T(block + 2);
    for (ek_index j = blocks; j >= 0; j--) {
        double *next = j ? older : out;
        const int takes_top = ends_on_block && j == blocks - 1;
        double *weights = c + j * block + 1;
        ek_rows powers = ek_dense_rows(ek_min(block - 1, series.degree - j * block), size, T(1));
        if (takes_top) {
            weights[block - 1] *= j ? 2 : 1;
            powers.count = block;
        }
        kernels->combine(&powers, weights, -1, j + 2 <= blocks ? older : NULL, next);
        add_to_diagonal(n, c[j * block], next);
        if (j < blocks && !takes_top)
            multiply(kernels, n, j ? 2 : 1, T(block), newer, 1, next, next);
        older = newer;
        newer = next;
    }
#undef T
    return 1;
}
