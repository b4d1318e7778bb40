/* What the local filters share: the change of basis, and the update of the global parameters. */
#include "analysis/local.h"

#include <math.h>
#include <string.h>

#include "linalg/basis.h"
#include "linalg/decompose.h"

/* The reduction is summed in parts that do not depend on the number of workers. */
enum { PARTS = 16, CHUNK = 64 };

typedef struct {
    double *rank; /* of the global parameters; kept from update to finish */
    double *basis, *matrix, *root, *vectors, *parts, *chunks, *residuals, *multiply, *rest;
} local_space;

static int two_stage(const ek_local *job) { return job->taper < 0; }

static local_space lay_out(const ek_context *context, const ek_local *job, ek_arena *arena)
{
    const ek_index n = job->ensemble.members, width = ek_padded(n);
    local_space space;
    space.rank = ek_take(arena, 1);
    space.basis = ek_take(arena, n * width);
    space.matrix = ek_take(arena, n * width);
    space.root = ek_take(arena, n * width);
    space.vectors = ek_take(arena, ek_max(3 * width, (ek_index)ek_basis_workspace(n)));
    space.parts = ek_take(arena, PARTS * n * width);
    space.chunks = ek_take(arena, ek_workers(context) * CHUNK * width);
    space.multiply = ek_take(arena, (ek_index)ek_multiply_workspace(context, n));
    space.residuals = NULL;
    if (job->method == EK_LENSRF)
        space.residuals = ek_take(arena, job->observed.count * width);
    else if (job->globals && !two_stage(job))
        space.residuals = ek_take(arena, job->ensemble.rows * width);
    space.rest = ek_take(arena, 0);
    return space;
}

size_t ek_local_workspace(const ek_context *context, const ek_local *job)
{
    ek_arena arena = ek_arena_on(NULL), finish = ek_arena_on(NULL);
    lay_out(context, job, &arena);
    ek_spectrum_in(&finish, 0, job->ensemble.members);
    size_t stage = job->method == EK_LETKF ? ek_letkf_stage_workspace(context, job)
                                           : ek_lensrf_stage_workspace(context, job);
    return arena.used + (stage > finish.used ? stage : finish.used);
}

/* The residual form: an observation takes its residual from the analysis of the row it sees. */
static void letkf_residual(const ek_local_stage *stage, ek_index j, double *residual)
{
    const ek_local *job = stage->job;
    const ek_index n = job->ensemble.members, width = ek_padded(n), row = job->observed_row[j];
    if (row < 0) {
        memset(residual, 0, (size_t)width * sizeof(double));
        return;
    }
    const double precision = 1 / job->observed_std[j];
    ek_row_times(stage->context->kernels, &precision, 1, width, job->ensemble.values + row * width,
                 residual);
    residual[n - 1] -= job->observed.innovations[j];
    if (stage->residuals)
        for (ek_index k = 0; k < stage->localised; k++)
            residual[k] = precision * stage->residuals[row * width + k];
}

typedef struct {
    const ek_local_stage *stage;
    const local_space *space;
    ek_index parts;
} reduction_job;

static ek_status reduce_parts(const void *argument, ek_index begin, ek_index end, int worker)
{
    const reduction_job *shared = argument;
    const ek_local *job = shared->stage->job;
    const ek_index n = job->ensemble.members, width = ek_padded(n), count = job->observed.count;
    /* The two-stage update reads only the parameters' rows and the mean's. */
    const ek_index skipped = two_stage(job) || !job->globals ? shared->stage->localised : 0;
    double *chunk = shared->space->chunks + worker * CHUNK * width;
    for (ek_index part = begin; part < end; part++) {
        double *sum = shared->space->parts + part * n * width;
        const ek_index stop = count * (part + 1) / shared->parts;
        memset(sum, 0, (size_t)(n * width) * sizeof(double));
        for (ek_index first = count * part / shared->parts; first < stop; first += CHUNK) {
            const ek_index rows = ek_min(CHUNK, stop - first);
            const double *residuals = chunk;
            if (job->method == EK_LENSRF)
                residuals = shared->stage->residuals + first * width;
            else
                for (ek_index k = 0; k < rows; k++)
                    letkf_residual(shared->stage, first + k, chunk + k * width);
            ek_product product =
                ek_cross_product(n, rows, n, job->observed.anomalies + first * width + skipped,
                                 residuals, sum + skipped * width);
            product.rows -= skipped;
            product.beta = 1;
            product.base = product.c;
            shared->stage->context->kernels->product(&product);
        }
    }
    return EK_OK;
}

static void reduce(const ek_local_stage *stage, const local_space *space)
{
    const ek_local *job = stage->job;
    const ek_index n = job->ensemble.members;
    reduction_job shared = {stage, space, job->observed.count > EK_ROW_GRAIN ? PARTS : 1};
    double ones[PARTS];
    for (int k = 0; k < PARTS; k++)
        ones[k] = 1;
    ek_parallel(stage->context, shared.parts, 1, reduce_parts, &shared);
    ek_row_times(stage->context->kernels, ones, shared.parts, n * ek_padded(n), space->parts,
                 job->reduction);
}

ek_status ek_local_update(const ek_context *context, ek_local *job, double *workspace)
{
    const ek_ensemble *z = &job->ensemble;
    const ek_observed *observed = &job->observed;
    const ek_index n = z->members, width = ek_padded(n);
    ek_arena arena = ek_arena_on(workspace);
    local_space space = lay_out(context, job, &arena);

    ek_index rank = ek_split_basis(context->kernels, z, two_stage(job) ? job->globals : 0,
                                   job->global_rows, space.basis, space.vectors);
    if (rank == n - 1)
        return EK_BAD_ARGUMENT;
    *space.rank = (double)rank;
    /* Leaving the constant direction out frees the last column for the mean. */
    memset(space.matrix, 0, (size_t)(n * width) * sizeof(double));
    for (ek_index i = 0; i < n; i++)
        for (ek_index k = 0; k < n - 1; k++)
            space.matrix[i * width + k] = space.basis[k * width + i];
    ek_multiply_rows(context, observed->count, n, observed->anomalies, NULL, space.matrix, NULL,
                     NULL, space.multiply);
    for (ek_index j = 0; j < observed->count; j++)
        observed->anomalies[j * width + n - 1] = -observed->innovations[j];
    const double per_root = 1 / sqrt((double)(n - 1));
    ek_row_times(context->kernels, &per_root, 1, n * width, space.matrix, space.matrix);
    ek_multiply_rows(context, z->rows, n, z->values, z->mean, space.matrix, NULL, NULL,
                     space.multiply);

    ek_local_stage stage = {context, job, n - 1 - rank, space.residuals, space.rest};
    ek_status status = job->method == EK_LETKF ? ek_letkf_stage(&stage) : ek_lensrf_stage(&stage);
    if (status == EK_OK)
        reduce(&stage, &space);
    return status;
}

/* The paper's update: the increments are zeta Xp Y^T times minus the residuals. */
static void update_by_taper(const ek_kernels *kernels, const ek_local *job, double *scratch)
{
    const ek_index n = job->ensemble.members, width = ek_padded(n);
    const ek_rows reduction = ek_dense_rows(n - 1, width, job->reduction);
    for (ek_index g = 0; g < job->globals; g++) {
        double *row = job->ensemble.values + job->global_rows[g] * width;
        for (ek_index k = 0; k < n - 1; k++)
            scratch[k] = -job->taper * row[k];
        kernels->combine(&reduction, scratch, 1, row, row);
    }
}

/* The second stage: an ETKF in the parameters' subspace, folded into the matrix that leads back
 * from the rotated basis to the members. */
static ek_status update_in_parameter_space(const ek_context *context, ek_local *job,
                                           const local_space *space)
{
    const ek_kernels *kernels = context->kernels;
    const ek_index n = job->ensemble.members, width = ek_padded(n), rank = (ek_index)*space->rank;
    const ek_index first = n - 1 - rank, narrow = ek_padded(rank);
    const double *block = job->reduction + first * width + first;
    double *gradient = space->vectors, *shift = gradient + width, *scratch = shift + width;
    ek_arena arena = ek_arena_on(space->rest);
    ek_spectrum spectrum = ek_spectrum_in(&arena, 0, rank);

    for (ek_index i = 0; i < narrow; i++)
        gradient[i] = i < rank ? -block[i * width + rank] : 0;
    for (ek_index i = 0; i < rank; i++)
        for (ek_index j = 0; j < narrow; j++)
            spectrum.vectors[i * narrow + j] =
                j < rank ? (block[i * width + j] + block[j * width + i]) / 2 : 0;
    if (!isfinite(ek_dot(kernels, rank * narrow, spectrum.vectors, spectrum.vectors)))
        return EK_NOT_FINITE;
    ek_status status = ek_eigen(context, rank, spectrum.vectors, spectrum.values, spectrum.lapack);
    if (status != EK_OK)
        return status;
    spectrum.count = rank;
    /* The LETKF's gain is not symmetric, and can leave slightly negative information. */
    for (ek_index k = 0; k < rank; k++)
        spectrum.values[k] = fmax(0, spectrum.values[k]);
    ek_spectrum_apply(kernels, &spectrum, EK_INVERSE, gradient, shift, scratch);
    ek_spectrum_matrix(kernels, &spectrum, EK_INVERSE_ROOT, space->root, space->parts);
    job->misfit -= ek_dot(kernels, narrow, gradient, shift);

    double *back = space->matrix + first * width;
    ek_product product =
        ek_plain_product(rank, rank, n, space->root, space->basis + first * width, back);
    product.alpha = sqrt((double)(n - 1));
    kernels->product(&product);
    ek_rows rows = ek_dense_rows(rank, width, back);
    kernels->rescale(&rows, n, NULL, NULL, shift, back);
    return EK_OK;
}

ek_status ek_local_finish(const ek_context *context, ek_local *job, double *workspace)
{
    const ek_ensemble *z = &job->ensemble;
    const ek_index n = z->members, width = ek_padded(n);
    const double root = sqrt((double)(n - 1));
    ek_arena arena = ek_arena_on(workspace);
    local_space space = lay_out(context, job, &arena);

    job->misfit = job->reduction[(n - 1) * width + n - 1];
    ek_row_times(context->kernels, &root, 1, (n - 1) * width, space.basis, space.matrix);
    for (ek_index j = 0; j < width; j++)
        space.matrix[(n - 1) * width + j] = j < n;
    if (!two_stage(job)) {
        update_by_taper(context->kernels, job, space.vectors);
    } else if (*space.rank > 0) {
        ek_status status = update_in_parameter_space(context, job, &space);
        if (status != EK_OK)
            return status;
    }
    return ek_multiply_rows(context, z->rows, n, z->values, NULL, space.matrix, z->mean, z,
                            space.multiply);
}
