#include "linalg/poles.h"

#include <math.h>

#define PI 3.14159265358979324
/* The relative error is 4 exp(-2 pi^2 nodes / log(16 condition)). This rate makes it 4e-13. */
#define LOG_RANGE_PER_NODE (2 * PI * PI / 30)

/* Jacobi's sc(u) for the modulus that is complementary to k, by Landen's transformation. */
static double jacobi_sc(double u, double k)
{
    const double root = k / (1 + sqrt(1 - k * k)), next = root * root;
    if (k * exp(u) < 1e-9)
        return sinh(u);
    const double inner = jacobi_sc(u / (1 + next), next);
    return (1 + next) * inner / (1 - next * inner * inner);
}

/* The complete elliptic integral for the same modulus, by the arithmetic-geometric mean. */
static double quarter_period(double k)
{
    double arithmetic = 1, geometric = k;
    while (arithmetic - geometric > 1e-9 * arithmetic) {
        const double product = arithmetic * geometric;
        arithmetic = (arithmetic + geometric) / 2;
        geometric = sqrt(product);
    }
    return PI / (arithmetic + geometric);
}

/* A^-1/2 is 2 / pi times the integral of (t^2 + A)^-1 over t > 0. This is the midpoint rule in u,
 * where t = sc(u). */
void ek_poles_on(double upper, ek_poles *poles)
{
    const ek_index count = ek_padded(2 + (ek_index)(log(16 * (1 + upper)) / LOG_RANGE_PER_NODE));
    if (count == poles->count)
        return;
    const ek_index nodes = count - 1;
    const double k = 4 * exp(-LOG_RANGE_PER_NODE * (double)nodes / 2);
    const double step = quarter_period(k) / (double)nodes;
    *poles = (ek_poles){.count = count, .shift = {1}};
    for (ek_index j = 1; j <= nodes; j++) {
        /* The nodes pair up about the middle, and the lower of each pair is the accurate one. */
        const ek_index lower = ek_min(j, count - j);
        const double sc = jacobi_sc(((double)lower - 0.5) * step, k);
        const double t = lower == j ? sc : 1 / (k * sc), shift = 1 + t * t;
        poles->shift[j] = shift;
        poles->weight[j] = 2 / PI * step * sqrt(shift * (1 + k * t * k * t));
    }
}
