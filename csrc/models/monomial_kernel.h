/* The paper's surrogate: the same quadratic in each site's neighbours on a ring.
 * It needs 2 stencil + 1 values of scratch. */
#include "simd/vector.h"

/* Grouped as constant + sum over a of x_a (linear_a + sum over b of quadratic_ab x_b), so that
 * each coefficient costs one multiply-add. */
TEMPLATE vec monomial_site(int stencil, const vec *window, const vec *p, vec sum)
{
    const int last = 2 * stencil;
    const vec *quadratic = p + last + 2;
    sum += p[0];
    UNROLL for (int a = 0; a <= last; a++)
    {
        vec factor = p[1 + a];
        const int end = a + stencil < last ? a + stencil : last;
        UNROLL for (int b = a; b <= end; b++) factor += *quadratic++ * window[b];
        sum += factor * window[a];
    }
    return sum;
}

TEMPLATE void monomial_ring(ek_index n, int stencil, const vec *restrict x, const vec *restrict p,
                            vec *restrict dxdt, vec *restrict window)
{
    for (ek_index i = stencil; i < n - stencil; i++)
        dxdt[i] = monomial_site(stencil, x + i - stencil, p, dxdt[i]);
    for (ek_index edge = -stencil; edge < stencil; edge++) {
        ek_index i = edge < 0 ? edge + n : edge;
        UNROLL for (int k = 0; k <= 2 * stencil; k++)
        {
            ek_index at = edge + k - stencil;
            window[k] = x[at < 0 ? at + n : at];
        }
        dxdt[i] = monomial_site(stencil, window, p, dxdt[i]);
    }
}

static void monomial(ek_index n, int stencil, const vec *x, const vec *p, vec *dxdt, vec *scratch)
{
    /* Constant stencils unroll completely. */
    if (stencil == 1)
        monomial_ring(n, 1, x, p, dxdt, scratch);
    else if (stencil == 2)
        monomial_ring(n, 2, x, p, dxdt, scratch);
    else
        monomial_ring(n, stencil, x, p, dxdt, scratch);
}
