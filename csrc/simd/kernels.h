/* The table of vectorised kernels. Every width is a multiple of EK_LANES. */
#ifndef EK_KERNELS_H
#define EK_KERNELS_H

#include "base.h"
#include "models/step.h"

/* c = alpha a b + beta base, where c is (rows, width) and a is (rows, depth). */
typedef struct {
    ek_index rows, width, depth;
    const double *a;
    ek_index a_row, a_column; /* strides; swapping them transposes a */
    const double *b;
    ek_index b_row;
    double *c;
    ek_index c_row;
    double alpha, beta;
    const double *base; /* laid out like c; may be c, or NULL */
    int symmetric;      /* the result is known to be symmetric, so compute half of it */
    int unfinished;     /* more is to be added, so the other half need not be filled in yet */
} ek_product;

/* count rows of a matrix: the first ones, or those that index lists. */
typedef struct {
    ek_index count, width, stride;
    const double *values;
    const int32_t *index;
} ek_rows;

typedef struct ek_reduction ek_reduction; /* see linalg/householder.h */

struct ek_kernels {
    const char *name;
    int width;
    void (*product)(const ek_product *product);
    /* out = sum of weight[r] rows[r], plus beta base unless base is NULL. out may be base. */
    void (*combine)(const ek_rows *rows, const double *weight, double beta, const double *base,
                    double *out);
    /* out[r] = rows[r] . x */
    void (*dots)(const ek_rows *rows, const double *x, double *out);
    /* Over the first members columns of each row. */
    void (*moments)(const ek_rows *rows, ek_index members, double *mean, double *std);
    /* Of each row with the same row of others, given their means. */
    void (*covariances)(const ek_rows *rows, const double *others, ek_index members,
                        const double *mean, const double *other_mean, double *out);
    /* out[r] = (rows[r] - centre[r]) scale[r] + shift[r] in the first members columns, and zero in
     * the rest. NULL stands for a centre or shift of 0, or a scale of 1. out is dense. */
    void (*rescale)(const ek_rows *rows, ek_index members, const double *centre,
                    const double *scale, const double *shift, double *out);
    /* out = alpha x + beta y + weight * z - out, element by element. */
    void (*clenshaw)(ek_index width, double alpha, const double *x, double beta, const double *y,
                     const double *weight, const double *z, double *out);
    /* Row r of a (count, width) matrix loses a[r] x, and b[r] y too unless b is NULL. */
    void (*subtract_outer)(ek_index count, ek_index width, ek_index stride, double *matrix,
                           const double *a, const double *x, const double *b, const double *y);
    /* Multiplies x by I - v v^T for each row v in turn. Row r is zero up to column r. */
    void (*reflect)(const ek_rows *reflectors, int backwards, double *x);
    void (*tridiagonalise)(double *matrix, const ek_reduction *reduction);
    /* Integrates the members [first, first + width) of this table's vector width. */
    void (*integrate)(const ek_integration *job, ek_index first, double *scratch);
    /* Does the job for one block of members. */
    ek_outcome (*step)(const ek_step *job, ek_index block, int worker, double *scratch);
};

static inline ek_rows ek_dense_rows(ek_index count, ek_index width, const double *values)
{
    return (ek_rows){count, width, width, values, NULL};
}

static inline double ek_dot(const ek_kernels *kernels, ek_index width, const double *x,
                            const double *y)
{
    double result;
    ek_rows row = ek_dense_rows(1, width, x);
    kernels->dots(&row, y, &result);
    return result;
}

/* out = weight^T matrix, for a dense (count, width) matrix. */
static inline void ek_row_times(const ek_kernels *kernels, const double *weight, ek_index count,
                                ek_index width, const double *matrix, double *out)
{
    ek_rows rows = ek_dense_rows(count, width, matrix);
    kernels->combine(&rows, weight, 0, NULL, out);
}

/* c = a b for dense matrices in lanes, a being (rows, depth) and b (depth, columns). */
static inline ek_product ek_plain_product(ek_index rows, ek_index depth, ek_index columns,
                                          const double *a, const double *b, double *c)
{
    ek_index width = ek_padded(columns);
    return (ek_product){rows, width, depth, a, ek_padded(depth), 1, b, width, c, width, 1,
                        0,    NULL,  0,     0};
}

/* c = a^T b, a being (depth, rows) and b (depth, columns). */
static inline ek_product ek_cross_product(ek_index rows, ek_index depth, ek_index columns,
                                          const double *a, const double *b, double *c)
{
    ek_product product = ek_plain_product(rows, depth, columns, a, b, c);
    product.a_row = 1;
    product.a_column = ek_padded(rows);
    product.symmetric = a == b;
    return product;
}

#endif
