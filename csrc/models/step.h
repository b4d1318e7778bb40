/* What the solver asks of the kernels. The members are split into blocks of equal width, and each
 * block's rows lie together, so that a step works in cache. */
#ifndef EK_STEP_H
#define EK_STEP_H

#include "models/solver.h"

typedef enum {
    EK_LOAD,  /* x, peak and parameters, from the problem */
    EK_STORE, /* x, to the problem's result */
    EK_SLOPE, /* the tendency at x */
    EK_KICK,  /* adds to x what the tendency now has in excess of slope */
    EK_FIXED, /* moves x by several steps of classical Runge-Kutta */
    /* The rest try one step. They fill next, error and stiffness, and the first two next_slope. */
    EK_CLASSICAL, /* its error is a share of the change in the step */
    EK_EXPLICIT,  /* Dormand and Prince, of order 5 */
    EK_IMPLICIT   /* Rosenbrock, of order 4 */
} ek_action;

typedef struct {
    const ek_problem *problem;
    ek_action action;
    ek_index width;          /* of a block, in lanes */
    ek_index parameter_rows; /* of all the terms */
    int timed;               /* whether the tendency may depend on the time */
    /* Each (blocks, variables, width). peak is the largest size that a variable has had. */
    double *x, *slope, *next, *next_slope, *peak;
    double *parameters;
    /* For each member, squared: the error over what is allowed, and the fastest rate of decay. */
    double *error, *stiffness;
    /* The error allowed: share allowed[i], or if larger a part of the size or of the change. */
    const double *allowed;
    double share, of_size, of_change;
    /* Inputs are cubics in elapsed, and the time is origin + pace elapsed. */
    const double *pieces;
    double origin, pace, elapsed, h;
    ek_index steps;
    int knows_slope;
    /* Load, try the step and store next in one pass, each worker in the room of a single block. */
    int in_one_pass;
} ek_step;

enum { EK_STAGE_ROWS = 9 };

/* Vectors of scratch, after the stages, that evaluating the tendency needs. */
static inline ek_index ek_evaluation_scratch(const ek_system *system, ek_index vectors)
{
    ek_index largest = 0;
    for (const ek_term *term = system->term; term < system->term + system->terms; term++) {
        const ek_index gathered = 2 * system->variables + term->inputs + term->parameters;
        largest = ek_max(largest, term->kind == EK_EXPRESSION ? term->scratch * vectors
                                                              : term->scratch + gathered);
    }
    return system->inputs + largest;
}

#endif
