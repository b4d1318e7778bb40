/* Splits a range over the caller's threads.
 *
 * Each worker starts on its own share, whose rows are still in its cache from the last pass, and
 * then helps with the others': cores wake late, and seldom run at the same speed. */
#include "base.h"

enum { MAX_WORKERS = 256, PIECES = 16 };

typedef struct {
    ek_index count, shares, pieces;
    ek_range_task task;
    const void *argument;
    int taken[MAX_WORKERS]; /* pieces of each share */
    ek_status status[MAX_WORKERS];
} shared_range;

#if defined(__GNUC__) || defined(__clang__)
#define TAKE(counter) __atomic_fetch_add(&(counter), 1, __ATOMIC_RELAXED)
#define HELPS 1
#else
#define TAKE(counter) ((counter)++)
#define HELPS 0
#endif

static void run_share(void *argument, int worker)
{
    shared_range *range = argument;
    const ek_index total = range->shares * range->pieces;
    for (ek_index k = 0; worker < range->shares && k < (HELPS ? range->shares : 1); k++) {
        const ek_index share = (worker + k) % range->shares;
        for (ek_index piece; (piece = TAKE(range->taken[share])) < range->pieces;) {
            piece += share * range->pieces;
            const ek_status status = range->task(range->argument, range->count * piece / total,
                                                 range->count * (piece + 1) / total, worker);
            if (status != EK_OK)
                range->status[worker] = status;
        }
    }
}

ek_status ek_parallel(const ek_context *context, ek_index count, ek_index grain, ek_range_task task,
                      const void *argument)
{
    ek_index shares = ek_min(ek_min(ek_workers(context), MAX_WORKERS), count / grain);
    if (shares < 2)
        return task(argument, 0, count, 0);
    const ek_index pieces = ek_min(PIECES, ek_max(1, 4 * count / grain / shares));
    shared_range range = {count, shares, ek_min(pieces, count / shares), task, argument,
                          {0},   {EK_OK}};
    context->run_team(context->team, run_share, &range);
    for (ek_index k = 0; k < shares; k++)
        if (range.status[k] != EK_OK)
            return range.status[k];
    return EK_OK;
}
