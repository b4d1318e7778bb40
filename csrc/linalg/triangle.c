#include "linalg/triangle.h"

#include <math.h>
#include <string.h>

/* As shares of a row's squared length: with less than this left, one pass of Gram-Schmidt has
 * lost digits; and with less than this, the row adds no rank. */
#define SUSPECT 1e-3
#define DEPENDENT 1e-22

int ek_cholesky(const ek_kernels *kernels, ek_index n, double *matrix, double *scratch)
{
    const ek_index width = ek_padded(n);
    for (ek_index i = 0; i < n; i++) {
        const ek_index from = i / EK_LANES * EK_LANES;
        double *row = matrix + i * width;
        for (ek_index k = 0; k < i; k++)
            scratch[k] = -matrix[k * width + i];
        const ek_rows earlier = {i, width - from, width, matrix + from, NULL};
        kernels->combine(&earlier, scratch, 1, row + from, row + from);
        if (!(row[i] > 0))
            return 0;
        const double per_root = 1 / sqrt(row[i]);
        ek_row_times(kernels, &per_root, 1, width - from, row + from, row + from);
        memset(row, 0, (size_t)i * sizeof(double));
    }
    return 1;
}

void ek_solve_transposed(const ek_kernels *kernels, ek_index n, const double *triangle,
                         ek_index width, double *rows, double *scratch)
{
    const ek_index stride = ek_padded(n);
    for (ek_index i = 0; i < n; i++) {
        const double per_pivot = 1 / triangle[i * stride + i];
        for (ek_index k = 0; k < i; k++)
            scratch[k] = -per_pivot * triangle[k * stride + i];
        const ek_rows earlier = ek_dense_rows(i, width, rows);
        kernels->combine(&earlier, scratch, per_pivot, rows + i * width, rows + i * width);
    }
}

int ek_orthonormalise(const ek_kernels *kernels, ek_index count, ek_index width, double *basis,
                      double *along, double *scratch)
{
    double *row = basis + count * width;
    const ek_rows earlier = ek_dense_rows(count, width, basis);
    const ek_rows with_own = ek_dense_rows(count + 1, width, basis);
    /* Each pass leaves minus the remainder. */
    kernels->dots(&with_own, row, along);
    const double whole = along[count];
    kernels->combine(&earlier, along, -1, row, row);
    double left = ek_dot(kernels, width, row, row), sign = -1;
    if (left < SUSPECT * whole) {
        kernels->dots(&earlier, row, scratch);
        kernels->combine(&earlier, scratch, -1, row, row);
        for (ek_index k = 0; k < count; k++)
            along[k] -= scratch[k];
        left = ek_dot(kernels, width, row, row);
        sign = 1;
    }
    if (!(left > DEPENDENT * whole))
        return 0;
    along[count] = sqrt(left);
    sign /= along[count];
    ek_row_times(kernels, &sign, 1, width, row, row);
    return 1;
}
