/* The ETKF's weights, by the cheapest route that is exact to rounding. */
#include <math.h>
#include <string.h>

#include "analysis/weights.h"
#include "linalg/decompose.h"
#include "linalg/ridge.h"

/* With more members, LAPACK's blocked eigenvectors of Y^T Y are faster. */
enum { LARGEST_RIDGE = 500 };

typedef struct {
    double *gram, *small, *tall, *wide, *gradient, *vector, *scratch, *series;
    ek_spectrum spectrum;
    ek_arena shared; /* the series, the spectrum and the ridge route are alternatives */
} etkf_space;

static etkf_space lay_out(ek_arena *arena, ek_index n, ek_index observations)
{
    const ek_index width = ek_padded(n);
    etkf_space space;
    space.gram = ek_take(arena, n * width);
    space.small = ek_take(arena, n * width);
    space.tall = ek_take(arena, n * width);
    space.wide = ek_take(arena, (n + 1) * ek_padded(n + 1));
    space.gradient = ek_take(arena, width);
    space.vector = ek_take(arena, width);
    space.scratch = ek_take(arena, width);
    ek_arena for_spectrum = space.shared = *arena, for_ridge = *arena;
    ek_ridge ridge;
    space.series = ek_take(arena, (ek_index)ek_matrix_function_workspace(n));
    space.spectrum = ek_spectrum_in(&for_spectrum, observations, n);
    ek_ridge_in(&for_ridge, observations, n, n + 1, &ridge);
    arena->used = (size_t)ek_max((ek_index)arena->used,
                                 ek_max((ek_index)for_spectrum.used, (ek_index)for_ridge.used));
    return space;
}

size_t ek_weights_workspace(ek_index members, ek_index observations)
{
    ek_arena arena = ek_arena_on(NULL);
    lay_out(&arena, members, observations);
    return arena.used;
}

static int by_series_in_ensemble_space(const ek_kernels *kernels, ek_index n,
                                       const etkf_space *space, ek_weights *weights)
{
    if (!ek_matrix_function(kernels, EK_INVERSE_ROOT, n, space->gram, weights->transform,
                            space->series))
        return 0;
    weights->log_determinant = ek_log_determinant(kernels, n, space->gram, space->wide);
    return 1;
}

/* T = I - Y^T (C + C^1/2)^-1 Y, for few observations. */
static int by_series_in_observation_space(const ek_kernels *kernels, const ek_observed *observed,
                                          const etkf_space *space, ek_weights *weights)
{
    const ek_index n = observed->members, count = observed->count, width = ek_padded(n);
    const double *y = observed->anomalies;
    ek_pack(count, n, y, width, space->tall);
    ek_product product = ek_cross_product(count, n, count, space->tall, space->tall, space->gram);
    kernels->product(&product);
    if (!ek_matrix_function(kernels, EK_ROOT_GAIN, count, space->gram, space->small, space->series))
        return 0;
    weights->log_determinant = ek_log_determinant(kernels, count, space->gram, space->wide);
    product = ek_plain_product(count, count, n, space->small, y, space->wide);
    kernels->product(&product);
    product = ek_cross_product(n, count, n, y, space->wide, weights->transform);
    product.alpha = -1;
    product.symmetric = 1;
    kernels->product(&product);
    for (ek_index i = 0; i < n; i++)
        weights->transform[i * width + i] += 1;
    return 1;
}

/* gram is Y^T Y, or NULL. squares is d^T d. */
static void by_ridge(const ek_kernels *kernels, const ek_observed *observed, const double *gram,
                     double trace, double squares, etkf_space *space, ek_weights *weights)
{
    const ek_index n = observed->members, width = ek_padded(n), wider = ek_padded(n + 1);
    const ek_regression problem = {
        {observed->count, n, width, observed->anomalies, NULL}, NULL, observed->innovations};
    double *bordered = space->wide;
    if (gram) {
        memset(bordered, 0, (size_t)((n + 1) * wider) * sizeof(double));
        for (ek_index i = 0; i < n; i++) {
            memcpy(bordered + i * wider, gram + i * width, (size_t)n * sizeof(double));
            bordered[i * wider + n] = space->gradient[i];
        }
        bordered[n * wider + n] = squares;
    }
    ek_ridge ridge;
    ek_ridge_in(&space->shared, observed->count, n, n + 1, &ridge);
    ek_ridge_solve(kernels, &problem, trace, gram ? bordered : NULL, &ridge);
    ek_ridge_matrix(kernels, &ridge, weights->transform, weights->shift, space->tall);
    weights->misfit = ridge.misfit;
    weights->log_determinant = ridge.log_determinant;
}

/* w = V s (1 + s^2)^-1 U^T d, which never forms Y^T d and its rounding error. */
static void shift_from_singular_vectors(const ek_kernels *kernels, const ek_observed *observed,
                                        const etkf_space *space, ek_weights *weights)
{
    const ek_spectrum *spectrum = &space->spectrum;
    const ek_index width = ek_padded(observed->members);
    double *projection = space->vector;
    ek_row_times(kernels, observed->innovations, observed->count, width, observed->anomalies,
                 projection);
    weights->misfit = 0;
    for (ek_index j = 0; j < observed->count; j++) {
        double unexplained = observed->innovations[j];
        for (ek_index k = 0; k < spectrum->count; k++)
            unexplained -= observed->anomalies[j * width + k] * projection[k];
        weights->misfit += unexplained * unexplained;
    }
    for (ek_index k = 0; k < spectrum->count; k++) {
        weights->misfit += projection[k] * projection[k] / (1 + spectrum->values[k]);
        projection[k] *= sqrt(spectrum->values[k]) / (1 + spectrum->values[k]);
    }
    ek_row_times(kernels, projection, spectrum->count, width, spectrum->vectors, weights->shift);
}

ek_status ek_etkf_weights(const ek_context *context, const ek_observed *observed,
                          ek_weights *weights, double *workspace)
{
    const ek_kernels *kernels = context->kernels;
    const ek_index n = observed->members, count = observed->count, width = ek_padded(n);
    double *y = observed->anomalies, squares = 0;
    ek_arena arena = ek_arena_on(workspace);
    etkf_space space = lay_out(&arena, n, count);

    ek_row_times(kernels, observed->innovations, count, width, y, space.gradient);
    for (ek_index j = 0; j < count; j++)
        squares += observed->innovations[j] * observed->innovations[j];
    if (!isfinite(squares))
        return EK_NOT_FINITE;

    const int few = count > 0 && 5 * ek_padded(count) <= 4 * width && count <= n;
    int done;
    if (few) {
        done = !context->lapack_only &&
               by_series_in_observation_space(kernels, observed, &space, weights);
    } else {
        ek_product product = ek_cross_product(n, count, n, y, y, space.gram);
        kernels->product(&product);
        done = (!context->lapack_only || !count) &&
               by_series_in_ensemble_space(kernels, n, &space, weights);
    }
    if (!done) {
        const double *gram = few ? NULL : space.gram, trace = ek_dot(kernels, count * width, y, y);
        const int suits_lapack =
            n > LARGEST_RIDGE && 2 * count > n && trace < EK_LARGEST_SAFE_TRACE;
        if (!context->lapack_only && !suits_lapack && trace < EK_WIDEST_SPECTRUM) {
            by_ridge(kernels, observed, gram, trace, squares, &space, weights);
            return EK_OK;
        }
        ek_status status = ek_decompose(context, count, y, gram, trace, &space.spectrum);
        if (status != EK_OK)
            return status;
        ek_spectrum_matrix(kernels, &space.spectrum, EK_INVERSE_ROOT, weights->transform,
                           space.wide);
        weights->log_determinant = 0;
        for (ek_index k = 0; k < space.spectrum.count; k++)
            weights->log_determinant += log1p(space.spectrum.values[k]);
        if (space.spectrum.singular) {
            shift_from_singular_vectors(kernels, observed, &space, weights);
            return EK_OK;
        }
    }
    ek_row_times(kernels, space.gradient, n, width, weights->transform, space.vector);
    ek_row_times(kernels, space.vector, n, width, weights->transform, weights->shift);
    weights->misfit = squares - ek_dot(kernels, width, space.vector, space.vector);
    return EK_OK;
}

void ek_merge_weights(const ek_kernels *kernels, ek_index members, const ek_weights *weights,
                      double *matrix)
{
    const ek_index width = ek_padded(members);
    const double per_root = 1 / sqrt((double)(members - 1));
    /* The last row holds the shifts until its own turn, and rescale reads each before it writes. */
    double *shifts = matrix + (members - 1) * width;
    const ek_rows rows = ek_dense_rows(members, width, weights->transform);
    ek_row_times(kernels, &per_root, 1, width, weights->shift, shifts);
    kernels->rescale(&rows, members, NULL, NULL, shifts, matrix);
}
