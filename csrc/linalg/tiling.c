#include "linalg/tiling.h"

enum { ROWS_AT_ONCE = 48, FEWEST_ROWS = 2048, MOST_TILES = 8 };

typedef struct {
    const ek_recurrence *recurrence;
    ek_index tiles;
} tiling;

ek_index ek_fusable_steps(const ek_context *context, ek_index rows, ek_index reach)
{
    if (rows < FEWEST_ROWS)
        return 1; /* it all stays in cache */
    return ek_min(EK_MOST_FUSED, rows / ek_workers(context) / (2 * reach + 1));
}

static void run_rows(const ek_recurrence *r, ek_index step, ek_index begin, ek_index end,
                     int worker)
{
    if (begin < end)
        r->task(r->step[step], begin, end, worker);
}

static ek_status trapezoids(const void *argument, ek_index first, ek_index stop, int worker)
{
    const tiling *t = argument;
    const ek_recurrence *r = t->recurrence;
    for (ek_index tile = first; tile < stop; tile++) {
        const ek_index begin = r->rows * tile / t->tiles, end = r->rows * (tile + 1) / t->tiles;
        for (ek_index front = begin; front < end; front += ROWS_AT_ONCE)
            for (ek_index k = 0, lag = 0; k < r->steps; k++, lag += r->reach)
                run_rows(r, k, ek_max(begin + lag, front - lag),
                         ek_min(end, front + ROWS_AT_ONCE) - lag, worker);
    }
    return EK_OK;
}

static ek_status triangles(const void *argument, ek_index first, ek_index stop, int worker)
{
    const tiling *t = argument;
    const ek_recurrence *r = t->recurrence;
    for (ek_index tile = first; tile < stop; tile++) {
        const ek_index begin = r->rows * tile / t->tiles, before = tile ? begin : r->rows;
        for (ek_index k = 0, lag = 0; k < r->steps; k++, lag += r->reach) {
            run_rows(r, k, before - lag, before, worker);
            run_rows(r, k, begin, begin + lag, worker);
        }
    }
    return EK_OK;
}

void ek_run_fused(const ek_context *context, const ek_recurrence *recurrence)
{
    /* Several tiles a worker, where they fit, so that a fast one can take more. */
    const ek_index workers = ek_workers(context);
    const ek_index fit =
        recurrence->rows / workers / (4 * recurrence->steps * recurrence->reach + 1);
    const tiling t = {recurrence, workers > 1 ? workers * ek_max(1, ek_min(fit, MOST_TILES)) : 1};
    ek_parallel(context, t.tiles, 1, trapezoids, &t);
    ek_parallel(context, t.tiles, 1, triangles, &t);
}
