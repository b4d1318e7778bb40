/* Explicit Runge-Kutta steps for a block. */
#include "models/block_kernel.h"

/* Row s of a holds the weights that lead to stage s + 1. The last stage is at the new state, so it
 * is the next step's first. e weighs the stages for the error. */
typedef struct {
    int stages;
    double c[6], a[6][6], e[7];
} tableau;

static const tableau classical = {5,
                                  {0.5, 0.5, 1, 1},
                                  {{0.5}, {0, 0.5}, {0, 0, 1}, {1. / 6, 1. / 3, 1. / 3, 1. / 6}},
                                  {0, 0, 0, 1. / 6, -1. / 6}};

static const tableau dormand_prince = {
    7,
    {0.2, 0.3, 0.8, 8. / 9, 1, 1},
    {{0.2},
     {3. / 40, 9. / 40},
     {44. / 45, -56. / 15, 32. / 9},
     {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
     {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
     {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}},
    {71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40}};

TEMPLATE vec weighted(const double *weight, int count, vec *const *k, ek_index at)
{
    vec sum = splat(0);
    UNROLL for (int j = 0; j < count; j++)
    {
        if (weight[j] != 0)
            sum += weight[j] * k[j][at];
    }
    return sum;
}

TEMPLATE void explicit_step(block *b, const tableau *method)
{
    const int last = method->stages - 1;
    const ek_index size = b->size;
    const double h = b->job->h;
    vec *k[7] = {b->slope}, *stage = b->stages, *x = b->x, *next = b->next;
    UNROLL for (int s = 1; s <= last; s++)
    {
        vec *at = s == last ? next : stage;
        k[s] = s == last ? b->next_slope : stage + s * size;
        for (ek_index i = 0; i < size; i++) {
            at[i] = x[i] + h * weighted(method->a[s - 1], s, k, i);
            k[s][i] = splat(0);
        }
        add_slope(b, method->c[s - 1] * h, at, k[s]);
    }
    /* The last two stages are at one time, so their difference shows the fastest rate. */
    for (ek_index v = 0; v < b->width; v++) {
        vec errors = splat(0), slopes = splat(0), states = splat(1e-200), changes = splat(1e-200);
        for (ek_index i = 0, at = v; i < b->n; i++, at += b->width) {
            const vec weight = method == &classical ? splat(1) : error_weight(b, i, at);
            const vec error = weight * h * weighted(method->e, last + 1, k, at);
            const vec slope = weight * (k[last][at] - k[last - 1][at]);
            const vec state = weight * (next[at] - stage[at]), change = next[at] - x[at];
            errors += error * error, slopes += slope * slope, states += state * state;
            changes += change * change + 1e-20 * x[at] * x[at];
        }
        b->error[v] = errors / (method == &classical ? changes : splat((double)b->n));
        b->stiffness[v] = slopes / states;
    }
}

/* Classical Runge-Kutta with no estimate of the error. */
static void fixed_steps(block *b)
{
    const ek_index size = b->size;
    const double h = b->job->h;
    vec *restrict x = b->x, *restrict stage = b->stages, *restrict sum = stage + size;
    vec *restrict rate = sum + size;
    for (ek_index i = 0; i < size; i++)
        stage[i] = x[i], rate[i] = splat(0);
    for (ek_index step = 0; step < b->job->steps && !b->stopped; step++) {
        UNROLL for (int s = 0; s < 4; s++)
        {
            add_slope(b, ((double)step + (s ? classical.c[s - 1] : 0)) * h, stage, rate);
            for (ek_index i = 0; i < size; i++) {
                const vec moved = (s ? sum[i] : x[i]) + classical.a[3][s] * h * rate[i];
                if (s < 3)
                    sum[i] = moved, stage[i] = x[i] + classical.c[s] * h * rate[i];
                else
                    x[i] = stage[i] = moved;
                rate[i] = splat(0);
            }
        }
    }
}
