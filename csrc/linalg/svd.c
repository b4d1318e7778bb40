#include "linalg/svd.h"

#include <math.h>
#include <string.h>

#include "analysis/ensemble.h"
#include "linalg/decompose.h"

/* Squaring the matrix loses this many times the rounding error, at most. */
#define WORST_CONDITION 1e7

ek_svd ek_svd_in(ek_arena *arena, ek_index rows, ek_index columns)
{
    ek_svd svd = {.rows = rows, .columns = columns, .count = ek_min(rows, columns)};
    const ek_index width = ek_padded(columns);
    svd.values = ek_take(arena, svd.count);
    svd.left = ek_take(arena, svd.count * ek_padded(rows));
    svd.right = ek_take(arena, svd.count * width);
    svd.transposed = ek_take(arena, ek_padded(rows) * width);
    svd.scratch_size = (ek_index)ek_eigen_workspace(svd.count) + rows + columns;
    svd.scratch = ek_take(arena, svd.scratch_size);
    return svd;
}

/* From the eigenvectors of the smaller of a^T a and a a^T. Returns 0 if that is not accurate. */
static int by_squaring(const ek_context *context, const double *a, const ek_svd *svd)
{
    const ek_kernels *kernels = context->kernels;
    const int wide = svd->rows <= svd->columns;
    const ek_index k = svd->count, length = wide ? svd->columns : svd->rows;
    ek_pack(svd->rows, svd->columns, a, ek_padded(svd->columns), svd->transposed);
    const double *tall = wide ? svd->transposed : a, *flat = wide ? a : svd->transposed;
    double *shorter = wide ? svd->left : svd->right, *longer = wide ? svd->right : svd->left;

    ek_product product = ek_cross_product(k, length, k, tall, tall, shorter);
    kernels->product(&product);
    double least = INFINITY, most = 0;
    for (ek_index i = 0; i < k; i++)
        most += shorter[i * ek_padded(k) + i];
    if (!(most > 1e-100 && most < 1e100))
        return 0;
    if (ek_eigen(context, k, shorter, svd->values, svd->scratch) != EK_OK)
        return 0;
    for (ek_index i = 0; i < k; i++)
        least = fmin(least, svd->values[i]);
    if (!(least * WORST_CONDITION > most))
        return 0;
    product = ek_plain_product(k, k, length, shorter, flat, longer);
    kernels->product(&product);
    for (ek_index i = 0; i < k; i++) {
        svd->values[i] = sqrt(svd->values[i]);
        svd->scratch[i] = 1 / svd->values[i];
    }
    const ek_rows rows = ek_dense_rows(k, ek_padded(length), longer);
    kernels->rescale(&rows, length, NULL, svd->scratch, NULL, longer);
    return 1;
}

ek_status ek_decompose_matrix(const ek_context *context, const double *a, const ek_svd *svd)
{
    const ek_index width = ek_padded(svd->columns), size = svd->rows * width;
    if (!context->lapack_only && by_squaring(context, a, svd))
        return EK_OK;
    if (!isfinite(ek_dot(context->kernels, size, a, a)))
        return EK_NOT_FINITE;
    ek_blas_int columns = (ek_blas_int)svd->columns, rows = (ek_blas_int)svd->rows, info;
    ek_blas_int stride = (ek_blas_int)width, room = (ek_blas_int)svd->scratch_size;
    char thin = 'S', overwrite = 'O';
    memcpy(svd->transposed, a, (size_t)size * sizeof(double));
    memset(svd->right, 0, (size_t)(svd->count * width) * sizeof(double));
    /* LAPACK reads a row-major matrix as its transpose. */
    context->lapack->dgesvd(&thin, &overwrite, &columns, &rows, svd->transposed, &stride,
                            svd->values, svd->right, &stride, svd->transposed, &stride,
                            svd->scratch, &room, &info);
    ek_pack(svd->rows, svd->count, svd->transposed, width, svd->left);
    return info ? EK_LAPACK_FAILED : EK_OK;
}
