/* The ETKF for a handful of observations, which never forms a matrix of members by members. */
#include <math.h>
#include <string.h>

#include "analysis/weights.h"
#include "linalg/decompose.h"

enum { CHUNK = 60 };

typedef struct {
    double *across, *vectors, *values, *turned, *update, *centred, *seen, *eigen;
} few_space;

static few_space lay_out(ek_arena *arena, ek_index members)
{
    const ek_index width = ek_padded(members);
    few_space space;
    space.across = ek_take(arena, members * EK_LANES);
    space.vectors = ek_take(arena, EK_LANES * EK_LANES);
    space.values = ek_take(arena, EK_LANES);
    space.turned = ek_take(arena, EK_LANES * width);
    space.update = ek_take(arena, EK_LANES * width);
    space.centred = ek_take(arena, CHUNK * width);
    space.seen = ek_take(arena, CHUNK * EK_LANES);
    space.eigen = ek_take(arena, (ek_index)ek_eigen_workspace(EK_LANES));
    return space;
}

size_t ek_few_workspace(ek_index members)
{
    ek_arena arena = ek_arena_on(NULL);
    lay_out(&arena, members);
    return arena.used;
}

/* With C = I + Y Y^T, the members gain X Y^T (C^-1 d 1^T / sqrt(n - 1) - (C + C^1/2)^-1 Y). */
int ek_etkf_of_few(const ek_context *context, const ek_observed *observed, const ek_ensemble *z,
                   ek_weights *scores, double *workspace)
{
    const ek_kernels *kernels = context->kernels;
    const ek_index n = z->members, count = observed->count, width = ek_padded(n);
    const double *y = observed->anomalies;
    if (context->lapack_only || count > EK_LANES || n < 2 * EK_LANES ||
        !(ek_dot(kernels, count * width, y, y) < EK_LARGEST_SAFE_TRACE))
        return 0;
    ek_arena arena = ek_arena_on(workspace);
    const few_space space = lay_out(&arena, n);
    ek_pack(count, n, y, width, space.across);
    ek_product product = ek_plain_product(count, n, count, y, space.across, space.vectors);
    kernels->product(&product);
    if (ek_eigen(context, count, space.vectors, space.values, space.eigen) != EK_OK)
        return 0;

    double gain[EK_LANES], shift[EK_LANES], determinant = 1;
    scores->misfit = 0;
    for (ek_index k = 0; k < count; k++) {
        double innovation = 0;
        for (ek_index j = 0; j < count; j++)
            innovation += space.vectors[k * EK_LANES + j] * observed->innovations[j];
        gain[k] = -ek_function_at(EK_ROOT_GAIN, space.values[k]);
        shift[k] = innovation / (1 + space.values[k]);
        scores->misfit += innovation * shift[k];
        shift[k] /= sqrt((double)(n - 1));
        determinant *= 1 + space.values[k];
    }
    scores->log_determinant = log(determinant);
    if (!isfinite(scores->misfit))
        return 0;
    product = ek_plain_product(count, count, n, space.vectors, y, space.turned);
    kernels->product(&product);
    const ek_rows turned = ek_dense_rows(count, width, space.turned);
    kernels->rescale(&turned, n, NULL, gain, shift, space.turned);
    product = ek_cross_product(count, count, n, space.vectors, space.turned, space.update);
    kernels->product(&product);

    for (ek_index first = 0; first < z->rows; first += CHUNK) {
        double *values = z->values + first * width;
        const ek_rows rows = ek_dense_rows(ek_min(CHUNK, z->rows - first), width, values);
        kernels->rescale(&rows, n, z->mean + first, NULL, NULL, space.centred);
        product = ek_plain_product(rows.count, n, count, space.centred, space.across, space.seen);
        kernels->product(&product);
        product = ek_plain_product(rows.count, count, n, space.seen, space.update, values);
        product.beta = 1;
        product.base = values;
        kernels->product(&product);
    }
    return 1;
}
