#include "analysis/bounds.h"

#include <math.h>

/* Latent values are clipped here, so that no member rounds onto a bound or overflows. */
#define LARGEST_LOG 300.0
#define LARGEST_PROBIT 7.0
#define ROOT_HALF 0.70710678118654752
#define ROOT_TWO_PI 2.5066282746310002

static double normal_share(double z) { return erfc(-ROOT_HALF * z) / 2; }

/* Halley's method from Abramowitz and Stegun's 26.2.22, whose error of 3e-3 two steps take to
 * rounding. */
double ek_normal_quantile(double share)
{
    if (share > 0.5)
        return -ek_normal_quantile(1 - share);
    const double t = sqrt(-2 * log(share));
    double z = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t;
    for (int k = 0; k < 2; k++) {
        const double newton = (normal_share(z) - share) * ROOT_TWO_PI * exp(z * z / 2);
        z -= newton / (1 + z * newton / 2);
    }
    return z;
}

void ek_to_physical(double low, double high, ek_index count, double *values)
{
    for (double *x = values; x < values + count; x++) {
        if (isnan(*x))
            continue;
        if (isinf(high))
            *x = exp(ek_clip(*x, -LARGEST_LOG, LARGEST_LOG));
        else
            *x = low + (high - low) * normal_share(ek_clip(*x, -LARGEST_PROBIT, LARGEST_PROBIT));
    }
}

void ek_to_latent(double low, double high, ek_index count, double *values)
{
    double least = INFINITY, most = -INFINITY;
    for (double *x = values; x < values + count; x++) {
        if (!isfinite(*x)) {
            *x = NAN;
        } else if (*x <= low || *x >= high) {
            *x = *x <= low ? -INFINITY : INFINITY;
        } else {
            const double share = fmax(fmin(*x - low, high - *x) / (high - low), 1e-300);
            *x = isinf(high) ? log(*x) : copysign(ek_normal_quantile(share), 2 * *x - low - high);
            least = fmin(least, *x);
            most = fmax(most, *x);
        }
    }
    for (double *x = values; x < values + count; x++)
        if (isinf(*x))
            *x = *x < 0 ? least : most;
}
