/* The passes over a record from which whole-record fits are made.
 *
 * The state is held at nodes in time, and each observation is a linear function of the state at
 * one of them, with an independent error. */
#ifndef EK_FITTING_H
#define EK_FITTING_H

#include "fitting/root.h"
#include "simd/kernels.h"

typedef struct {
    ek_index variables, nodes;
    const double *span;    /* the time since the last node, or negative where a series starts */
    const int32_t *first;  /* node k has the observations from first[k] up to first[k + 1] */
    const double *weights; /* (observations, variables) */
    const double *values, *std;
} ek_record;

/* state[k] = transition[k] state[k - 1] + shift[k] (1, u) + noise, for unknown coefficients u.
 * Where a series starts, shift is the state's prior mean and transition a root of its covariance.
 * Means and innovations have a column for the 1 and for each coefficient, so one pass gives
 * them for every u (de Jong 1991). */
typedef struct {
    ek_index columns;
    const double *transition; /* (nodes, variables, variables) */
    const double *shift;      /* (nodes, variables, columns) */
    ek_forcing noise;
    double *innovations; /* (observations, columns), over their spreads */
    double *spreads;     /* (observations) */
    double *means;       /* like shift, or NULL */
    double *roots;       /* like transition, of the filter's covariances; NULL if means is */
    int smooth;          /* whether means are to be given all observations */
    double *covariances; /* like transition, of the smoothed states; or NULL */
} ek_linear;

size_t ek_linear_workspace(const ek_record *record, const ek_linear *job);
void ek_linear_solve(const ek_kernels *kernels, const ek_record *record, const ek_linear *job,
                     double *workspace);

/* Moves the caller's lanes from the node before this one to it. Anything but 0 stops the pass. */
typedef int (*ek_advance_lanes)(void *argument, ek_index node);

/* The model along one series. The state is the first rows of the lanes. */
typedef struct {
    ek_index variables, nodes, members;
    double *lanes;
    const double *nudges; /* (nodes, variables): the steps of the finite differences */
    ek_advance_lanes advance;
    void *argument;
} ek_course;

/* Fills transition and shift, from the second node on, for departures from a (nodes, variables)
 * path. Lane 0 has the parameters, as have the next `variables`; each of the others has them
 * nudged along one coefficient, by the matching entry of steps. */
int ek_linearise(const ek_course *course, const double *path, const double *steps,
                 double *transition, double *shift);

/* Extended Kalman filters side by side, each on variables + 1 lanes with parameters of its own. */
typedef struct {
    ek_index copies, groups;
    const double *noise; /* (copies, variables) */
    int continuous;
    /* For copy c, the std of observation j is multiplied by factors[c][group[j]]. */
    const int32_t *group;
    const double *factors;
    /* (nodes, variables): where to linearise, or NaN for at the filter's own mean. */
    const double *anchors;
    const double *mean, *root;     /* of the first state */
    double *innovations, *spreads; /* (observations, copies) */
} ek_copies;

size_t ek_copies_workspace(ek_index variables, ek_index copies);
int ek_filter_copies(const ek_record *record, const ek_course *course, const ek_copies *job,
                     double *workspace);

#endif
