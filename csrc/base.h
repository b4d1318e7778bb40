/* The memory layout, workspace and threading that all of the C code shares.
 *
 * Inside the library an ensemble is stored in "lanes": one row per variable, one column per
 * member, with rows padded by zeros to a multiple of EK_LANES. Members then sit in the lanes of
 * the vector registers, and no kernel needs a remainder loop. */
#ifndef EK_BASE_H
#define EK_BASE_H

#include "enkfml.h"

#define EK_LANES 8

typedef ptrdiff_t ek_index;

static inline ek_index ek_padded(ek_index n) { return (n + EK_LANES - 1) / EK_LANES * EK_LANES; }
static inline ek_index ek_min(ek_index a, ek_index b) { return a < b ? a : b; }
static inline ek_index ek_max(ek_index a, ek_index b) { return a > b ? a : b; }
static inline double ek_clip(double x, double low, double high)
{
    return x > low ? x < high ? x : high : low;
}

/* An ensemble in lanes, with the mean and standard deviation of each row. */
typedef struct {
    ek_index rows, members;
    double *values, *mean, *std;
} ek_ensemble;

/* Compressed sparse rows. */
typedef struct {
    ek_index rows;
    const int64_t *start;
    const int32_t *index;
    const double *value;
} ek_sparse;

/* Hands out pieces of the caller's workspace. With a NULL base it only counts, so one function
 * both sizes a workspace and lays it out. */
typedef struct {
    double *base;
    size_t used;
} ek_arena;

static inline ek_arena ek_arena_on(double *workspace)
{
    /* Start on a cache line. Counting assumes the worst case. */
    size_t past_line = (uintptr_t)workspace / sizeof(double) % EK_LANES;
    return (ek_arena){workspace, EK_LANES - past_line};
}

static inline double *ek_take(ek_arena *arena, ek_index doubles)
{
    double *piece = arena->base ? arena->base + arena->used : NULL;
    arena->used += (size_t)ek_padded(doubles);
    return piece;
}

static inline int ek_workers(const ek_context *context)
{
    return context->run_team && context->workers > 1 ? context->workers : 1;
}

typedef ek_status (*ek_range_task)(const void *argument, ek_index begin, ek_index end, int worker);

/* Runs task over [0, count), on several workers if there are at least two grains of work.
 * Returns the first status that is not EK_OK. */
ek_status ek_parallel(const ek_context *context, ek_index count, ek_index grain, ek_range_task task,
                      const void *argument);

/* Rows that are worth waking a thread for, when each costs a few passes over its members. */
#define EK_ROW_GRAIN 2048

#endif
