/* Shares the members of a forecast among workers. */
#include "simd/kernels.h"

typedef struct {
    const ek_kernels *kernels;
    const ek_integration *job;
    double *scratch;
    ek_index scratch_each;
} shared_job;

/* integrate in runge_kutta_kernel.h lays this out. */
static ek_index scratch_each(const ek_kernels *kernels, const ek_system *system)
{
    ek_index values = 4 * system->variables, largest = 0;
    for (ek_index k = 0; k < system->terms; k++) {
        values += system->term[k].parameters;
        largest = ek_max(largest, system->term[k].scratch);
    }
    return ek_padded((values + largest) * kernels->width);
}

size_t ek_integrate_workspace(const ek_context *context, const ek_system *system)
{
    return (size_t)(EK_LANES + ek_workers(context) * scratch_each(context->kernels, system));
}

static ek_status integrate_strips(const void *argument, ek_index begin, ek_index end, int worker)
{
    const shared_job *shared = argument;
    for (ek_index strip = begin; strip < end; strip++)
        shared->kernels->integrate(shared->job, strip * shared->kernels->width,
                                   shared->scratch + worker * shared->scratch_each);
    return EK_OK;
}

void ek_integrate(const ek_context *context, const ek_integration *job, double *workspace)
{
    const ek_kernels *kernels = context->kernels;
    const ek_index variables = job->system->variables, width = ek_padded(job->members);
    const ek_index strips = (job->members + kernels->width - 1) / kernels->width;
    ek_arena arena = ek_arena_on(workspace);
    shared_job shared = {kernels, job, ek_take(&arena, 0), scratch_each(kernels, job->system)};
    ek_index grain = 1 + EK_ROW_GRAIN / (variables * (job->steps + 1));
    ek_parallel(context, strips, grain, integrate_strips, &shared);
    if (job->members < width)
        for (ek_index i = 0; i < variables; i++)
            for (ek_index j = job->members; j < width; j++)
                job->result[i * width + j] = 0;
}
