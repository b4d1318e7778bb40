#include "adaptation/forgetting.h"

#include <math.h>
#include <string.h>

#include "linalg/svd.h"
#include "linalg/triangle.h"

/* Parameters change slowly, so they are reviewed only after this many cycles, or this share of the
 * run so far, or once the inflation that they share with the state has added up to this factor. */
#define LONGEST_WAIT 32
#define SHARE_OF_RUN (1.0 / 16)
#define MOST_CARRIED 1.2
/* Early analyses linearise about a poor model. They fade as cycles to the power of minus this. */
#define FADING 0.5
/* How strongly a run of steps in one direction widens the spread: at once, and from then on. */
#define AT_ONCE 0.3
#define FROM_THEN_ON 0.1
/* The most that is given back, as a share of the variance taken. */
#define MOST_SHARE 1.5
/* No combination of parameters gets wider than this multiple of its prior. */
#define WIDEST 2.0
/* Nor narrower than this, which keeps the coordinates invertible. */
#define NARROWEST 1e-12

typedef struct {
    double *anomalies, *spread, *relative, *wide, *change, *square[2], *vector[4];
    ek_svd kept, widths;
} review_space;

static review_space lay_out(ek_arena *arena, const ek_forgetting *scheme, ek_index members)
{
    const ek_index r = scheme->rank, width = ek_padded(members);
    review_space space;
    space.anomalies = ek_take(arena, scheme->count * width);
    space.spread = ek_take(arena, r * width);
    space.relative = ek_take(arena, r * width);
    space.wide = ek_take(arena, r * width);
    space.change = ek_take(arena, r * ek_padded(r));
    for (int k = 0; k < 2; k++)
        space.square[k] = ek_take(arena, r * ek_padded(r));
    for (int k = 0; k < 4; k++)
        space.vector[k] = ek_take(arena, ek_max(scheme->count, members));
    space.kept = ek_svd_in(arena, r, members);
    space.widths = ek_svd_in(arena, r, r);
    return space;
}

size_t ek_forgetting_workspace(const ek_forgetting *scheme, ek_index members)
{
    ek_arena arena = ek_arena_on(NULL);
    lay_out(&arena, scheme, members);
    return arena.used;
}

int ek_forgetting_is_due(const ek_forgetting *scheme, double factor)
{
    ek_forgetting_totals *t = scheme->totals;
    const double wait = ++t->cycles - t->reviewed;
    t->carried *= factor;
    return wait >= LONGEST_WAIT || wait > SHARE_OF_RUN * t->cycles || t->carried >= MOST_CARRIED;
}

/* out = matrix x, with zeros in its padding. */
static void times_vector(const ek_kernels *kernels, ek_index rows, ek_index columns,
                         const double *matrix, const double *x, double *out)
{
    const ek_rows all = ek_dense_rows(rows, ek_padded(columns), matrix);
    memset(out, 0, (size_t)ek_padded(rows) * sizeof(double));
    kernels->dots(&all, x, out);
}

/* Between -1 and 1; positive if the mean's steps are too large, or keep to one direction. */
static double score_steps(const ek_kernels *kernels, const ek_forgetting *scheme,
                          const ek_ensemble *z, const review_space *space, double taken,
                          double scale)
{
    const ek_index r = scheme->rank;
    double *moved = space->vector[0], *other = space->vector[1];
    double *step = space->vector[2], *past = space->vector[3], score = -taken / 2;
    memset(moved, 0, (size_t)ek_padded(scheme->count) * sizeof(double));
    for (ek_index k = 0; k < scheme->count; k++) {
        moved[k] = (z->mean[scheme->rows[k]] - scheme->last_mean[k]) / scale;
        scheme->last_mean[k] = z->mean[scheme->rows[k]];
    }
    times_vector(kernels, r, scheme->count, scheme->to_prior, moved, other);
    times_vector(kernels, r, r, scheme->whitener, other, step);
    times_vector(kernels, r, r, scheme->whitener, scheme->sensitivity, past);
    for (ek_index k = 0; k < r; k++) {
        score += step[k] * (past[k] + step[k] / 2);
        past[k] += step[k];
    }
    ek_row_times(kernels, past, r, ek_padded(z->members), space->relative, other);
    times_vector(kernels, r, z->members, space->spread, other, scheme->sensitivity);
    return ek_clip(score / (double)(r + 8), -1, 1);
}

/* Reads the placebo, and renews it. Returns the share of the variance taken that was false. */
static double false_share(const ek_kernels *kernels, const ek_forgetting *scheme,
                          const ek_ensemble *z, const review_space *space, double taken,
                          double wait)
{
    ek_forgetting_totals *t = scheme->totals;
    const ek_index width = ek_padded(z->members), last = z->rows - 1;
    double *row = z->values + last * width, *placebo = space->vector[0], *along = space->vector[1];
    const double per_carried = 1 / t->carried;
    const ek_rows own = ek_dense_rows(1, width, row);
    const ek_rows directions = ek_dense_rows(scheme->rank, width, space->kept.right);
    kernels->rescale(&own, z->members, z->mean + last, &per_carried, NULL, placebo);
    kernels->dots(&directions, placebo, along);
    kernels->combine(&directions, along, -1, placebo, placebo);
    const double left = ek_dot(kernels, width, placebo, placebo) / (double)(z->members - 1);
    const double weight = ek_clip(4 * wait / t->cycles, 0.1, 1);
    t->false_rate += weight * (fmax(0, 1 - left) / wait - t->false_rate);
    t->total_rate += weight * (taken / wait - t->total_rate);
    if (left > 0) {
        const double unit = -1 / sqrt(left);
        ek_row_times(kernels, &unit, 1, width, placebo, row);
        z->mean[last] = 0;
        z->std[last] = 1;
    }
    return t->false_rate / fmax(t->total_rate, 1e-12);
}

static void scale_rows(const ek_kernels *kernels, ek_index count, ek_index columns,
                       const double *factor, const double *matrix, double *out)
{
    const ek_rows rows = ek_dense_rows(count, ek_padded(columns), matrix);
    kernels->rescale(&rows, columns, NULL, factor, NULL, out);
}

/* Fills change, which acts on the coordinates along the directions, with widen as its diagonal
 * unless that takes some combination past the widest. Brings the whitener up to date. */
static ek_status widen_within_prior(const ek_context *context, const ek_forgetting *scheme,
                                    ek_index members, const review_space *space,
                                    const double *widen)
{
    const ek_kernels *kernels = context->kernels;
    const ek_index r = scheme->rank, width = ek_padded(r);
    double *roots = space->square[0], *square = space->square[1], *factor = space->vector[0];
    /* Row k of roots is what direction k adds to the spread, in the prior's coordinates. */
    ek_pack(r, members, space->spread, ek_padded(members), space->kept.transposed);
    ek_product product =
        ek_plain_product(r, members, r, space->kept.right, space->kept.transposed, roots);
    kernels->product(&product);
    scale_rows(kernels, r, r, widen, roots, roots);
    product = ek_cross_product(r, r, r, roots, roots, square);
    product.alpha = -1;
    kernels->product(&product);
    for (ek_index k = 0; k < r; k++)
        square[k * width + k] += WIDEST * WIDEST;

    int accurate = 1; /* or the old whitener is a poor start for the new one */
    for (ek_index k = 0; k < r; k++)
        accurate &= space->kept.values[k] > 1e-4;
    if (accurate && ek_cholesky(kernels, r, square, factor)) {
        memset(space->change, 0, (size_t)(r * width) * sizeof(double));
        for (ek_index k = 0; k < r; k++) {
            space->change[k * width + k] = widen[k];
            factor[k] = 1 / (widen[k] * space->kept.values[k]);
        }
        product = ek_plain_product(r, r, r, space->kept.left, scheme->whitener, square);
        kernels->product(&product);
        scale_rows(kernels, r, r, factor, square, scheme->whitener);
        return EK_OK;
    }
    const ek_svd *widths = &space->widths;
    const ek_status status = ek_decompose_matrix(context, roots, widths);
    for (ek_index k = 0; k < r; k++)
        factor[k] = 1 / ek_clip(widths->values[k], NARROWEST, WIDEST);
    scale_rows(kernels, r, r, factor, widths->right, scheme->whitener);
    for (ek_index k = 0; k < r; k++)
        factor[k] = WIDEST / fmax(widths->values[k], WIDEST);
    scale_rows(kernels, r, r, factor, widths->left, square);
    product = ek_cross_product(r, r, r, widths->left, square, space->change);
    kernels->product(&product);
    scale_rows(kernels, r, r, widen, space->change, space->change);
    return status;
}

/* Adds to the matrix the shift of the mean that the prior makes, if it gains this weight. */
static void recall_prior(const ek_kernels *kernels, const ek_forgetting *scheme,
                         const ek_ensemble *z, const review_space *space, double weight,
                         double *matrix)
{
    const ek_index n = z->members, width = ek_padded(n);
    double *apart = space->vector[0], *whitened = space->vector[1], *shift = space->vector[2];
    memset(apart, 0, (size_t)ek_padded(scheme->count) * sizeof(double));
    for (ek_index k = 0; k < scheme->count; k++)
        apart[k] = scheme->origin[k] - z->mean[scheme->rows[k]];
    times_vector(kernels, scheme->rank, scheme->count, scheme->to_prior, apart, whitened);
    ek_row_times(kernels, whitened, scheme->rank, width, space->spread, shift);
    /* A prior that the estimate has left far behind was too narrow, and counts as that much wider.
     */
    const double distance = ek_dot(kernels, ek_padded(scheme->rank), whitened, whitened);
    weight = fmin(weight, 1 / (WIDEST * WIDEST)) / fmax(1, distance / (double)scheme->rank);
    weight /= scheme->totals->carried * sqrt((double)(n - 1));
    for (ek_index i = 0; i < n; i++)
        for (ek_index j = 0; j < n; j++)
            matrix[i * width + j] += weight * shift[i];
}

ek_status ek_forgetting_review(const ek_context *context, const ek_forgetting *scheme,
                               const ek_ensemble *z, double excuse, double given_back,
                               double *matrix, double *workspace)
{
    const ek_kernels *kernels = context->kernels;
    const ek_index n = z->members, r = scheme->rank, width = ek_padded(n);
    ek_forgetting_totals *t = scheme->totals;
    ek_arena arena = ek_arena_on(workspace);
    const review_space space = lay_out(&arena, scheme, n);
    const double wait = t->cycles - t->reviewed;

    for (ek_index k = 0; k < scheme->count; k++)
        space.vector[0][k] = 1 / (t->carried * sqrt((double)(n - 1)));
    ek_gather_anomalies(kernels, z, scheme->count, scheme->rows, space.vector[0], space.anomalies);
    ek_product product =
        ek_plain_product(r, scheme->count, n, scheme->to_prior, space.anomalies, space.spread);
    kernels->product(&product);
    product = ek_plain_product(r, r, n, scheme->whitener, space.spread, space.relative);
    kernels->product(&product);
    ek_status status = ek_decompose_matrix(context, space.relative, &space.kept);
    if (status != EK_OK)
        return status;

    double *kept = space.kept.values, taken = 0;
    for (ek_index k = 0; k < r; k++) {
        kept[k] = fmax(kept[k], NARROWEST);
        taken += fmax(0, 1 - kept[k] * kept[k]);
    }
    /* Inflation that built up over several cycles acted on about half of them. */
    const double scale = wait > 1 ? sqrt(t->carried) : t->carried;
    const double score = (1 - excuse) * score_steps(kernels, scheme, z, &space, taken, scale);
    t->share = ek_clip(t->share + FROM_THEN_ON * (score - excuse), 0, MOST_SHARE);
    t->debt = fmax(fmin(t->debt, 0) + FADING * wait / (t->cycles + 10) + AT_ONCE * score, -1);
    double share = t->share, *widen = space.vector[3];
    if (scheme->has_placebo)
        share += given_back * false_share(kernels, scheme, z, &space, taken / (double)r, wait);
    const double all = exp(fmax(t->debt, 0) / 2);
    for (ek_index k = 0; k < r; k++) {
        const double gained = ek_clip(1 / (kept[k] * kept[k]) - 1, 0, 3);
        widen[k] = all * sqrt(1 + fmin(share, MOST_SHARE) * gained);
    }
    status = widen_within_prior(context, scheme, n, &space, widen);

    /* matrix = I + directions^T (change / carried - I) directions */
    product = ek_plain_product(r, r, n, space.change, space.kept.right, space.wide);
    product.alpha = 1 / t->carried;
    product.beta = -1;
    product.base = space.kept.right;
    kernels->product(&product);
    product = ek_cross_product(n, r, n, space.kept.right, space.wide, matrix);
    kernels->product(&product);
    for (ek_index i = 0; i < n; i++)
        matrix[i * width + i] += 1;
    recall_prior(kernels, scheme, z, &space, given_back * t->false_rate * wait, matrix);
    t->carried = 1;
    t->reviewed = t->cycles;
    return status;
}
