/* A vector of EK_WIDTH doubles with ordinary arithmetic, for code compiled per instruction set. */
#ifndef EK_VECTOR_H
#define EK_VECTOR_H

#include <math.h>

#include "base.h"

#if defined(__GNUC__) || defined(__clang__)
typedef double vec __attribute__((vector_size(8 * EK_WIDTH)));
typedef double unaligned __attribute__((vector_size(8 * EK_WIDTH), aligned(8), may_alias));
#define LANE(v, k) ((v)[k])
/* Inlined with constant sizes, a loop over an array of vectors unrolls into registers. */
#define TEMPLATE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#else
#undef EK_WIDTH
#define EK_WIDTH 1
typedef double vec, unaligned;
#define LANE(v, k) ((&(v))[k])
#define TEMPLATE static __forceinline
#define UNROLL
#endif

TEMPLATE vec splat(double x) { return x - (vec){0}; }
TEMPLATE vec load(const double *from) { return *(const unaligned *)from; }
TEMPLATE void store(double *to, vec v) { *(unaligned *)to = v; }

/* In each lane, a > b ? yes : no. */
TEMPLATE vec if_above(vec a, vec b, vec yes, vec no)
{
#if EK_WIDTH > 1
    typedef int64_t bits __attribute__((vector_size(8 * EK_WIDTH)));
    const bits above = (bits)(a > b);
    return (vec)((above & (bits)yes) | (~above & (bits)no));
#else
    return a > b ? yes : no;
#endif
}

TEMPLATE vec lane_max(vec a, vec b) { return if_above(a, b, a, b); }
TEMPLATE vec lane_abs(vec v) { return lane_max(v, -v); }

TEMPLATE vec lane_sqrt(vec v)
{
    UNROLL for (int k = 0; k < EK_WIDTH; k++) LANE(v, k) = sqrt(LANE(v, k));
    return v;
}

TEMPLATE double lane_sum(vec v)
{
    double lanes[EK_WIDTH];
    UNROLL for (int k = 0; k < EK_WIDTH; k++) lanes[k] = LANE(v, k);
    UNROLL for (int half = EK_WIDTH / 2; half > 0; half /= 2)
    {
        UNROLL for (int k = 0; k < half; k++) lanes[k] += lanes[k + half];
    }
    return lanes[0];
}

/* The lanes of one half of a and of b, in turn. Compilers make one shuffle of it. */
TEMPLATE vec interleave(vec a, vec b, int half)
{
#define PAIR(k) LANE(a, half *EK_WIDTH / 2 + (k)), LANE(b, half *EK_WIDTH / 2 + (k))
#if EK_WIDTH == 8
    return (vec){PAIR(0), PAIR(1), PAIR(2), PAIR(3)};
#elif EK_WIDTH == 4
    return (vec){PAIR(0), PAIR(1)};
#elif EK_WIDTH == 2
    return (vec){PAIR(0)};
#else
    return half ? b : a;
#endif
#undef PAIR
}

/* Copies a square of EK_WIDTH rows across its diagonal. Interleaving the first half of the rows
 * with the second, log2(EK_WIDTH) times over, does that in registers. */
TEMPLATE void transpose(const double *from, double *to, ek_index stride)
{
    vec rows[2][EK_WIDTH];
    int now = 0;
    UNROLL for (int i = 0; i < EK_WIDTH; i++) rows[0][i] = load(from + i * stride);
    UNROLL for (int round = 1; round < EK_WIDTH; round *= 2, now = !now)
    {
        UNROLL for (int i = 0; i < EK_WIDTH / 2; i++)
        {
            rows[!now][2 * i] = interleave(rows[now][i], rows[now][i + EK_WIDTH / 2], 0);
            rows[!now][2 * i + 1] = interleave(rows[now][i], rows[now][i + EK_WIDTH / 2], 1);
        }
    }
    UNROLL for (int i = 0; i < EK_WIDTH; i++) store(to + i * stride, rows[now][i]);
}

/* Ones in the lanes of [at, at + EK_WIDTH) that lie below count, and zeros in the others. */
TEMPLATE vec lanes_below(ek_index count, ek_index at)
{
    static const double step[2 * EK_LANES] = {1, 1, 1, 1, 1, 1, 1, 1};
    return load(step + EK_LANES - ek_max(0, ek_min(EK_LANES, count - at)));
}

#endif
