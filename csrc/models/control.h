/* The state of one call of the solver, shared by its parts: solver.c lays it out and walks
 * from one sample of the inputs to the next, control.c chooses the steps in between, and members.c
 * watches the members. */
#ifndef EK_CONTROL_H
#define EK_CONTROL_H

#include "simd/kernels.h"

typedef struct {
    const ek_context *context;
    const ek_problem *problem;
    ek_report *report;
    ek_step job;
    ek_index blocks, scratch_each;
    ek_index work; /* since the host was last polled */
    double *scratch, *pieces;
    int may_be_implicit, stopped;

    ek_action method;
    double h, longest, last_error;   /* the next step; the longest accepted; the last one's error */
    ek_index tries, votes, patience; /* votes are steps in a row that favour the other method */
    ek_index culprit, lead; /* the member that most often limits the step, and by how much */
    ek_index stalled;       /* tries in a row at a pace that would never get there */
    double reviewed;        /* the time at the last review of progress */
    double *allowed, *first_spread;    /* for each variable */
    double *lost, *strikes, *distance; /* for each member */
} ek_solver;

/* Where a member's variable lies in the arrays of ek_step. */
static inline ek_index ek_element(const ek_solver *s, ek_index variable, ek_index member)
{
    const ek_index width = s->job.width, lane = member % width;
    return (member - lane) * s->problem->system->variables + variable * width + lane;
}

ek_outcome ek_act(ek_solver *s, ek_action action);
void ek_start_control(ek_solver *s);
/* Tries the whole problem as one step, straight into the result. That touches little memory. */
int ek_one_step_suffices(ek_solver *s);
/* From start to end, with no sample of an input in between. */
ek_outcome ek_controlled_steps(ek_solver *s, double start, double end);

/* After a try: the member with the largest error, or -1 if all are lost. */
ek_index ek_limiting_member(ek_solver *s);
/* After a try that failed, and cannot be made shorter. */
void ek_count_strikes(ek_solver *s);
ek_outcome ek_review_progress(ek_solver *s, ek_index worst);

#endif
