/* The two steps of a square-root Kalman filter, on a small dense state.
 *
 * The state is its mean plus root times standard normal coordinates. Each step also says how the
 * old coordinates depend on the new, and that is all that a smoother needs. Nothing is inverted,
 * so exact equations and variables that are known exactly need no special case. */
#ifndef EK_ROOT_H
#define EK_ROOT_H

#include <math.h>
#include <string.h>

#include "base.h"

/* Most states are tiny, and their loops cost more than their arithmetic. So a pass is compiled
 * once for each small size, with all that it calls inlined. */
#if defined(__GNUC__) || defined(__clang__)
#define EK_UNROLLED static inline __attribute__((always_inline))
#else
#define EK_UNROLLED static inline
#endif
#define EK_FOR_SIZE(n, call)                                                                       \
    ((n) == 1   ? call(1)                                                                          \
     : (n) == 2 ? call(2)                                                                          \
     : (n) == 3 ? call(3)                                                                          \
     : (n) == 4 ? call(4)                                                                          \
     : (n) == 5 ? call(5)                                                                          \
                : call(n))

/* Several sums side by side do not wait for each other, and can share a vector register. */
EK_UNROLLED double ek_inner(ek_index n, const double *a, const double *b)
{
    double sum = 0, s[8] = {0};
    ek_index i = 0;
    for (; i + 8 <= n; i += 8)
        for (int k = 0; k < 8; k++)
            s[k] += a[i + k] * b[i + k];
    if (n >= 8)
        sum = ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));
    for (; i < n; i++)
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

/* The two Gauss points of an interval. */
static const double gauss_points[2] = {0.21132486540518713, 0.78867513459481287};

/* Appends a root of the noise's covariance to the rows, and returns their new length. Noise from
 * within the interval is carried by a transition that is interpolated linearly: exact for a
 * velocity that is kicked at random, whose position must not be taken as free of noise. */
EK_UNROLLED ek_index append_noise(ek_index n, const double *transition, ek_forcing noise,
                                  double span, double *rows)
{
    const ek_index stride = ek_root_width(n);
    const int points = noise.continuous ? 2 : 1;
    const double weight = sqrt(span / points);
    ek_index width = n;
    for (ek_index j = 0; j < n; j++) {
        for (int point = 0; point < points && noise.std[j] > 0; point++, width++) {
            const double size = weight * noise.std[j];
            const double left = noise.continuous ? gauss_points[point] : 0;
            for (ek_index i = 0; i < n; i++)
                rows[i * stride + width] = size * left * transition[i * n + j];
            rows[j * stride + width] += size * (1 - left);
        }
    }
    return width;
}

/* Gram-Schmidt for row i, repeated if it cancelled. Adds its coefficients to a row of the root. */
EK_UNROLLED void orthonormalise(ek_index i, ek_index width, ek_index stride, double *restrict rows,
                                double *restrict root)
{
    double *row = rows + i * stride;
    const double whole = ek_inner(width, row, row);
    double left = whole;
    for (int pass = 0; pass < 2 && i; pass++) {
        for (ek_index j = 0; j < i; j++) {
            const double share = ek_inner(width, row, rows + j * stride);
            ek_add_scaled(width, -share, rows + j * stride, row);
            root[j] += share;
        }
        left = ek_inner(width, row, row);
        if (left > 1e-6 * whole)
            break;
    }
    /* What is left may be rounding, or a contraction that is about to underflow. */
    root[i] = left <= 1e-28 * whole || left < 1e-200 ? 0 : sqrt(left);
    const double scale = root[i] == 0 ? 0 : 1 / root[i];
    for (ek_index k = 0; k < width; k++)
        row[k] *= scale;
}

/* Replaces root by that of transition root root' transition' + the noise of this span of time.
 * rows has n rows. Their first n columns give the old coordinates: old = rows' new + the rest. */
EK_UNROLLED void ek_root_predict(ek_index n, const double *transition, ek_forcing noise,
                                 double span, double *restrict root, double *restrict rows)
{
    const ek_index stride = ek_root_width(n);
    for (ek_index i = 0; i < n; i++) {
        double *row = rows + i * stride;
        for (ek_index k = 0; k < n; k++)
            row[k] = transition[i * n] * root[k];
        for (ek_index j = 1; j < n; j++)
            ek_add_scaled(n, transition[i * n + j], root + j * n, row);
    }
    const ek_index width = append_noise(n, transition, noise, span, rows);
    memset(root, 0, (size_t)(n * n) * sizeof *root);
    for (ek_index i = 0; i < n; i++) {
        /* The usual widths are spelled out, to be constants. */
        if (width == n)
            orthonormalise(i, n, stride, rows, root + i * n);
        else if (width == stride)
            orthonormalise(i, stride, stride, rows, root + i * n);
        else
            orthonormalise(i, width, stride, rows, root + i * n);
    }
}

/* Potter's update. Takes in one observation of weights . state, with an error of this std, and
 * returns the std of its innovation. Per unit of the normalised innovation, the mean moves by gain
 * and the coordinates by direction; the rest of them shrinks by I - shrink direction direction'. */
EK_UNROLLED double ek_root_update(ek_index n, const double *weights, double std,
                                  double *restrict root, double *restrict gain,
                                  double *restrict direction, double *shrink)
{
    for (ek_index k = 0; k < n; k++)
        direction[k] = weights[0] * root[k];
    for (ek_index i = 1; i < n; i++)
        if (weights[i] != 0)
            ek_add_scaled(n, weights[i], root + i * n, direction);
    const double spread = sqrt(ek_inner(n, direction, direction) + std * std), scale = 1 / spread;
    *shrink = spread / (spread + std);
    for (ek_index k = 0; k < n; k++)
        direction[k] *= scale;
    for (ek_index i = 0; i < n; i++) {
        gain[i] = ek_inner(n, root + i * n, direction);
        ek_add_scaled(n, -*shrink * gain[i], direction, root + i * n);
    }
    return spread;
}

#endif
