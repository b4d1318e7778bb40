/* Takes an ensemble from one time to another: in fixed steps or with control of the error, with a
 * stiff method where that is cheaper, and landing on every sample of every input.
 *
 * All members take the same steps, so the differences between them are smooth. */
#ifndef EK_SOLVER_H
#define EK_SOLVER_H

#include "models/system.h"

#define EK_MOST_STEPS 10000000

/* An input. From times[k] on it is the cubic in the time since whose coefficients are row k of
 * pieces; before times[0] it is constant. With no rows it is zero, unless the host sets it. */
typedef struct {
    ek_index count;
    const double *times, *pieces;
    int impulses; /* instead it is zero, but for an impulse of pieces[k][0] at each time */
} ek_table;

/* Code that can only run on the calling thread. Each function returns 0, or else stops the solver.
 * Any may be NULL. */
typedef struct {
    void *self;
    /* Sets the inputs that are functions of time. */
    int (*inputs)(void *self, double time, double *values);
    /* Adds a term of kind EK_CALLBACK for all members. x, p and dxdt are in lanes. */
    int (*term)(void *self, ek_index term, ek_index members, double time, const double *inputs,
                const double *x, const double *p, double *dxdt);
    /* Called every fraction of a second. */
    int (*poll)(void *self);
} ek_host;

typedef struct {
    const ek_system *system;
    /* One for each input, then any whose times are only to be landed on. */
    ek_index tables;
    const ek_table *table;
    ek_host host;
    double step;       /* the longest fixed step, or 0 to control the error */
    double usual_step; /* if not 0, fixed steps of this length are taken for as long as they suit */
    double longest;    /* if not 0, no controlled step is longer */
    double stiff_step; /* if not 0, the first try is an implicit step of this length */
    ek_index most_steps; /* if not 0, a problem that has tried more counts as stalled */
    ek_index members;
    const double *state, *parameters; /* in lanes */
    double *result;                   /* in lanes; may be state */
    double start, end;
    /* For each variable, a size beside which the error should be small. NULL makes it tight. */
    const double *spread;
} ek_problem;

typedef enum {
    EK_SOLVED,
    EK_STOPPED, /* by the host */
    EK_STALLED  /* the accuracy would take more than EK_MOST_STEPS */
} ek_outcome;

typedef struct {
    double time;                 /* how far it got */
    ek_index steps, stiff_steps; /* those accepted, and how many of them were implicit */
    ek_index given_up;           /* members that no step could follow; they are NaN */
    double stiff_step;           /* the next step, if the last was implicit; and otherwise 0 */
} ek_report;

size_t ek_solve_workspace(const ek_context *context, const ek_problem *problem);
ek_outcome ek_solve(const ek_context *context, const ek_problem *problem, double *workspace,
                    ek_report *report);
/* The result is the tendency at the start. */
ek_outcome ek_slope(const ek_context *context, const ek_problem *problem, double *workspace);

/* The fewest equal steps from start to end that are no longer than step, up to rounding. */
double ek_count_steps(double start, double end, double step);

#endif
