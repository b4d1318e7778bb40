/* A Kalman filter and smoother for a linear model with unknown coefficients. */
#include <string.h>

#include "fitting/fitting.h"
#include "fitting/wide.h"

typedef struct {
    double *mean, *spare, *root, *rows, *gain, *along, *known, *product;
    /* Kept for the smoother: for each node, and for each observation. */
    double *rotations, *directions, *shrinks;
    ek_wide wide;
} scratch;

static scratch lay_out(const ek_kernels *kernels, const ek_record *record, const ek_linear *job,
                       ek_arena *arena)
{
    const ek_index n = record->variables, kept = job->smooth ? record->first[record->nodes] : 0;
    scratch s;
    s.mean = ek_take(arena, n * job->columns);
    s.spare = ek_take(arena, n * job->columns);
    s.root = ek_take(arena, n * n);
    s.rows = ek_take(arena, n * ek_root_width(n));
    s.gain = ek_take(arena, n);
    s.along = ek_take(arena, ek_max(n, job->columns));
    s.known = ek_take(arena, n * n);
    s.product = ek_take(arena, n * n);
    s.rotations = ek_take(arena, job->smooth ? record->nodes * n * n : 0);
    s.directions = ek_take(arena, (kept + 1) * n);
    s.shrinks = ek_take(arena, kept + 1);
    s.wide = ek_wide_in(arena, kernels, n);
    return s;
}

size_t ek_linear_workspace(const ek_record *record, const ek_linear *job)
{
    ek_arena arena = ek_arena_on(NULL);
    lay_out(NULL, record, job, &arena);
    return arena.used;
}

EK_UNROLLED void copy(ek_index count, const double *from, double *to)
{
    memcpy(to, from, (size_t)count * sizeof *to);
}

EK_UNROLLED void clear(ek_index count, double *values)
{
    memset(values, 0, (size_t)count * sizeof *values);
}

/* result (rows, columns) += a (rows, n) b (n, columns). Whole lanes go to the vector kernel. */
EK_UNROLLED void add_product(const scratch *s, ek_index rows, ek_index n, ek_index columns,
                             const double *a, const double *b, double *result)
{
    if (rows >= EK_LEAST_WIDE && columns % EK_LANES == 0) {
        ek_product product = ek_plain_product(rows, n, columns, a, b, result);
        product.a_row = n;
        product.beta = 1;
        product.base = result;
        s->wide.kernels->product(&product);
        return;
    }
    for (ek_index i = 0; i < rows; i++) {
        if (columns == 1)
            result[i] += ek_inner(n, a + i * n, b);
        else
            for (ek_index j = 0; j < n; j++)
                if (a[i * n + j] != 0)
                    ek_add_scaled(columns, a[i * n + j], b + j * columns, result + i * columns);
    }
}

EK_UNROLLED void take_in(ek_index n, ek_index columns, const ek_record *record,
                         const ek_linear *job, ek_index j, const scratch *s)
{
    const ek_index slot = job->smooth ? j : 0;
    const double *weights = record->weights + j * n;
    double *innovation = job->innovations + j * columns;
    double *direction = s->directions + slot * n, *shrink = s->shrinks + slot;
    job->spreads[j] =
        n >= EK_LEAST_WIDE
            ? ek_wide_update(&s->wide, weights, record->std[j], s->gain, direction, shrink)
            : ek_root_update(n, weights, record->std[j], s->root, s->gain, direction, shrink);
    clear(columns, innovation);
    add_product(s, 1, n, columns, weights, s->mean, innovation);
    innovation[0] -= record->values[j];
    const double scale = -1 / job->spreads[j];
    for (ek_index c = 0; c < columns; c++)
        innovation[c] *= scale;
    add_product(s, n, 1, columns, s->gain, innovation, s->mean);
}

EK_UNROLLED void predict(ek_index n, const double *transition, ek_forcing noise, double span,
                         const scratch *s, double *rotation)
{
    if (n >= EK_LEAST_WIDE) {
        if (ek_wide_predict(&s->wide, transition, noise, span, s->rows, rotation))
            return;
        ek_wide_store(&s->wide, s->root);
    }
    ek_root_predict(n, transition, noise, span, s->root, s->rows);
    for (ek_index i = 0; i < n && rotation; i++)
        for (ek_index j = 0; j < n; j++)
            rotation[j * n + i] = s->rows[i * ek_root_width(n) + j];
    if (n >= EK_LEAST_WIDE)
        ek_wide_load(&s->wide, s->root);
}

EK_UNROLLED void filter(ek_index n, ek_index columns, const ek_record *record, const ek_linear *job,
                        const scratch *s)
{
    const ek_index block = n * columns;
    for (ek_index k = 0; k < record->nodes; k++) {
        const double *transition = job->transition + k * n * n;
        copy(block, s->mean, s->spare);
        copy(block, job->shift + k * block, s->mean);
        if (record->span[k] < 0) {
            copy(n * n, transition, s->root);
            if (n >= EK_LEAST_WIDE)
                ek_wide_load(&s->wide, s->root);
        } else {
            add_product(s, n, n, columns, transition, s->spare, s->mean);
            predict(n, transition, job->noise, record->span[k], s,
                    job->smooth ? s->rotations + k * n * n : NULL);
        }
        for (ek_index j = record->first[k]; j < record->first[k + 1]; j++)
            take_in(n, columns, record, job, j, s);
        if (job->means) {
            copy(block, s->mean, job->means + k * block);
            if (n >= EK_LEAST_WIDE)
                ek_wide_store(&s->wide, job->roots + k * n * n);
            else
                copy(n * n, s->root, job->roots + k * n * n);
        }
    }
}

/* result = a middle a', where result may be middle. */
static void sandwich(const scratch *s, ek_index n, const double *a, const double *middle,
                     double *result)
{
    double *product = s->product;
    clear(n * n, product);
    add_product(s, n, n, n, a, middle, product);
    for (ek_index i = 0; i < n; i++)
        for (ek_index j = 0; j <= i; j++)
            result[i * n + j] = result[j * n + i] = ek_inner(n, product + i * n, a + j * n);
}

/* Takes the coordinates' mean, and I less their covariance, back to before observation j. */
EK_UNROLLED void take_back(ek_index n, ek_index columns, const ek_linear *job, ek_index j,
                           const scratch *s)
{
    const double *direction = s->directions + j * n, shrink = s->shrinks[j];
    clear(columns, s->along);
    add_product(s, 1, n, columns, direction, s->mean, s->along);
    for (ek_index c = 0; c < columns; c++)
        s->along[c] = job->innovations[j * columns + c] - shrink * s->along[c];
    add_product(s, n, 1, columns, direction, s->along, s->mean);
    if (!job->covariances)
        return;
    clear(n, s->along);
    add_product(s, n, n, 1, s->known, direction, s->along);
    const double own = 1 + shrink * shrink * ek_inner(n, direction, s->along);
    for (ek_index a = 0; a < n; a++)
        for (ek_index b = 0; b < n; b++)
            s->known[a * n + b] += direction[a] * (own * direction[b] - shrink * s->along[b]) -
                                   shrink * s->along[a] * direction[b];
}

EK_UNROLLED void smooth(ek_index n, ek_index columns, const ek_record *record, const ek_linear *job,
                        const scratch *s)
{
    const ek_index block = n * columns;
    for (ek_index k = record->nodes - 1; k >= 0; k--) {
        if (k + 1 == record->nodes || record->span[k + 1] < 0) {
            clear(block, s->mean);
            clear(n * n, s->known);
        } else {
            const double *rotation = s->rotations + (k + 1) * n * n;
            copy(block, s->mean, s->spare);
            clear(block, s->mean);
            add_product(s, n, n, columns, rotation, s->spare, s->mean);
            if (job->covariances)
                sandwich(s, n, rotation, s->known, s->known);
        }
        const double *root = job->roots + k * n * n;
        add_product(s, n, n, columns, root, s->mean, job->means + k * block);
        if (job->covariances) {
            double *covariance = job->covariances + k * n * n;
            for (ek_index i = 0; i < n * n; i++)
                covariance[i] = (i % (n + 1) == 0) - s->known[i];
            sandwich(s, n, root, covariance, covariance);
        }
        for (ek_index j = record->first[k + 1] - 1; j >= record->first[k]; j--)
            take_back(n, columns, job, j, s);
    }
}

EK_UNROLLED void both_ways(ek_index n, ek_index columns, const ek_record *record,
                           const ek_linear *job, const scratch *s)
{
    filter(n, columns, record, job, s);
    if (job->smooth)
        smooth(n, columns, record, job, s);
}

void ek_linear_solve(const ek_kernels *kernels, const ek_record *record, const ek_linear *job,
                     double *workspace)
{
    ek_arena arena = ek_arena_on(workspace);
    const scratch s = lay_out(kernels, record, job, &arena);
#define ONE_COLUMN(n) both_ways(n, 1, record, job, &s)
    if (job->columns == 1)
        EK_FOR_SIZE(record->variables, ONE_COLUMN);
    else
        both_ways(record->variables, job->columns, record, job, &s);
}
