/* A step of the Rosenbrock method RODAS (Hairer and Wanner, Solving Ordinary Differential Equations
 * II), which is L-stable and of order 4. Each lane has its own Jacobian and its own pivots. */
#include <float.h>

#include "models/block_kernel.h"

/* (1 / (gamma h) - J) u_s = f(t + time_s h, x + a_s . u) + c_s . u / h + d_s h df/dt */
static const struct {
    double gamma, time[6], d[6], a[6][5], c[6][5];
} rodas = {0.25,
           {0, 0.386, 0.21, 0.63, 1, 1},
           {0.25, -0.1043, 0.1035, -0.0362, 0, 0},
           {{0},
            {1.544},
            {0.9466785280815826, 0.2557011698983284},
            {3.314825187068521, 2.896124015972201, 0.9986419139977817},
            {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895},
            {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1}},
           {{0},
            {-5.6688},
            {-2.430093356833875, -0.2063599157091915},
            {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
            {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616},
            {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
             -6.058818238834054}}};

/* Twice the nudge times the derivative, to second order, from one nudge and two. Being exact for
 * quadratics allows a nudge far above rounding, and being one-sided keeps it inside the domain. */
TEMPLATE vec difference(vec here, vec once, vec twice)
{
    return 4 * (once - here) - (twice - here);
}

/* Minus the Jacobian, as one (n, n) matrix for each vector of the block. */
TEMPLATE void find_jacobian(block *b, ek_index n, vec *moved, vec *once, vec *twice, vec *nudge)
{
    const ek_index width = b->width;
    for (ek_index i = 0; i < b->size; i++)
        moved[i] = b->x[i];
    for (ek_index j = 0; j < n; j++) {
        vec *row = moved + j * width;
        const vec *x = b->x + j * width;
        for (ek_index v = 0; v < width; v++) {
            const vec least = 1e-2 * b->peak[j * width + v] + 1e-100;
            const vec size = 1e-5 * lane_max(lane_abs(x[v]), least);
            row[v] = x[v] + if_above(splat(0), x[v], -size, size);
            nudge[v] = row[v] - x[v];
        }
        find_slope(b, 0, moved, once);
        for (ek_index v = 0; v < width; v++)
            row[v] += nudge[v];
        find_slope(b, 0, moved, twice);
        for (ek_index v = 0; v < width; v++) {
            const vec scale = -0.5 / nudge[v];
            vec *column = b->matrices + 2 * v * n * n + j;
            for (ek_index i = 0, at = v; i < n; i++, at += width)
                column[i * n] = scale * difference(b->slope[at], once[at], twice[at]);
            row[v] = x[v];
        }
    }
}

TEMPLATE void swap_where(vec swapped, vec *a, vec *b)
{
    const vec first = *a, second = *b;
    *a = if_above(swapped, splat(0), second, first);
    *b = if_above(swapped, splat(0), first, second);
}

/* Elimination with pairwise pivoting, which needs no index that differs between lanes. It leaves
 * the multipliers below the diagonal, and the pivots' reciprocals on it. */
TEMPLATE void factorise(ek_index n, vec *restrict a, vec *restrict swapped)
{
    for (ek_index k = 0; k < n; k++) {
        vec *pivot = a + k * n;
        for (ek_index i = k + 1; i < n; i++) {
            vec *row = a + i * n;
            const vec size = lane_abs(row[k]);
            const vec swap = if_above(size, lane_abs(pivot[k]), splat(1), splat(0));
            swapped[i * n + k] = swap;
            if (lane_sum(if_above(size, splat(0), size, splat(0))) == 0)
                continue; /* most Jacobians are sparse */
            swap_where(swap, pivot + k, row + k);
            const vec multiplier = row[k] /= pivot[k];
            for (ek_index j = k + 1; j < n; j++) {
                swap_where(swap, pivot + j, row + j);
                row[j] -= multiplier * pivot[j];
            }
        }
        pivot[k] = 1 / pivot[k];
    }
}

TEMPLATE void back_substitute(ek_index n, const vec *a, const vec *swapped, vec *u, ek_index stride)
{
    for (ek_index k = 0; k < n; k++)
        for (ek_index i = k + 1; i < n; i++) {
            swap_where(swapped[i * n + k], u + k * stride, u + i * stride);
            u[i * stride] -= a[i * n + k] * u[k * stride];
        }
    for (ek_index i = n - 1; i >= 0; i--) {
        vec sum = u[i * stride];
        for (ek_index j = i + 1; j < n; j++)
            sum -= a[i * n + j] * u[j * stride];
        u[i * stride] = sum * a[i * n + i];
    }
}

TEMPLATE void rosenbrock(block *b, ek_index n)
{
    const ek_index width = b->width, size = b->size;
    const double h = b->job->h;
    vec *u = b->stages, *drift = u + 6 * size, *once = drift + size, *twice = once + size;
    find_jacobian(b, n, b->next, once, twice, u);
    for (ek_index v = 0; v < width; v++) {
        vec *a = b->matrices + 2 * v * n * n, squares = splat(0);
        /* This bounds the sum of the squared eigenvalues, whatever the variables' units. */
        for (ek_index i = 0; i < n; i++)
            for (ek_index j = 0; j < n; j++)
                squares += lane_abs(a[i * n + j] * a[j * n + i]);
        b->stiffness[v] = squares;
        for (ek_index i = 0; i < n; i++)
            a[i * n + i] += 1 / (rodas.gamma * h);
        factorise(n, a, a + n * n);
    }
    if (b->job->timed) {
        const double rounding = DBL_EPSILON * (fabs(b->job->origin) + b->job->elapsed);
        const double nudge = fmin(h / 2, fmax(1e-4 * h, 1e6 * rounding));
        find_slope(b, nudge, b->x, once);
        find_slope(b, 2 * nudge, b->x, twice);
        for (ek_index i = 0; i < size; i++)
            drift[i] = h / (2 * nudge) * difference(b->slope[i], once[i], twice[i]);
    }
    const vec *x = b->x, *slope = b->slope;
    vec *next = b->next;
    const double per_step = 1 / h;
    const int timed = b->job->timed;
    UNROLL for (int s = 0; s < 6; s++)
    {
        vec *own = u + s * size;
        for (ek_index i = 0; i < size; i++) {
            vec at = x[i], side = splat(0);
            UNROLL for (int j = 0; j < s; j++)
            {
                at += rodas.a[s][j] * u[j * size + i];
                side += rodas.c[s][j] * u[j * size + i];
            }
            side = s ? per_step * side : slope[i];
            next[i] = at;
            own[i] = timed ? side + rodas.d[s] * drift[i] : side;
        }
        if (s)
            add_slope(b, rodas.time[s] * h, b->next, own);
        for (ek_index v = 0; v < width; v++) {
            const vec *a = b->matrices + 2 * v * n * n;
            back_substitute(n, a, a + n * n, own + v, width);
        }
    }
    for (ek_index v = 0; v < width; v++) {
        vec errors = splat(0);
        for (ek_index i = 0, at = v; i < n; i++, at += width) {
            b->next[at] += u[5 * size + at];
            const vec error = u[5 * size + at] * error_weight(b, i, at);
            errors += error * error;
        }
        b->error[v] = errors / (double)n;
    }
}

static void implicit_step(block *b)
{
    /* The smallest systems would spend most of their time on the loops themselves. */
    if (b->n == 2)
        rosenbrock(b, 2);
    else if (b->n == 3)
        rosenbrock(b, 3);
    else
        rosenbrock(b, b->n);
}
