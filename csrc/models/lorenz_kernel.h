/* Lorenz's three models. Like every tendency, each adds to dxdt. */
#include "simd/vector.h"

TEMPLATE ek_index wrapped(ek_index i, ek_index n) { return i < 0 ? i + n : i >= n ? i - n : i; }

static void lorenz63(const vec *x, const vec *p, vec *dxdt)
{
    dxdt[0] += p[0] * (x[1] - x[0]);
    dxdt[1] += x[0] * (p[1] - x[2]) - x[1];
    dxdt[2] += x[0] * x[1] - p[2] * x[2];
}

/* advection x[i - s] (x[i + s] - x[i - 2s]) - damping x[i] + forcing on a ring, with s = +-1. */
TEMPLATE void advect(ek_index n, int s, vec advection, vec damping, vec forcing,
                     const vec *restrict x, vec *restrict dxdt)
{
    for (ek_index i = 2; i < n - 2; i++)
        dxdt[i] += advection * x[i - s] * (x[i + s] - x[i - 2 * s]) + (forcing - damping * x[i]);
    for (ek_index edge = -2; edge < 2; edge++) {
        ek_index i = wrapped(edge, n);
        vec gradient = x[wrapped(i + s, n)] - x[wrapped(i - 2 * s, n)];
        dxdt[i] += advection * x[wrapped(i - s, n)] * gradient + (forcing - damping * x[i]);
    }
}

static void lorenz96(ek_index n, const vec *x, const vec *p, vec *dxdt)
{
    advect(n, 1, splat(1), splat(1), p[0], x, dxdt);
}

static void lorenz05(ek_index n, ek_index slow, const vec *x, const vec *p, vec *dxdt)
{
    const ek_index each = (n - slow) / slow;
    const vec h = p[1], b = p[2], c = p[3], coupling = h * c / b;
    lorenz96(slow, x, p, dxdt);
    advect(n - slow, -1, c * b, c, splat(0), x + slow, dxdt + slow);
    for (ek_index i = 0, m = slow; i < slow; i++) {
        vec fast = splat(0), drive = coupling * x[i];
        for (ek_index k = 0; k < each; k++, m++) {
            fast += x[m];
            dxdt[m] += drive;
        }
        dxdt[i] -= coupling * fast;
    }
}
