#include "fitting/wide.h"

#include "analysis/ensemble.h"
#include "linalg/triangle.h"

/* A factor loses too many digits if the variables before one leave less of its variance. */
#define LEAST_PIVOT 1e-6

ek_wide ek_wide_in(ek_arena *arena, const ek_kernels *kernels, ek_index n)
{
    const ek_index width = ek_padded(n);
    ek_wide wide = {.kernels = kernels, .n = n};
    wide.root = ek_take(arena, n * width);
    wide.moved = ek_take(arena, n * width);
    wide.columns = ek_take(arena, ek_root_width(n) * width);
    wide.square = ek_take(arena, n * width);
    for (int k = 0; k < 2; k++)
        wide.vector[k] = ek_take(arena, width);
    return wide;
}

void ek_wide_load(const ek_wide *wide, const double *root)
{
    const ek_index n = wide->n, width = ek_padded(n);
    memset(wide->root, 0, (size_t)(n * width) * sizeof(double));
    for (ek_index i = 0; i < n; i++)
        memcpy(wide->root + i * width, root + i * n, (size_t)n * sizeof(double));
}

void ek_wide_store(const ek_wide *wide, double *root)
{
    const ek_index n = wide->n;
    for (ek_index i = 0; i < n; i++)
        memcpy(root + i * n, wide->root + i * ek_padded(n), (size_t)n * sizeof(double));
}

int ek_wide_predict(const ek_wide *wide, const double *transition, ek_forcing noise, double span,
                    double *rows, double *rotation)
{
    const ek_kernels *kernels = wide->kernels;
    const ek_index n = wide->n, width = ek_padded(n), stride = ek_root_width(n);
    ek_product product = ek_plain_product(n, n, n, transition, wide->root, wide->moved);
    product.a_row = n;
    kernels->product(&product);
    const ek_index sources = append_noise(n, transition, noise, span, rows) - n;
    if (!sources) { /* any root will do, so the coordinates stay as they are */
        memcpy(wide->root, wide->moved, (size_t)(n * width) * sizeof(double));
        for (ek_index i = 0; rotation && i < n * n; i++)
            rotation[i] = i % (n + 1) == 0;
        return 1;
    }
    ek_pack(n, n, wide->moved, width, wide->columns);
    ek_pack(n, sources, rows + n, stride, wide->columns + n * width);
    product = ek_cross_product(n, n + sources, n, wide->columns, wide->columns, wide->square);
    kernels->product(&product);
    double *variance = wide->vector[1];
    for (ek_index i = 0; i < n; i++)
        variance[i] = wide->square[i * width + i];
    if (!ek_cholesky(kernels, n, wide->square, wide->vector[0]))
        return 0;
    for (ek_index i = 0; i < n; i++)
        if (!(pow(wide->square[i * width + i], 2) > LEAST_PIVOT * variance[i]))
            return 0;
    ek_pack(n, n, wide->square, width, wide->root);
    if (rotation) {
        ek_solve_transposed(kernels, n, wide->square, width, wide->moved, wide->vector[0]);
        ek_unpack(n, n, wide->moved, rotation, n);
    }
    return 1;
}

double ek_wide_update(const ek_wide *wide, const double *weights, double std, double *gain,
                      double *direction, double *shrink)
{
    const ek_kernels *kernels = wide->kernels;
    const ek_index n = wide->n, width = ek_padded(n);
    const ek_rows root = ek_dense_rows(n, width, wide->root);
    double *along = wide->vector[0];
    memset(along, 0, (size_t)width * sizeof(double));
    for (ek_index i = 0; i < n; i++)
        if (weights[i] != 0)
            ek_add_scaled(width, weights[i], wide->root + i * width, along);
    const double spread = sqrt(ek_dot(kernels, width, along, along) + std * std),
                 scale = 1 / spread;
    *shrink = spread / (spread + std);
    ek_row_times(kernels, &scale, 1, width, along, along);
    memcpy(direction, along, (size_t)n * sizeof(double));
    kernels->dots(&root, along, gain);
    ek_row_times(kernels, shrink, 1, width, along, along);
    kernels->subtract_outer(n, width, width, wide->root, gain, along, NULL, NULL);
    return spread;
}
