#include "analysis/ensemble.h"

#include <math.h>

enum { CHUNK = 60 }; /* rows handled together: they stay in the first-level cache */

void ek_pack(ek_index members, ek_index count, const double *array, ek_index stride, double *lanes)
{
    const ek_index width = ek_padded(members);
    for (ek_index first = 0; first < count; first += CHUNK)
        for (ek_index j = 0; j < width; j++)
            for (ek_index i = first; i < ek_min(count, first + CHUNK); i++)
                lanes[i * width + j] = j < members ? array[j * stride + i] : 0;
}

void ek_unpack(ek_index members, ek_index count, const double *lanes, double *array,
               ek_index stride)
{
    const ek_index width = ek_padded(members);
    for (ek_index first = 0; first < count; first += CHUNK)
        for (ek_index j = 0; j < members; j++)
            for (ek_index i = first; i < ek_min(count, first + CHUNK); i++)
                array[j * stride + i] = lanes[i * width + j];
}

void ek_gather_anomalies(const ek_kernels *kernels, const ek_ensemble *z, ek_index count,
                         const int32_t *row, const double *scale, double *out)
{
    const ek_index width = ek_padded(z->members);
    for (ek_index k = 0; k < count; k++) {
        const ek_rows one = {1, width, width, z->values, row + k};
        kernels->rescale(&one, z->members, z->mean + row[k], scale + k, NULL, out + k * width);
    }
}

void ek_spread_about(const ek_kernels *kernels, const ek_ensemble *z, const double *centre,
                     double scale, double *out)
{
    const ek_index width = ek_padded(z->members);
    for (ek_index i = 0; i < z->rows; i++) {
        const ek_rows one = ek_dense_rows(1, width, z->values + i * width);
        kernels->rescale(&one, z->members, z->mean + i, &scale, centre ? centre + i : NULL,
                         out + i * width);
    }
}

typedef struct {
    const ek_kernels *kernels;
    const ek_ensemble *ensemble;
    const double *factor;
} row_job;

static ek_status moments_of(const void *argument, ek_index begin, ek_index end, int worker)
{
    (void)worker;
    const row_job *job = argument;
    const ek_ensemble *z = job->ensemble;
    const ek_index width = ek_padded(z->members);
    ek_rows rows = ek_dense_rows(end - begin, width, z->values + begin * width);
    job->kernels->moments(&rows, z->members, z->mean + begin, z->std + begin);
    int finite = 1;
    for (ek_index i = begin; i < end; i++)
        finite &= isfinite(z->std[i]) != 0;
    return finite ? EK_OK : EK_NOT_FINITE;
}

ek_status ek_update_moments(const ek_context *context, const ek_ensemble *ensemble)
{
    row_job job = {context->kernels, ensemble, NULL};
    return ek_parallel(context, ensemble->rows, EK_ROW_GRAIN, moments_of, &job);
}

static ek_status inflate_rows(const void *argument, ek_index begin, ek_index end, int worker)
{
    (void)worker;
    const row_job *job = argument;
    const ek_ensemble *z = job->ensemble;
    const ek_index width = ek_padded(z->members);
    double *values = z->values + begin * width;
    ek_rows rows = ek_dense_rows(end - begin, width, values);
    job->kernels->rescale(&rows, z->members, z->mean + begin, job->factor + begin, z->mean + begin,
                          values);
    for (ek_index i = begin; i < end; i++)
        z->std[i] *= job->factor[i];
    return EK_OK;
}

void ek_inflate(const ek_context *context, const ek_ensemble *ensemble, const double *factor)
{
    row_job job = {context->kernels, ensemble, factor};
    ek_parallel(context, ensemble->rows, EK_ROW_GRAIN, inflate_rows, &job);
}

typedef struct {
    const ek_kernels *kernels;
    const ek_ensemble *ensemble;
    const int32_t *row;
    const double *values, *std;
    const ek_observed *observed;
} observe_job;

static ek_status observe_rows(const void *argument, ek_index begin, ek_index end, int worker)
{
    (void)worker;
    const observe_job *job = argument;
    const ek_ensemble *z = job->ensemble;
    const ek_index width = ek_padded(z->members);
    const double per_root = 1 / sqrt((double)(z->members - 1));
    double centre[CHUNK], scale[CHUNK];
    for (ek_index first = begin; first < end; first += CHUNK) {
        ek_rows rows = {ek_min(CHUNK, end - first), width, width,
                        job->row ? z->values : z->values + first * width,
                        job->row ? job->row + first : NULL};
        for (ek_index k = 0, j = first; k < rows.count; k++, j++) {
            double precision = 1 / job->std[j];
            centre[k] = z->mean[job->row ? job->row[j] : j];
            scale[k] = precision * per_root;
            job->observed->innovations[j] = (job->values[j] - centre[k]) * precision;
        }
        job->kernels->rescale(&rows, z->members, centre, scale, NULL,
                              job->observed->anomalies + first * width);
    }
    return EK_OK;
}

void ek_observe(const ek_context *context, const ek_ensemble *ensemble, const int32_t *row,
                const double *values, const double *std, const ek_observed *observed)
{
    observe_job job = {context->kernels, ensemble, row, values, std, observed};
    ek_parallel(context, observed->count, EK_ROW_GRAIN, observe_rows, &job);
}

typedef struct {
    row_job moments;
    ek_index members;
    double *rows, *scratch;
    const double *centre, *matrix, *shift;
} multiply_job;

size_t ek_multiply_workspace(const ek_context *context, ek_index members)
{
    return (size_t)(ek_workers(context) * CHUNK * ek_padded(members));
}

static ek_status multiply_chunks(const void *argument, ek_index begin, ek_index end, int worker)
{
    const multiply_job *job = argument;
    const ek_kernels *kernels = job->moments.kernels;
    const ek_index n = job->members, width = ek_padded(n);
    double *centred = job->scratch + worker * CHUNK * width;
    ek_status status = EK_OK;
    for (ek_index first = begin; first < end; first += CHUNK) {
        double *values = job->rows + first * width;
        ek_rows rows = ek_dense_rows(ek_min(CHUNK, end - first), width, values);
        kernels->rescale(&rows, n, job->centre ? job->centre + first : NULL, NULL, NULL, centred);
        ek_product product = ek_plain_product(rows.count, n, n, centred, job->matrix, values);
        kernels->product(&product);
        if (job->shift)
            kernels->rescale(&rows, n, NULL, NULL, job->shift + first, values);
        if (job->moments.ensemble && moments_of(&job->moments, first, first + rows.count, worker))
            status = EK_NOT_FINITE;
    }
    return status;
}

ek_status ek_multiply_rows(const ek_context *context, ek_index count, ek_index members,
                           double *rows, const double *centre, const double *matrix,
                           const double *shift, const ek_ensemble *moments, double *workspace)
{
    multiply_job job = {
        {context->kernels, moments, NULL}, members, rows, workspace, centre, matrix, shift};
    return ek_parallel(context, count, EK_ROW_GRAIN / 2, multiply_chunks, &job);
}
