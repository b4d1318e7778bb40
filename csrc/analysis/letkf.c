/* Domain localisation: an ETKF at each site, with A = I + Y^T rho Y over its neighbours.
 *
 * A site needs A^-1 x and A^-1/2 x for its own rows x, and no matrix function. If the spectrum is
 * narrow and the rows are few, both come from one Chebyshev recurrence on x. Otherwise they come
 * from linalg/ridge.h, whose cost depends little on either. */
#include <math.h>
#include <string.h>

#include "analysis/local.h"
#include "linalg/decompose.h"
#include "linalg/ridge.h"

enum { MAX_DEGREE = 400, STRIDE = MAX_DEGREE + 2, SITE_GRAIN = 32 };

typedef struct {
    double *roots, *gain, *y, *gram, *polynomial, *terms, *coefficients, *value[EK_FUNCTIONS];
    double *scratch;
    ek_spectrum spectrum;
    ek_ridge ridge;
} site_space;

typedef enum { BY_GRAM, BY_OBSERVATIONS, BY_RIDGE, BY_SPECTRUM } site_route;

typedef struct {
    const ek_kernels *kernels;
    site_space space;
    ek_rows neighbours;
    ek_rows y; /* sqrt(rho) Y: their localised columns, for the routes that need them apart */
    ek_index columns;
    site_route route;
    ek_series series;
} site_problem;

typedef struct {
    const ek_local_stage *stage;
    ek_index most_neighbours;
    size_t workspace_each;
} letkf_job;

static void lay_out(ek_arena *arena, ek_index neighbours, ek_index columns, ek_index members,
                    site_space *space)
{
    const ek_index width = ek_padded(columns);
    space->roots = ek_take(arena, neighbours);
    space->gain = ek_take(arena, neighbours);
    space->y = ek_take(arena, neighbours * width);
    space->gram = ek_take(arena, width * width);
    for (int f = 0; f < EK_FUNCTIONS; f++)
        space->value[f] = ek_take(arena, width);
    space->scratch = ek_take(arena, width);
    space->polynomial = ek_take(arena, columns * width);
    space->coefficients = ek_take(arena, EK_FUNCTIONS * STRIDE);
    space->terms = ek_take(arena, STRIDE * width);
    /* The last two routes are alternatives, so they share their space. */
    ek_arena other = *arena;
    space->spectrum = ek_spectrum_in(arena, neighbours, columns);
    ek_ridge_in(&other, neighbours, columns, members, &space->ridge);
    arena->used = arena->used > other.used ? arena->used : other.used;
}

/* Enough for any number of localised columns. Fewer of them than neighbours take more room. */
static size_t workspace_each(const ek_local *job, ek_index most_neighbours)
{
    const ek_index members = job->ensemble.members;
    ek_arena arena = ek_arena_on(NULL);
    site_space space;
    lay_out(&arena, most_neighbours, members, members, &space);
    return arena.used + (size_t)((EK_GRAM_ROWS + ek_padded(members)) * (ek_padded(members) + 2));
}

size_t ek_letkf_stage_workspace(const ek_context *context, const ek_local *job)
{
    return (size_t)ek_workers(context) * workspace_each(job, ek_longest_row(&job->neighbours));
}

static void gather_localised(site_problem *site)
{
    ek_rows localised = site->neighbours;
    localised.width = site->y.width;
    site->kernels->rescale(&localised, site->columns, NULL, site->space.roots, NULL, site->space.y);
}

/* What the ridge route costs for so many rows, in steps of the series. */
static ek_index ridge_cost(ek_index order, ek_index rows)
{
    const ek_index once = 40 + order;
    return once + ek_min(20 * rows, once + 4 * rows);
}

/* Picks the cheapest route for a site with this many rows, and does the work they share. */
static ek_status prepare(const ek_context *context, site_problem *site, ek_index rows,
                         int residuals)
{
    const ek_kernels *kernels = site->kernels;
    site_space *space = &site->space;
    const ek_index m = site->columns, width = site->y.width, count = site->y.count;
    const ek_regression problem = {site->neighbours, space->roots, NULL};
    double trace = 0, bound;
    /* Applying Y and Y^T in turn avoids the Gram matrix, but has only the trace for a bound. */
    site->route = m > 2 * count + EK_LANES ? BY_OBSERVATIONS : BY_GRAM;
    if (site->route == BY_OBSERVATIONS) {
        gather_localised(site);
        bound = trace = ek_dot(kernels, count * width, space->y, space->y);
    } else {
        const ek_rows gram = ek_dense_rows(m, width, space->gram);
        ek_gram(kernels, &problem, width, space->y, space->gram);
        kernels->rescale(&gram, m, NULL, NULL, NULL, space->polynomial);
        bound = sqrt(ek_dot(kernels, m * width, space->polynomial, space->polynomial));
        for (ek_index i = 0; i < m; i++)
            trace += space->gram[i * width + i];
    }
    site->series = ek_series_on(0, bound);
    const ek_index order = ek_min(m, count), degree = site->series.degree;
    /* A residual is far smaller than its row, and the ridge route would lose it to rounding. */
    if (context->lapack_only || !(trace + bound < EK_WIDEST_SPECTRUM) ||
        (residuals && degree > MAX_DEGREE)) {
        const double *gram = site->route == BY_GRAM ? space->polynomial : NULL;
        site->route = BY_SPECTRUM;
        gather_localised(site);
        return ek_decompose(context, count, space->y, gram, trace, &space->spectrum);
    }
    if (!residuals && (degree > MAX_DEGREE || degree * rows > ridge_cost(order, rows))) {
        const int has_gram = site->route == BY_GRAM && width == site->neighbours.width;
        site->route = BY_RIDGE;
        ek_ridge_solve(kernels, &problem, trace, has_gram ? space->gram : NULL, &space->ridge);
        if (5 * rows > order)
            ek_ridge_expand(kernels, &space->ridge);
        return EK_OK;
    }
    ek_series_coefficients(&site->series, STRIDE, space->coefficients);
    if (site->route == BY_GRAM) { /* twice the matrix that the polynomials take */
        const double scale = 2 / site->series.radius;
        ek_row_times(kernels, &scale, 1, m * width, space->polynomial, space->polynomial);
        for (ek_index i = 0; i < m; i++)
            space->polynomial[i * width + i] -= 2;
    }
    return EK_OK;
}

/* terms[k] = T_k x, where terms[0] is x. */
static void recur(const site_problem *site)
{
    const ek_kernels *kernels = site->kernels;
    const site_space *space = &site->space;
    const ek_index width = site->y.width;
    const ek_rows gram = ek_dense_rows(site->columns, width, space->polynomial);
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

/* Sets the values of the functions at x, and the gain, sqrt(rho) Y A^-1 x. */
static void apply_functions(const site_problem *site, int functions)
{
    const ek_kernels *kernels = site->kernels;
    const site_space *space = &site->space;
    if (site->route != BY_SPECTRUM)
        recur(site);
    for (int f = 0; f < functions; f++)
        if (site->route == BY_SPECTRUM)
            ek_spectrum_apply(kernels, &space->spectrum, (ek_function)f, space->terms,
                              space->value[f], space->scratch);
        else
            ek_row_times(kernels, space->coefficients + f * STRIDE, site->series.degree + 1,
                         site->y.width, space->terms, space->value[f]);

    if (site->route == BY_SPECTRUM && space->spectrum.singular) {
        gain_from_singular_vectors(site);
        return;
    }
    ek_rows localised = site->neighbours;
    localised.width = site->y.width;
    kernels->dots(&localised, space->value[EK_INVERSE], space->gain);
    for (ek_index r = 0; r < localised.count; r++)
        space->gain[r] *= space->roots[r];
}

static void update_row(const site_problem *site, double *row, double *residual)
{
    const ek_kernels *kernels = site->kernels;
    const site_space *space = &site->space;
    const ek_index m = site->columns, skipped = m / EK_LANES * EK_LANES;
    const ek_rows x = ek_dense_rows(1, site->y.width, row);
    kernels->rescale(&x, m, NULL, NULL, NULL, space->terms);
    /* The columns after the localised ones gain a combination of those of other rows. */
    ek_rows rest = site->neighbours;
    double *gain = space->gain;
    if (site->route == BY_RIDGE) {
        gain = space->scratch;
        rest = ek_dense_rows(space->ridge.reduction.order, rest.width, space->ridge.weights);
        ek_ridge_apply(kernels, &space->ridge, space->terms, gain, space->value[EK_INVERSE_ROOT]);
        for (ek_index r = 0; r < rest.count; r++)
            gain[r] = -gain[r];
    } else {
        apply_functions(site, residual ? EK_FUNCTIONS : EK_ROOT_GAIN);
        for (ek_index r = 0; r < rest.count; r++)
            gain[r] *= -space->roots[r];
    }
    rest.values += skipped;
    rest.width -= skipped;
    kernels->combine(&rest, gain, 1, row + skipped, row + skipped);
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
    site_problem site = {.kernels = stage->context->kernels, .columns = m};
    lay_out(&arena, shared->most_neighbours, m, job->ensemble.members, &site.space);

    for (ek_index s = begin; s < end; s++) {
        const ek_rows own = ek_rows_of(&job->site_rows, s, width, NULL);
        const ek_rows neighbours = ek_rows_of(&job->neighbours, s, width, job->observed.anomalies);
        if (!own.count || !neighbours.count)
            continue;
        const double *weight = job->neighbours.value + job->neighbours.start[s];
        for (ek_index r = 0; r < neighbours.count; r++)
            site.space.roots[r] = sqrt(weight[r]);
        site.neighbours = neighbours;
        site.y = ek_dense_rows(neighbours.count, ek_padded(m), site.space.y);
        ek_status status = prepare(stage->context, &site, own.count, stage->residuals != NULL);
        if (status != EK_OK)
            return status;
        for (ek_index k = 0; k < own.count; k++)
            update_row(&site, job->ensemble.values + own.index[k] * width,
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
