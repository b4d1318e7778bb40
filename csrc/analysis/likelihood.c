#include "analysis/likelihood.h"

#include <math.h>

#include "base.h"

#define TINY 1e-300
#define HALF_LOG_TWO_PI 0.91893853320467274
/* Counts are Poisson to rounding at this scale, which spares them a formula of their own. */
#define POISSON 1e-4

enum { MOST_TERMS = 100000 };

double ek_turn(int kind)
{
    return kind == EK_RADIANS ? 6.283185307179586 : 360 * (kind == EK_DEGREES);
}

/* What Stirling's formula leaves of log gamma(x). lgamma is not safe for threads, and its
 * differences at large arguments would be lost to rounding. */
static double stirling_error(double x)
{
    double z = x, product = 1;
    for (; z < 15; z++)
        product *= z;
    const double w = 1 / (z * z);
    const double series = (1. / 12 - w * (1. / 360 - w * (1. / 1260 - w / 1680))) / z;
    return z == x ? series
                  : series + (z - 0.5) * log(z) - (x - 0.5) * log(x) - z + x - log(product);
}

ek_measurement ek_measured(int kind, double value, double low, double high, double scale)
{
    const int side = (value >= high) - (value <= low);
    const double y = side < 0 ? low : side > 0 ? high : value;
    ek_measurement seen = {kind, side, y, fmax(scale, TINY), 0, 0};
    if (kind == EK_COUNTS) {
        const double r = seen.size = pow(fmax(scale, POISSON), -2);
        seen.constant = (r + y - 0.5) * log1p(y / r) + stirling_error(r + y) - stirling_error(r) -
                        (y + 0.5) * log1p(y) + 1 - HALF_LOG_TWO_PI - stirling_error(y + 1);
    } else if (kind == EK_STUDENT) { /* with four degrees of freedom */
        seen.constant = log(0.375 / seen.scale);
    } else {
        seen.constant = -HALF_LOG_TWO_PI - log(seen.scale * (kind == EK_LOGNORMAL ? y : 1));
    }
    return seen;
}

static double standardised(const ek_measurement *seen, double quantity)
{
    const double turn = ek_turn(seen->kind), miss = seen->value - quantity;
    if (seen->kind == EK_LOGNORMAL)
        return (log(fmax(seen->value, TINY)) - log(quantity < TINY ? TINY : quantity)) /
               seen->scale;
    return (turn ? remainder(miss, turn) : miss) / seen->scale;
}

static double log_density(const ek_measurement *seen, double quantity)
{
    if (seen->kind == EK_COUNTS) {
        const double mean = quantity < TINY ? TINY : quantity, y = seen->value;
        return seen->constant + y * log(mean) - (seen->size + y) * log1p(mean / seen->size);
    }
    const double z = standardised(seen, quantity);
    return seen->constant - (seen->kind == EK_STUDENT ? 2.5 * log1p(z * z / 4) : z * z / 2);
}

/* The continued fraction of the incomplete beta function (DLMF 8.17.22), by Lentz's method. */
static double beta_fraction(double a, double b, double x)
{
    double c = 1, d = 0, value = 1;
    for (int k = 1; k < MOST_TERMS; k++) {
        const int m = k / 2;
        const double term =
            x * (k % 2 ? -(a + m) * (a + b + m) : m * (b - m)) / (a + k - 1) / (a + k);
        d = 1 / (1 + term * d + TINY);
        c = 1 + term / c + TINY;
        value *= c * d;
        if (!(fabs(c * d - 1) > 1e-12))
            break;
    }
    return 1 / value;
}

static double log_tail_of_counts(const ek_measurement *seen, double quantity, int side)
{
    const double y = seen->value, r = seen->size, mean = quantity < TINY ? TINY : quantity;
    const double q = mean / (r + mean), own = log_density(seen, quantity);
    /* The fraction converges for the smaller tail, and the two tails share the value itself. */
    const int smaller = y > 0 && q < (y + 1) / (y + r + 2) ? 1 : -1;
    const double ratio = y <= 0        ? 1
                         : smaller > 0 ? beta_fraction(y, r, q)
                                       : q * (r + y) / r * beta_fraction(r, y + 1, r / (r + mean));
    return side == smaller ? own + log(ratio) : log1p(exp(own) * (1 - ratio));
}

double ek_log_tail(const ek_measurement *seen, double quantity, int side)
{
    if (seen->kind == EK_COUNTS)
        return log_tail_of_counts(seen, quantity, side);
    const double z = -side * standardised(seen, quantity);
    if (seen->kind == EK_STUDENT) {
        const double root = hypot(2, z), u = z < 0 ? 4 / root / (root - z) : 1 + z / root;
        return log(u * u * (3 - u) / 4 + TINY);
    }
    const double w = 1 / (z * z);
    if (z < -35) /* where erfc underflows */
        return log1p(w * (w * (3 - 15 * w) - 1)) - z * z / 2 - log(-z) - HALF_LOG_TWO_PI;
    return z < 0 ? log(erfc(-z * sqrt(0.5)) / 2) : log1p(-erfc(z * sqrt(0.5)) / 2);
}

double ek_log_likelihood(const ek_measurement *seen, double quantity)
{
    return seen->side ? ek_log_tail(seen, quantity, seen->side) : log_density(seen, quantity);
}

double ek_error_std(const ek_measurement *seen, double quantity)
{
    const double level = fmax(quantity, 1e-12);
    if (seen->kind == EK_COUNTS)
        return hypot(sqrt(level), seen->scale * level);
    return seen->scale * (seen->kind == EK_LOGNORMAL ? level
                          : seen->kind == EK_STUDENT ? sqrt(1.4)
                                                     : 1);
}
