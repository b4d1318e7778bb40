/* Splits a range over the caller's threads. */
#include "base.h"

#define MAX_WORKERS 256

typedef struct {
    ek_index count, shares;
    ek_range_task task;
    const void *argument;
    ek_status status[MAX_WORKERS];
} shared_range;

static void run_share(void *argument, int worker)
{
    shared_range *range = argument;
    if (worker < range->shares)
        range->status[worker] = range->task(range->argument, range->count * worker / range->shares,
                                            range->count * (worker + 1) / range->shares, worker);
}

ek_status ek_parallel(const ek_context *context, ek_index count, ek_index grain, ek_range_task task,
                      const void *argument)
{
    ek_index shares = ek_min(ek_min(ek_workers(context), MAX_WORKERS), count / grain);
    if (shares < 2)
        return task(argument, 0, count, 0);
    shared_range range = {count, shares, task, argument, {EK_OK}};
    context->run_team(context->team, run_share, &range);
    for (ek_index k = 0; k < shares; k++)
        if (range.status[k] != EK_OK)
            return range.status[k];
    return EK_OK;
}
