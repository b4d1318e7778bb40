/* The ETKF on the caller's own arrays. The ensemble is never copied whole. */
#include "analysis/weights.h"
#include "api/observations.h"

enum { COLUMNS = 384 }; /* variables transformed together: they stay in the second-level cache */

typedef struct {
    ek_ensemble predicted;
    ek_observed observed;
    ek_weights weights;
    double *matrix, *chunk, *rest;
} etkf_space;

static etkf_space lay_out(ek_arena *arena, ek_index members, ek_index count)
{
    const ek_index width = ek_padded(members);
    etkf_space space;
    space.predicted = (ek_ensemble){count, members, ek_take(arena, count * width), NULL, NULL};
    space.predicted.mean = ek_take(arena, count);
    space.predicted.std = ek_take(arena, count);
    space.observed = (ek_observed){count, members, space.predicted.values, ek_take(arena, count)};
    space.weights.transform = ek_take(arena, members * width);
    space.weights.shift = ek_take(arena, width);
    space.matrix = ek_take(arena, members * width);
    space.chunk = ek_take(arena, (members + 1) * (COLUMNS + EK_LANES));
    space.rest = ek_take(arena, (ek_index)ek_weights_workspace(members, count));
    return space;
}

size_t ek_etkf_workspace(ptrdiff_t members, ptrdiff_t observations)
{
    if (!ek_sizes_are_valid(members, 0, observations))
        return 0;
    ek_arena arena = ek_arena_on(NULL);
    lay_out(&arena, members, observations);
    return arena.used;
}

/* analysis = mean + matrix^T (ensemble - mean), by blocks of variables. Any member serves as the
 * origin that keeps a large offset out of the rounding: with M the matrix less its column means,
 * plus 1 / members, analysis = first + M^T (ensemble - first). */
static void transform(const ek_context *context, ek_index members, ek_index variables,
                      const double *ensemble, double *analysis, const etkf_space *space)
{
    const ek_index width = ek_padded(members), stride = COLUMNS + EK_LANES;
    double *matrix = space->matrix;
    for (ek_index j = 0; j < members; j++) {
        double sum = 0;
        for (ek_index i = 0; i < members; i++)
            sum += matrix[i * width + j];
        for (ek_index i = 0; i < members; i++)
            matrix[i * width + j] += (1 - sum) / (double)members;
        matrix[j] = 1; /* the first row of the chunk is the origin itself */
    }
    for (ek_index first = 0; first < variables; first += COLUMNS) {
        const ek_index count = ek_min(COLUMNS, variables - first);
        const double *restrict origin = ensemble + first;
        for (ek_index i = 0; i < members; i++) {
            const double *restrict member = origin + i * variables;
            double *restrict row = space->chunk + i * stride;
            for (ek_index k = 0; k < count; k++)
                row[k] = i ? member[k] - origin[k] : origin[k];
        }
        ek_blas_int m = (ek_blas_int)count, n = (ek_blas_int)members, lda = (ek_blas_int)stride;
        ek_blas_int ldb = (ek_blas_int)width, ldc = (ek_blas_int)variables;
        char plain = 'N', transposed = 'T';
        double one = 1, zero = 0;
        context->lapack->dgemm(&plain, &transposed, &m, &n, &n, &one, space->chunk, &lda, matrix,
                               &ldb, &zero, analysis + first, &ldc);
    }
}

ek_status ek_etkf(const ek_context *context, ptrdiff_t members, ptrdiff_t variables,
                  const double *ensemble, ptrdiff_t observations, const double *predicted,
                  const double *values, const double *std, double *analysis, double *workspace)
{
    if (!ek_sizes_are_valid(members, variables, observations) || !context || !workspace ||
        !ek_arrays_are_given(variables, ensemble, analysis, observations, predicted, values, std))
        return EK_BAD_ARGUMENT;
    ek_arena arena = ek_arena_on(workspace);
    etkf_space space = lay_out(&arena, members, observations);
    ek_status status =
        ek_observe_arrays(context, predicted, values, std, &space.predicted, &space.observed);
    if (status == EK_OK)
        status = ek_etkf_weights(context, &space.observed, &space.weights, space.rest);
    if (status != EK_OK)
        return status;
    ek_merge_weights(context->kernels, members, &space.weights, space.matrix);
    transform(context, members, variables, ensemble, analysis, &space);
    return EK_OK;
}
