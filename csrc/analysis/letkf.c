/* Domain localisation: an ETKF at each site, with A = I + Y^T rho Y over its neighbours.
 *
 * A site needs A^-1 x and A^-1/2 x for its own rows x, and no matrix function. Both come from
 * one Chebyshev recurrence on x. */
#include <math.h>
#include <string.h>

#include "analysis/local.h"
#include "linalg/decompose.h"

enum { MAX_DEGREE = 400, STRIDE = MAX_DEGREE + 2, SITE_GRAIN = 32 };

typedef struct {
    double *roots, *gain, *y, *gram, *terms, *coefficients, *value[EK_FUNCTIONS], *scratch;
    ek_spectrum spectrum;
} site_space;

typedef enum { BY_GRAM, BY_OBSERVATIONS, BY_SPECTRUM } site_route;

typedef struct {
    const ek_kernels *kernels;
    site_space space;
    ek_rows y; /* sqrt(rho) Y: the localised columns of the neighbours */
    ek_index columns;
    site_route route;
    ek_series series;
} site_problem;

typedef struct {
    const ek_local_stage *stage;
    ek_index most_neighbours;
    size_t workspace_each;
} letkf_job;

static site_space lay_out(ek_arena *arena, ek_index neighbours, ek_index columns)
{
    const ek_index width = ek_padded(columns);
    site_space space;
    space.roots = ek_take(arena, neighbours);
    space.gain = ek_take(arena, neighbours);
    space.y = ek_take(arena, neighbours * width);
    space.gram = ek_take(arena, columns * width);
    for (int f = 0; f < EK_FUNCTIONS; f++)
        space.value[f] = ek_take(arena, width);
    space.scratch = ek_take(arena, width);
    space.coefficients = ek_take(arena, EK_FUNCTIONS * STRIDE);
    space.terms = ek_take(arena, STRIDE * width);
    space.spectrum = ek_spectrum_in(arena, neighbours, columns);
    return space;
}

static size_t workspace_each(const ek_local *job, ek_index most_neighbours)
{
    ek_arena arena = ek_arena_on(NULL);
    lay_out(&arena, most_neighbours, job->ensemble.members);
    return arena.used;
}

size_t ek_letkf_stage_workspace(const ek_context *context, const ek_local *job)
{
    return (size_t)ek_workers(context) * workspace_each(job, ek_longest_row(&job->neighbours));
}

/* Picks the cheapest route for a site with this many rows, and does the work they share. */
static ek_status prepare(const ek_context *context, site_problem *site, ek_index rows)
{
    const ek_kernels *kernels = site->kernels;
    site_space *space = &site->space;
    const ek_index m = site->columns, width = site->y.width, count = site->y.count;
    const double *gram = NULL;
    double bound;
    /* Applying Y and Y^T in turn avoids the Gram matrix, but has only the trace for a bound. */
    if (m > 2 * count + EK_LANES) {
        site->route = BY_OBSERVATIONS;
        bound = ek_dot(kernels, count * width, space->y, space->y);
    } else {
        site->route = BY_GRAM;
        ek_product product = ek_cross_product(m, count, m, space->y, space->y, space->gram);
        kernels->product(&product);
        gram = space->gram;
        bound = sqrt(ek_dot(kernels, m * width, gram, gram));
    }
    site->series = ek_series_on(0, bound);
    const ek_index affordable = ek_min(MAX_DEGREE, 40 * ek_min(m, count + EK_LANES) / rows);
    if (context->lapack_only || !isfinite(bound) || site->series.degree > affordable) {
        site->route = BY_SPECTRUM;
        return ek_decompose(context, count, space->y, gram,
                            ek_dot(kernels, count * width, space->y, space->y), &space->spectrum);
    }
    ek_series_coefficients(&site->series, STRIDE, space->coefficients);
    if (gram) { /* becomes twice the matrix that the polynomials take */
        const double scale = 2 / site->series.radius;
        ek_row_times(kernels, &scale, 1, m * width, gram, space->gram);
        for (ek_index i = 0; i < m; i++)
            space->gram[i * width + i] -= 2;
    }
    return EK_OK;
}

/* terms[k] = T_k x, where terms[0] is x. */
static void recur(const site_problem *site)
{
    const ek_kernels *kernels = site->kernels;
    const site_space *space = &site->space;
    const ek_index width = site->y.width;
    const ek_rows gram = ek_dense_rows(site->columns, width, space->gram);
    const double half = 0.5, minus_two = -2, scale = 2 / site->series.radius;
    double *term = space->terms;
    for (ek_index k = 0; k < site->series.degree; k++, term += width) {
        const double *before = k ? term - width : NULL;
        if (site->route == BY_GRAM) {
            kernels->combine(&gram, term, -1, before, term + width);
        } else {
            const ek_rows current = ek_dense_rows(1, width, term);
            kernels->combine(&current, &minus_two, -1, before, term + width);
            kernels->dots(&site->y, term, space->gain);
            for (ek_index r = 0; r < site->y.count; r++)
                space->gain[r] *= scale;
            kernels->combine(&site->y, space->gain, 1, term + width, term + width);
        }
        if (k == 0)
            ek_row_times(kernels, &half, 1, width, term + width, term + width);
    }
}

/* gain = U s (1 + s^2)^-1 V^T x: Y A^-1 x without its cancellation. y holds U. */
static void gain_from_singular_vectors(const site_problem *site)
{
    const site_space *space = &site->space;
    const ek_spectrum *spectrum = &space->spectrum;
    const ek_rows vectors = ek_dense_rows(spectrum->count, site->y.width, spectrum->vectors);
    site->kernels->dots(&vectors, space->terms, space->scratch);
    for (ek_index k = 0; k < site->y.width; k++)
        space->scratch[k] = k < spectrum->count ? space->scratch[k] * sqrt(spectrum->values[k]) /
                                                      (1 + spectrum->values[k])
                                                : 0;
    site->kernels->dots(&site->y, space->scratch, space->gain);
}

static void update_row(const site_problem *site, const ek_rows *neighbours, double *row,
                       double *residual)
{
    const ek_kernels *kernels = site->kernels;
    const site_space *space = &site->space;
    const ek_index m = site->columns, width = site->y.width;
    const ek_rows x = ek_dense_rows(1, width, row);
    kernels->rescale(&x, m, NULL, NULL, NULL, space->terms);
    if (site->route != BY_SPECTRUM)
        recur(site);
    for (int f = 0; f < (residual ? EK_FUNCTIONS : EK_ROOT_GAIN); f++)
        if (site->route == BY_SPECTRUM)
            ek_spectrum_apply(kernels, &space->spectrum, (ek_function)f, space->terms,
                              space->value[f], space->scratch);
        else
            ek_row_times(kernels, space->coefficients + f * STRIDE, site->series.degree + 1, width,
                         space->terms, space->value[f]);

    if (site->route == BY_SPECTRUM && space->spectrum.singular)
        gain_from_singular_vectors(site);
    else
        kernels->dots(&site->y, space->value[EK_INVERSE], space->gain);
    for (ek_index r = 0; r < site->y.count; r++)
        space->gain[r] *= -space->roots[r];
    /* The gain acts on the columns after the localised ones. */
    const ek_index skipped = m / EK_LANES * EK_LANES;
    ek_rows rest = *neighbours;
    rest.values += skipped;
    rest.width -= skipped;
    kernels->combine(&rest, space->gain, 1, row + skipped, row + skipped);
    memcpy(row, space->value[EK_INVERSE_ROOT], (size_t)m * sizeof(double));
    if (residual)
        memcpy(residual, space->value[EK_ROOT_GAIN], (size_t)m * sizeof(double));
}

static ek_status update_sites(const void *argument, ek_index begin, ek_index end, int worker)
{
    const letkf_job *shared = argument;
    const ek_local_stage *stage = shared->stage;
    const ek_local *job = stage->job;
    const ek_index m = stage->localised, width = ek_padded(job->ensemble.members);
    ek_arena arena = ek_arena_on(stage->workspace + (size_t)worker * shared->workspace_each);
    site_problem site = {.kernels = stage->context->kernels,
                         .space = lay_out(&arena, shared->most_neighbours, m),
                         .columns = m};

    for (ek_index s = begin; s < end; s++) {
        const ek_rows own = ek_rows_of(&job->site_rows, s, width, NULL);
        const ek_rows neighbours = ek_rows_of(&job->neighbours, s, width, job->observed.anomalies);
        if (!own.count || !neighbours.count)
            continue;
        const double *weight = job->neighbours.value + job->neighbours.start[s];
        for (ek_index r = 0; r < neighbours.count; r++)
            site.space.roots[r] = sqrt(weight[r]);
        ek_rows localised = neighbours;
        localised.width = ek_padded(m);
        site.kernels->rescale(&localised, m, NULL, site.space.roots, NULL, site.space.y);
        site.y = ek_dense_rows(neighbours.count, localised.width, site.space.y);
        ek_status status = prepare(stage->context, &site, own.count);
        if (status != EK_OK)
            return status;
        for (ek_index k = 0; k < own.count; k++)
            update_row(&site, &neighbours, job->ensemble.values + own.index[k] * width,
                       stage->residuals ? stage->residuals + own.index[k] * width : NULL);
    }
    return EK_OK;
}

ek_status ek_letkf_stage(const ek_local_stage *stage)
{
    const ek_index most = ek_longest_row(&stage->job->neighbours);
    letkf_job shared = {stage, most, workspace_each(stage->job, most)};
    return ek_parallel(stage->context, stage->job->site_rows.rows, SITE_GRAIN, update_sites,
                       &shared);
}
