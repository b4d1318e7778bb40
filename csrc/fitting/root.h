/* The two steps of a square-root Kalman filter, on a small dense state.
 *
 * The state is its mean plus root times standard normal coordinates. Each step also says how the
 * old coordinates depend on the new, and that is all that a smoother needs. Nothing is inverted,
 * so exact equations and variables that are known exactly need no special case. */
#ifndef EK_ROOT_H
#define EK_ROOT_H

#include "base.h"

static inline double ek_inner(ek_index n, const double *a, const double *b)
{
    double sum = 0;
    for (ek_index i = 0; i < n; i++)
        sum += a[i] * b[i];
    return sum;
}

/* y += a x */
static inline void ek_add_scaled(ek_index n, double a, const double *restrict x, double *restrict y)
{
    for (ek_index i = 0; i < n; i++)
        y[i] += a * x[i];
}

/* Additive noise with independent components. */
typedef struct {
    const double *std; /* for each variable, per square root of time */
    int continuous;    /* it acts all through an interval, and not only at its end */
} ek_forcing;

/* The row length of the 'rows' below. */
static inline ek_index ek_root_width(ek_index n) { return 3 * n; }

/* Replaces root by that of transition root root' transition' + the noise of this span of time.
 * rows has n rows. Their first n columns give the old coordinates: old = rows' new + the rest. */
void ek_root_predict(ek_index n, const double *transition, ek_forcing noise, double span,
                     double *root, double *rows);

/* Takes in one observation of weights . state, with an error of this std, and returns the std of
 * its innovation. Per unit of the normalised innovation, the mean moves by gain and the
 * coordinates by direction; the rest of them shrinks by I - shrink direction direction'. */
double ek_root_update(ek_index n, const double *weights, double std, double *root, double *gain,
                      double *direction, double *shrink);

#endif
