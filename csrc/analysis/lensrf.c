/* Covariance localisation, with G = H (rho o X X^T) H^T and C = I + G.
 *
 * The increments are -B H^T V, where V is (C + C^1/2)^-1 Y for the anomalies and C^-1 for the
 * other columns. This never inverts B, which may be singular or indefinite. G is sparse, so a
 * Chebyshev series gives V in time linear in the size of the problem. */
#include <math.h>
#include <string.h>

#include "analysis/local.h"
#include "linalg/decompose.h"
#include "linalg/tiling.h"

enum { MAX_DENSE = 2048, MAX_DEGREE = 200000, STRIDE = MAX_DEGREE + 2, GRAIN = 512 };
/* A series of a lower degree, or a route with fewer multiplications, is not worth replacing. */
enum { WIDE_DEGREE = 300, LARGE_COST = 100000000 };

/* An indefinite rho can give C eigenvalues near or below zero, where the analysis is undefined.
 * The combinations of observations with an eigenvalue of G below this one are left out. */
#define LOWEST (-0.9)

typedef struct {
    const ek_local_stage *stage;
    const ek_local *job;
    const ek_kernels *kernels;
    ek_index sources, width, most_neighbours;
    const double *source_rows;
    int64_t *start;     /* of each source's covariances */
    double *covariance; /* between each source and its neighbours */
    double *row_sum, *variance, *reach, *other, *weight, *coefficients, *scratch;
    double *copy, *lifted, *spread;       /* state space: X, H^T V and B H^T V */
    double *dense, *eigenvalues, *lapack; /* small problems */
} problem;

static int in_state_space(const ek_local *job) { return job->operator.rows > 0; }

static problem lay_out(const ek_context *context, const ek_local *job, ek_arena *arena)
{
    const ek_index count = job->observed.count, width = ek_padded(job->ensemble.members);
    problem p = {.job = job, .kernels = context->kernels, .width = width};
    p.sources = in_state_space(job) ? job->transpose.rows : count;
    p.most_neighbours = ek_padded(ek_longest_row(&job->neighbours));
    p.start = (int64_t *)ek_take(arena, p.sources + 1);
    int64_t links = 0;
    for (ek_index s = 0; s <= p.sources; s++) {
        if (p.start)
            p.start[s] = links;
        if (s < p.sources)
            links += ek_rows_of(&job->neighbours, job->source_site[s], width, NULL).count;
    }
    p.covariance = ek_take(arena, (ek_index)links);
    p.row_sum = ek_take(arena, p.sources);
    p.variance = ek_take(arena, p.sources);
    p.other = ek_take(arena, count * width);
    p.weight = ek_take(arena, EK_MOST_FUSED * width);
    p.reach = ek_take(arena, p.sources);
    p.scratch = ek_take(arena, ek_workers(context) * (width + p.most_neighbours + EK_LANES));
    if (in_state_space(job)) {
        p.copy = ek_take(arena, p.sources * width);
        p.lifted = ek_take(arena, p.sources * width);
        p.spread = ek_take(arena, p.sources * width);
    }
    p.source_rows = in_state_space(job) ? p.copy : job->observed.anomalies;
    p.coefficients = ek_take(arena, EK_FUNCTIONS * STRIDE);
    if (count <= MAX_DENSE) {
        p.dense = ek_take(arena, count * ek_padded(count));
        p.eigenvalues = ek_take(arena, count);
        p.lapack = ek_take(arena, (ek_index)ek_eigen_workspace(count));
    }
    return p;
}

size_t ek_lensrf_stage_workspace(const ek_context *context, const ek_local *job)
{
    ek_arena arena = ek_arena_on(NULL);
    lay_out(context, job, &arena);
    return arena.used;
}

static double *scratch_of(const problem *p, int worker)
{
    return p->scratch + worker * (p->width + p->most_neighbours + EK_LANES);
}

/* out = rho o (x . sources) over the neighbours of a site. Leaves x's localised part in scratch. */
static void covariances(const problem *p, ek_index site, const double *x, double *scratch,
                        double *out)
{
    const ek_sparse *neighbours = &p->job->neighbours;
    ek_rows near = ek_rows_of(neighbours, site, p->width, p->source_rows);
    near.width = ek_padded(p->stage->localised);
    const ek_rows row = ek_dense_rows(1, near.width, x);
    p->kernels->rescale(&row, p->stage->localised, NULL, NULL, NULL, scratch);
    p->kernels->dots(&near, scratch, out);
    const double *weight = neighbours->value + neighbours->start[site];
    for (ek_index r = 0; r < near.count; r++)
        out[r] *= weight[r];
}

static ek_status fill_covariances(const void *argument, ek_index begin, ek_index end, int worker)
{
    const problem *p = argument;
    double *x = scratch_of(p, worker);
    for (ek_index s = begin; s < end; s++) {
        covariances(p, p->job->source_site[s], p->source_rows + s * p->width, x,
                    p->covariance + p->start[s]);
        p->variance[s] = ek_dot(p->kernels, ek_padded(p->stage->localised), x, x);
        double sum = 0;
        for (int64_t k = p->start[s]; k < p->start[s + 1]; k++)
            sum += fabs(p->covariance[k]);
        p->row_sum[s] = sum;
        const ek_rows near = ek_rows_of(&p->job->neighbours, p->job->source_site[s], 0, NULL);
        ek_index reach = 0;
        for (ek_index r = 0; r < near.count; r++) {
            const ek_index gap = near.index[r] > s ? near.index[r] - s : s - near.index[r];
            reach = ek_max(reach, ek_min(gap, p->sources - gap));
        }
        p->reach[s] = (double)reach;
    }
    return EK_OK;
}

/* The largest row sum of |H| |B| |H^T|, or of |H| diag(B) |H^T|. */
static double largest_row_sum(const problem *p, int diagonal)
{
    const ek_local *job = p->job;
    const double *per_source = diagonal ? p->variance : p->row_sum;
    const ek_sparse *h = &job->operator, *transpose = &job->transpose;
    if (in_state_space(job)) {
        for (ek_index s = 0; s < p->sources; s++) {
            p->lifted[s] = 0;
            for (int64_t k = transpose->start[s]; k < transpose->start[s + 1]; k++)
                p->lifted[s] += fabs(transpose->value[k]);
        }
        for (ek_index s = 0; s < p->sources; s++) {
            const ek_rows near = ek_rows_of(&job->neighbours, job->source_site[s], 0, NULL);
            p->spread[s] = diagonal ? p->variance[s] * p->lifted[s] : 0;
            for (ek_index r = 0; !diagonal && r < near.count; r++)
                p->spread[s] += fabs(p->covariance[p->start[s] + r]) * p->lifted[near.index[r]];
        }
    }
    double largest = 0;
    for (ek_index j = 0; j < job->observed.count; j++) {
        double sum = in_state_space(job) ? 0 : per_source[j];
        if (in_state_space(job))
            for (int64_t k = h->start[j]; k < h->start[j + 1]; k++)
                sum += fabs(h->value[k]) * p->spread[h->index[k]];
        if (!isfinite(sum))
            return sum;
        largest = sum > largest ? sum : largest;
    }
    return largest;
}

static void sparse_row_times(const problem *p, const ek_sparse *matrix, ek_index i,
                             const double *dense, double *out)
{
    const ek_rows rows = ek_rows_of(matrix, i, p->width, dense);
    p->kernels->combine(&rows, matrix->value + matrix->start[i], 0, NULL, out);
}

static void covariance_row_times(const problem *p, ek_index s, const double *dense, double *out)
{
    const ek_rows rows = ek_rows_of(&p->job->neighbours, p->job->source_site[s], p->width, dense);
    p->kernels->combine(&rows, p->covariance + p->start[s], 0, NULL, out);
}

/* out = alpha G in + beta in + weight * Y - out */
typedef struct {
    const problem *p;
    const double *weight, *in;
    double alpha, beta, *out;
} step;

static ek_status lift(const void *argument, ek_index begin, ek_index end, int worker)
{
    (void)worker;
    const step *s = argument;
    for (ek_index i = begin; i < end; i++)
        sparse_row_times(s->p, &s->p->job->transpose, i, s->in, s->p->lifted + i * s->p->width);
    return EK_OK;
}

static ek_status spread(const void *argument, ek_index begin, ek_index end, int worker)
{
    (void)worker;
    const problem *p = argument;
    for (ek_index i = begin; i < end; i++)
        covariance_row_times(p, i, p->lifted, p->spread + i * p->width);
    return EK_OK;
}

static ek_status step_rows(const void *argument, ek_index begin, ek_index end, int worker)
{
    const step *s = argument;
    const problem *p = s->p;
    double *image = scratch_of(p, worker);
    for (ek_index j = begin, at = begin * p->width; j < end; j++, at += p->width) {
        if (s->alpha == 0)
            memset(image, 0, (size_t)p->width * sizeof(double));
        else if (in_state_space(p->job))
            sparse_row_times(p, &p->job->operator, j, p->spread, image);
        else
            covariance_row_times(p, j, s->in, image);
        if (s->alpha == 0) /* the first step also clears both buffers */
            memset(s->out + at, 0, (size_t)p->width * sizeof(double));
        p->kernels->clenshaw(p->width, s->alpha, image, s->beta, s->in ? s->in + at : image,
                             s->weight, p->job->observed.anomalies + at, s->out + at);
    }
    return EK_OK;
}

static void take_step(const step *s)
{
    const ek_context *context = s->p->stage->context;
    if (in_state_space(s->p->job) && s->in) {
        ek_parallel(context, s->p->sources, GRAIN, lift, s);
        ek_parallel(context, s->p->sources, GRAIN, spread, s->p);
    }
    ek_parallel(context, s->p->job->observed.count, GRAIN, step_rows, s);
}

static ek_function function_of(const problem *p, ek_index column)
{
    return column < p->stage->localised ? EK_ROOT_GAIN : EK_INVERSE;
}

/* Step k of Clenshaw's recurrence, with its own coefficients for each column. Step degree + 1 only
 * clears a buffer, and step 0 leaves the result in the residuals. */
static step clenshaw_step(const problem *p, const ek_series *series, ek_index k, double *weight)
{
    double *buffer[2] = {p->stage->residuals, p->other};
    for (ek_index column = 0; column < p->width; column++)
        weight[column] = k > series->degree
                             ? 0
                             : p->coefficients[function_of(p, column) * (series->degree + 2) + k];
    if (k >= series->degree)
        return (step){p, weight, NULL, 0, 0, buffer[k % 2]};
    const double alpha = (k ? 2 : 1) / series->radius;
    return (step){p, weight, buffer[1 - k % 2], alpha, -alpha * series->middle, buffer[k % 2]};
}

static void solve_by_series(const problem *p, const ek_series *series)
{
    ek_series_coefficients(series, series->degree + 2, p->coefficients);
    ek_recurrence fused = {.rows = p->job->observed.count, .task = step_rows};
    for (ek_index s = 0; s < p->sources; s++)
        fused.reach = ek_max(fused.reach, (ek_index)p->reach[s]);
    const ek_index most =
        in_state_space(p->job)
            ? 1
            : ek_max(1, ek_fusable_steps(p->stage->context, fused.rows, fused.reach));
    for (ek_index k = series->degree + 1; k >= 0; k -= fused.steps) {
        step steps[EK_MOST_FUSED];
        fused.steps = ek_min(most, k + 1);
        for (ek_index i = 0; i < fused.steps; i++) {
            steps[i] = clenshaw_step(p, series, k - i, p->weight + i * p->width);
            fused.step[i] = steps + i;
        }
        if (most > 1)
            ek_run_fused(p->stage->context, &fused);
        else
            take_step(steps);
    }
}

/* out += factor times row i of the matrix */
static void scatter(const ek_sparse *matrix, ek_index i, double factor, double *out)
{
    for (int64_t k = matrix->start[i]; k < matrix->start[i + 1]; k++)
        out[matrix->index[k]] += factor * matrix->value[k];
}

/* Fills dense with G. In state space each source adds the product of its column of H and its row
 * of B H^T, which costs far less than one step of the series. */
static void form_dense(const problem *p)
{
    const ek_sparse *transpose = &p->job->transpose;
    const ek_index count = p->job->observed.count, stride = ek_padded(count);
    double *row = p->eigenvalues;
    memset(p->dense, 0, (size_t)(count * stride) * sizeof(double));
    for (ek_index s = 0; s < p->sources; s++) {
        const ek_rows near = ek_rows_of(&p->job->neighbours, p->job->source_site[s], 0, NULL);
        const double *covariance = p->covariance + p->start[s];
        if (!in_state_space(p->job)) {
            for (ek_index r = 0; r < near.count; r++)
                p->dense[s * stride + near.index[r]] += covariance[r];
            continue;
        }
        memset(row, 0, (size_t)count * sizeof(double));
        for (ek_index r = 0; r < near.count; r++)
            scatter(transpose, near.index[r], covariance[r], row);
        for (int64_t k = transpose->start[s]; k < transpose->start[s + 1]; k++)
            for (ek_index j = 0; j < count; j++)
                p->dense[transpose->index[k] * stride + j] += transpose->value[k] * row[j];
    }
}

static ek_status solve_by_eigenvectors(const problem *p)
{
    const ek_index count = p->job->observed.count, width = p->width;
    form_dense(p);
    ek_status status = ek_eigen(p->stage->context, count, p->dense, p->eigenvalues, p->lapack);
    if (status != EK_OK)
        return status;
    ek_product product =
        ek_plain_product(count, count, width, p->dense, p->job->observed.anomalies, p->other);
    p->kernels->product(&product);
    for (ek_index k = 0; k < count; k++) {
        const double value = p->eigenvalues[k];
        for (ek_index column = 0; column < width; column++)
            p->other[k * width + column] *=
                value < LOWEST ? 0 : ek_function_at(function_of(p, column), value);
    }
    product = ek_cross_product(count, count, width, p->dense, p->other, p->stage->residuals);
    p->kernels->product(&product);
    return EK_OK;
}

static ek_status update_sites(const void *argument, ek_index begin, ek_index end, int worker)
{
    const problem *p = argument;
    const ek_local *job = p->job;
    const double *v = in_state_space(job) ? p->lifted : p->stage->residuals;
    double *scratch = scratch_of(p, worker), *covariance = scratch + p->width;
    for (ek_index s = begin; s < end; s++) {
        const ek_rows own = ek_rows_of(&job->site_rows, s, 0, NULL);
        const ek_rows near = ek_rows_of(&job->neighbours, s, p->width, v);
        for (ek_index k = 0; k < own.count; k++) {
            double *row = job->ensemble.values + own.index[k] * p->width;
            covariances(p, s, row, scratch, covariance);
            for (ek_index r = 0; r < near.count; r++)
                covariance[r] = -covariance[r];
            p->kernels->combine(&near, covariance, 1, row, row);
        }
    }
    return EK_OK;
}

ek_status ek_lensrf_stage(const ek_local_stage *stage)
{
    const ek_context *context = stage->context;
    const ek_local *job = stage->job;
    ek_arena arena = ek_arena_on(stage->workspace);
    problem p = lay_out(context, job, &arena);
    p.stage = stage;
    if (in_state_space(job))
        memcpy(p.copy, job->ensemble.values, (size_t)(p.sources * p.width) * sizeof(double));
    ek_parallel(context, p.sources, GRAIN, fill_covariances, &p);

    /* Gershgorin's bound above; below, rho + deficit I is positive semi-definite. */
    const double upper = largest_row_sum(&p, 0);
    const double lower = job->deficit > 0 ? -fmin(upper, job->deficit * largest_row_sum(&p, 1)) : 0;
    if (!isfinite(upper))
        return EK_NOT_FINITE;
    const ek_series series = ek_series_on(fmax(lower, LOWEST), upper);
    const double count = (double)job->observed.count;
    const double series_cost = (double)series.degree * (double)p.start[p.sources] * (double)p.width;
    const int converges = lower >= LOWEST && series.degree <= MAX_DEGREE;
    const double dense_cost = p.dense ? (1000 + 3 * count) * count * count : INFINITY;
    const double cost = fmin(converges ? series_cost : INFINITY, dense_cost);
    int solved = 0;
    if (job->solve && !context->lapack_only && lower >= LOWEST && series.degree > WIDE_DEGREE &&
        upper < 1e34 && cost > LARGE_COST)
        solved =
            job->solve(job->solver, p.covariance, stage->localised, upper, cost, stage->residuals);
    if (solved) {
        if (solved < 0)
            return EK_BAD_ARGUMENT;
    } else if (p.dense && count > 0 &&
               (!converges || context->lapack_only || series_cost > dense_cost)) {
        ek_status status = solve_by_eigenvectors(&p);
        if (status != EK_OK)
            return status;
    } else if (converges) {
        solve_by_series(&p, &series);
    } else {
        return EK_ILL_CONDITIONED;
    }
    if (in_state_space(job))
        ek_parallel(context, p.sources, GRAIN, lift,
                    &(step){&p, NULL, stage->residuals, 0, 0, NULL});
    return ek_parallel(context, job->site_rows.rows, GRAIN, update_sites, &p);
}
