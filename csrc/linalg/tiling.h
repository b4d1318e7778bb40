/* Runs several steps of a banded recurrence in one sweep over its rows.
 *
 * A step at a time would stream the whole matrix from memory for each, and two cores would then
 * wait on the same bus. Each worker instead sweeps a trapezoid of rows and steps, and then fills
 * in the triangle between two trapezoids. Every row sees the same arithmetic either way. */
#ifndef EK_TILING_H
#define EK_TILING_H

#include "base.h"

enum { EK_MOST_FUSED = 8 };

typedef struct {
    ek_index rows;
    ek_index reach;                  /* a row reads no row further away, counting around a ring */
    ek_range_task task;              /* does one step for a range of rows */
    const void *step[EK_MOST_FUSED]; /* its argument for each; two buffers may alternate */
    ek_index steps;
} ek_recurrence;

/* How many steps ek_run_fused can take at once; below 2 there is nothing to gain. */
ek_index ek_fusable_steps(const ek_context *context, ek_index rows, ek_index reach);

void ek_run_fused(const ek_context *context, const ek_recurrence *recurrence);

#endif
