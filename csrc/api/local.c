/* The local analyses on the caller's own arrays. The predicted observations become further rows
 * of the ensemble, at their own sites, so that every observation is of a row. */
#include <math.h>
#include <string.h>

#include "analysis/local.h"
#include "analysis/neighbours.h"
#include "api/observations.h"

double ek_gaspari_cohn(double distance, double half_width)
{
    const double r = fabs(distance) / half_width;
    return r < 2 ? ek_weight_within_reach(r) : 0;
}

static int all_within(const int32_t *indices, int64_t count, ek_index low, ek_index stop)
{
    for (int64_t k = 0; k < count; k++)
        if (indices[k] < low || indices[k] >= stop)
            return 0;
    return 1;
}

static int is_valid(const ek_context *context, ek_index members, ek_index variables, ek_index count,
                    const ek_localisation *where)
{
    if (!context || !where || !ek_sizes_are_valid(members, variables, count) || where->sites < 0 ||
        where->start[0] != 0 || !(where->taper <= 1) || !(where->deficit >= 0))
        return 0;
    for (ek_index s = 0; s < where->sites; s++)
        if (where->start[s] > where->start[s + 1])
            return 0;
    for (int64_t k = 0; k < where->start[where->sites]; k++)
        if (!(where->weight[k] >= 0 && where->weight[k] <= 1))
            return 0;
    return all_within(where->variable_site, variables, -1, where->sites) &&
           all_within(where->observation_site, count, 0, where->sites) &&
           all_within(where->neighbour, where->start[where->sites], 0, count);
}

static int32_t site_of_row(const ek_localisation *where, ek_index count, ek_index row)
{
    return row < count ? where->observation_site[row] : where->variable_site[row - count];
}

/* Lays the job out, and fills in its tables unless the arena only counts. */
static ek_local lay_out(ek_arena *arena, ek_local_method method, ek_index members,
                        ek_index variables, ek_index count, const ek_localisation *where)
{
    const ek_index rows = count + variables, width = ek_padded(members);
    ek_local job = {.method = method, .taper = where->taper, .deficit = where->deficit};
    job.ensemble = (ek_ensemble){rows, members, ek_take(arena, rows * width), NULL, NULL};
    job.ensemble.mean = ek_take(arena, rows);
    job.ensemble.std = ek_take(arena, rows);
    job.observed = (ek_observed){count, members, ek_take(arena, count * width), NULL};
    job.observed.innovations = ek_take(arena, count);
    job.reduction = ek_take(arena, members * width);
    job.neighbours = (ek_sparse){where->sites, where->start, where->neighbour, where->weight};
    job.source_site = where->observation_site;
    for (ek_index i = 0; i < variables; i++)
        job.globals += where->variable_site[i] < 0;

    /* Rows sorted by site, with the global ones first. */
    int64_t *start = (int64_t *)ek_take(arena, where->sites + 3);
    int32_t *sorted = (int32_t *)ek_take(arena, rows), *own = (int32_t *)ek_take(arena, count);
    double *ones = ek_take(arena, count);
    if (!arena->base)
        return job;
    memset(start, 0, (size_t)(where->sites + 3) * sizeof *start);
    for (ek_index row = 0; row < rows; row++)
        start[site_of_row(where, count, row) + 3]++;
    for (ek_index s = 1; s < where->sites + 3; s++)
        start[s] += start[s - 1];
    for (int32_t row = 0; row < rows; row++)
        sorted[start[site_of_row(where, count, row) + 2]++] = row;
    for (int32_t j = 0; j < count; j++) {
        own[j] = j;
        ones[j] = 1;
    }
    job.global_rows = sorted;
    job.site_rows = (ek_sparse){where->sites, start + 1, sorted, NULL};
    job.observed_row = own;
    job.observed_std = ones;
    return job;
}

size_t ek_local_analysis_workspace(const ek_context *context, ptrdiff_t members,
                                   ptrdiff_t variables, ptrdiff_t observations,
                                   const ek_localisation *localisation)
{
    if (!is_valid(context, members, variables, observations, localisation))
        return 0;
    ek_arena arena = ek_arena_on(NULL);
    ek_local job = lay_out(&arena, EK_LETKF, members, variables, observations, localisation);
    const size_t by_domain = ek_local_workspace(context, &job);
    job.method = EK_LENSRF;
    const size_t by_covariance = ek_local_workspace(context, &job);
    return arena.used + (by_domain > by_covariance ? by_domain : by_covariance);
}

static ek_status analyse(ek_local_method method, const ek_context *context, ek_index members,
                         ek_index variables, const double *ensemble, ek_index count,
                         const double *predicted, const double *values, const double *std,
                         const ek_localisation *where, double *analysis, double *workspace)
{
    if (!workspace || !is_valid(context, members, variables, count, where) ||
        !ek_arrays_are_given(variables, ensemble, analysis, count, predicted, values, std))
        return EK_BAD_ARGUMENT;
    const ek_index width = ek_padded(members);
    ek_arena arena = ek_arena_on(workspace);
    ek_local job = lay_out(&arena, method, members, variables, count, where);
    double *rest = ek_take(&arena, 0), *lanes = job.ensemble.values + count * width;
    ek_ensemble first_rows = job.ensemble;
    first_rows.rows = count;
    ek_status status =
        ek_observe_arrays(context, predicted, values, std, &first_rows, &job.observed);
    if (status != EK_OK)
        return status;
    const double root = sqrt((double)(members - 1));
    ek_row_times(context->kernels, &root, 1, count * width, job.observed.anomalies,
                 job.ensemble.values);
    ek_pack(members, variables, ensemble, variables, lanes);
    status = ek_update_moments(context, &job.ensemble);
    if (status == EK_OK)
        status = ek_local_update(context, &job, rest);
    if (status == EK_OK)
        status = ek_local_finish(context, &job, rest);
    if (status == EK_OK)
        ek_unpack(members, variables, lanes, analysis, variables);
    return status;
}

ek_status ek_letkf(const ek_context *context, ptrdiff_t members, ptrdiff_t variables,
                   const double *ensemble, ptrdiff_t observations, const double *predicted,
                   const double *values, const double *std, const ek_localisation *localisation,
                   double *analysis, double *workspace)
{
    return analyse(EK_LETKF, context, members, variables, ensemble, observations, predicted, values,
                   std, localisation, analysis, workspace);
}

ek_status ek_lensrf(const ek_context *context, ptrdiff_t members, ptrdiff_t variables,
                    const double *ensemble, ptrdiff_t observations, const double *predicted,
                    const double *values, const double *std, const ek_localisation *localisation,
                    double *analysis, double *workspace)
{
    return analyse(EK_LENSRF, context, members, variables, ensemble, observations, predicted,
                   values, std, localisation, analysis, workspace);
}
