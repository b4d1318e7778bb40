#include "adaptation/noise.h"

#include <math.h>
#include <string.h>

#include "linalg/svd.h"
#include "linalg/triangle.h"

/* Noise under this share of a row's spread counts as none. */
#define NEGLIGIBLE 1e-8

typedef struct {
    double *unit, *lanes, *across, *coordinates;
    double *stacked, *change, *axes; /* for rows of which only some are noisy */
    ek_svd svd, widths;
} root_space;

static root_space lay_out(ek_arena *arena, const ek_noise *noise, ek_index members)
{
    const ek_index n = noise->count, k = ek_min(n, noise->room);
    root_space space;
    space.unit = ek_take(arena, n);
    space.lanes = ek_take(arena, n * ek_padded(members));
    space.across = ek_take(arena, members * ek_padded(noise->room));
    space.coordinates = ek_take(arena, n * ek_padded(noise->room));
    space.stacked = ek_take(arena, k * ek_padded(k + n));
    space.change = ek_take(arena, k * ek_padded(k));
    space.axes = ek_take(arena, k * ek_padded(members));
    space.svd = ek_svd_in(arena, n, noise->room);
    space.widths = ek_svd_in(arena, k, k + n);
    return space;
}

size_t ek_noise_root_workspace(const ek_noise *noise, ek_index members)
{
    ek_arena arena = ek_arena_on(NULL);
    lay_out(&arena, noise, members);
    return arena.used;
}

static int is_noisy(const ek_noise *noise, const ek_ensemble *z, ek_index i)
{
    return noise->std[noise->rows[i]] > NEGLIGIBLE * z->std[noise->rows[i]];
}

static void add_rows(const ek_kernels *kernels, const ek_noise *noise, const double *factor,
                     const double *increments, const ek_ensemble *z)
{
    const ek_index width = ek_padded(z->members);
    const double one = 1;
    for (ek_index i = 0; i < noise->count; i++) {
        const ek_rows increment = ek_dense_rows(1, width, increments + i * width);
        double *row = z->values + noise->rows[i] * width;
        kernels->combine(&increment, factor ? factor + i : &one, 1, row, row);
    }
}

/* change = (S^2 + U^T N U)^1/2 - S, where N picks the noisy rows. */
static ek_status partial_change(const ek_context *context, const ek_noise *noise,
                                const ek_ensemble *z, const root_space *space)
{
    const ek_index n = noise->count, k = space->svd.count, stride = ek_padded(k + n);
    const ek_svd *widths = &space->widths;
    memset(space->stacked, 0, (size_t)(k * stride) * sizeof(double));
    for (ek_index j = 0; j < k; j++) {
        space->stacked[j * stride + j] = space->svd.values[j];
        for (ek_index i = 0; i < n; i++)
            if (is_noisy(noise, z, i))
                space->stacked[j * stride + k + i] = space->svd.left[j * ek_padded(n) + i];
    }
    const ek_status status = ek_decompose_matrix(context, space->stacked, widths);
    const ek_rows axes = ek_dense_rows(k, ek_padded(k), widths->left);
    context->kernels->rescale(&axes, k, NULL, widths->values, NULL, space->stacked);
    const ek_product root = ek_cross_product(k, k, k, widths->left, space->stacked, space->change);
    context->kernels->product(&root);
    for (ek_index j = 0; j < k; j++)
        space->change[j * ek_padded(k) + j] -= space->svd.values[j];
    return status;
}

ek_status ek_noise_by_root(const ek_context *context, const ek_noise *noise, const ek_ensemble *z,
                           double *workspace)
{
    const ek_kernels *kernels = context->kernels;
    const ek_index n = noise->count, members = z->members, room = noise->room;
    ek_arena arena = ek_arena_on(workspace);
    const root_space space = lay_out(&arena, noise, members);
    const ek_svd *svd = &space.svd;
    const ek_index k = svd->count;

    /* In units of the noise, the projection does not depend on the units of the variables. */
    int all_noisy = 1;
    for (ek_index i = 0; i < n; i++) {
        const double unit = (is_noisy(noise, z, i) ? noise->std : z->std)[noise->rows[i]];
        all_noisy &= is_noisy(noise, z, i);
        space.unit[i] = 1 / (sqrt((double)(members - 1)) * (unit > 0 ? unit : 1));
    }
    ek_gather_anomalies(kernels, z, n, noise->rows, space.unit, space.lanes);
    ek_pack(room, members, noise->directions, ek_padded(members), space.across);
    ek_product product =
        ek_plain_product(n, members, room, space.lanes, space.across, space.coordinates);
    kernels->product(&product);
    ek_status status = ek_decompose_matrix(context, space.coordinates, svd);
    if (status != EK_OK)
        return status;

    if (all_noisy) {
        const ek_rows right = ek_dense_rows(k, ek_padded(room), svd->right);
        for (ek_index j = 0; j < k; j++)
            svd->values[j] = 1 / (sqrt(svd->values[j] * svd->values[j] + 1) + svd->values[j]);
        kernels->rescale(&right, room, NULL, svd->values, NULL, space.coordinates);
    } else {
        status = partial_change(context, noise, z, &space);
        product = ek_plain_product(k, k, room, space.change, svd->right, space.coordinates);
        kernels->product(&product);
    }
    product = ek_plain_product(k, room, members, space.coordinates, noise->directions, space.axes);
    kernels->product(&product);
    product = ek_cross_product(n, k, members, svd->left, space.axes, space.lanes);
    kernels->product(&product);
    for (ek_index i = 0; i < n; i++)
        space.unit[i] = 1 / space.unit[i];
    add_rows(kernels, noise, space.unit, space.lanes, z);
    return status;
}

size_t ek_noise_triangle_workspace(ek_index count, ek_index members)
{
    const ek_index width = ek_padded(members);
    return (size_t)(EK_LANES + (members + 2 + 2 * count) * width + 2 * count * ek_padded(count));
}

/* The free part of the anomalies is A = L V, with V orthonormal. It becomes R^T V, where
 * R^T R = L L^T + Q. */
int ek_noise_by_triangle(const ek_kernels *kernels, const ek_noise *noise, ek_index kept,
                         const int32_t *kept_rows, const ek_ensemble *z, double *link,
                         double *workspace)
{
    const ek_index n = noise->count, members = z->members;
    const ek_index width = ek_padded(members), narrow = ek_padded(n);
    if (kept + n >= members)
        return 0;
    ek_arena arena = ek_arena_on(workspace);
    double *basis = ek_take(&arena, members * width), *along = ek_take(&arena, width);
    double *scratch = ek_take(&arena, width), *old = ek_take(&arena, n * width);
    double *change = ek_take(&arena, n * width), *upper = ek_take(&arena, n * narrow);
    double *root = ek_take(&arena, n * narrow);
    const double one = 1;

    ek_index rank = 0;
    for (ek_index k = 0; k < kept; k++) {
        ek_gather_anomalies(kernels, z, 1, kept_rows + k, &one, basis + rank * width);
        rank += ek_orthonormalise(kernels, rank, width, basis, along, scratch);
    }
    double *own = basis + rank * width;
    memset(upper, 0, (size_t)(n * narrow) * sizeof(double));
    for (ek_index i = 0; i < n; i++) {
        ek_gather_anomalies(kernels, z, 1, noise->rows + i, &one, own + i * width);
        if (!ek_orthonormalise(kernels, rank + i, width, basis, along, scratch))
            return 0;
        for (ek_index k = 0; k <= i; k++)
            upper[k * narrow + i] = along[rank + k];
    }
    ek_product product = ek_cross_product(n, n, n, upper, upper, root);
    kernels->product(&product);
    for (ek_index i = 0; i < n; i++) {
        const double std = noise->std[noise->rows[i]];
        root[i * narrow + i] += (double)(members - 1) * std * std;
    }
    if (!ek_cholesky(kernels, n, root, scratch))
        return 0;

    if (link) { /* I + (R^-T A - V)^T V */
        product = ek_cross_product(n, n, members, upper, own, old);
        kernels->product(&product);
        ek_solve_transposed(kernels, n, root, width, old, scratch);
        const ek_rows all = ek_dense_rows(1, n * width, old);
        kernels->combine(&all, &one, -1, own, change);
        product = ek_cross_product(members, n, members, change, own, link);
        kernels->product(&product);
        for (ek_index j = 0; j < members; j++)
            link[j * width + j] += 1;
    }
    const ek_rows whole = ek_dense_rows(1, n * narrow, root);
    kernels->combine(&whole, &one, -1, upper, upper);
    product = ek_cross_product(n, n, members, upper, own, change);
    kernels->product(&product);
    add_rows(kernels, noise, NULL, change, z);
    return 1;
}

size_t ek_noise_sampling_workspace(const ek_noise *noise, ek_index members)
{
    const ek_index width = ek_padded(members);
    return (size_t)(EK_LANES + (members + noise->count) * width + ek_padded(noise->count));
}

void ek_noise_by_sampling(const ek_kernels *kernels, const ek_noise *noise, const double *normals,
                          const ek_ensemble *z, double *workspace)
{
    const ek_index n = z->members, width = ek_padded(n);
    ek_arena arena = ek_arena_on(workspace);
    double *projector = ek_take(&arena, n * width), *size = ek_take(&arena, noise->count);
    double *projected = ek_take(&arena, noise->count * width);
    ek_product product =
        ek_cross_product(n, noise->room, n, noise->directions, noise->directions, projector);
    kernels->product(&product);
    product = ek_plain_product(noise->count, n, n, normals, projector, projected);
    product.a_row = n;
    kernels->product(&product);
    for (ek_index i = 0; i < noise->count; i++)
        size[i] = noise->std[noise->rows[i]] * sqrt((double)(n - 1) / (double)noise->room);
    add_rows(kernels, noise, size, projected, z);
}
