/* The finite-size filter's dual cost, minimised without an eigendecomposition.
 *
 * The cost needs g^T (I + s G)^-1 g and the trace of (I + G)^-1, where G = Y^T Y and g = Y^T d.
 * Reducing [0 g^T; g G] to tridiagonal form turns both into short continued fractions. */
#include <math.h>

#include "analysis/weights.h"

enum { LAPACK_BLOCK = 32 };

typedef struct {
    ek_index n;
    double *diagonal, *beside; /* of G; beside[-1] is the length of g */
    double beta, e, c;
} dual_cost;

size_t ek_finite_size_workspace(ek_index members)
{
    return (size_t)(EK_LANES + (2 * members + 5 + LAPACK_BLOCK) * ek_padded(members + 1));
}

/* Eliminates shift I + G from the bottom up. Returns the top pivot, with its derivative by shift,
 * and the trace of the inverse as the derivative of the log-determinant. */
static double eliminate(const dual_cost *cost, double shift, double *slope, double *trace)
{
    double pivot = 1;
    *slope = *trace = 0;
    for (ek_index i = cost->n - 1; i >= 0; i--) {
        double link = i + 1 < cost->n ? cost->beside[i] : 0, ratio = link / pivot;
        *slope = 1 + ratio * ratio * *slope;
        /* G is positive semi-definite, so only rounding can take a pivot below shift. */
        pivot = shift + fmax(0, cost->diagonal[i] - link * ratio);
        *trace += *slope / pivot;
    }
    return pivot;
}

/* alpha^2 times the derivative of the cost by alpha. */
static double cost_slope(const dual_cost *cost, double alpha)
{
    double slope, trace, pivot = eliminate(cost, 1 / (alpha * cost->beta), &slope, &trace);
    double along = cost->beside[-1] / pivot;
    return cost->c * alpha - cost->e - along * along * slope / cost->beta / (double)(cost->n - 1);
}

/* The minimum nearest to the prior's mode. The slope's data term rises with alpha, so iterating
 * alpha = (e + data) / c climbs to it and cannot jump past. */
static double minimise(const dual_cost *cost)
{
    double alpha = cost->e / cost->c;
    for (int iteration = 0; iteration < 500; iteration++) {
        double rise = -cost_slope(cost, alpha) / cost->c;
        alpha += rise;
        if (!(rise > 1e-12 * alpha))
            break;
    }
    return alpha;
}

ek_status ek_finite_size(const ek_context *context, const ek_observed *observed, double beta,
                         double certainty, double *alpha, double *workspace)
{
    const ek_kernels *kernels = context->kernels;
    const ek_index n = observed->members, width = ek_padded(n), wider = ek_padded(n + 1);
    const double *y = observed->anomalies, members = (double)n;
    ek_arena arena = ek_arena_on(workspace);
    double *gram = ek_take(&arena, n * width), *bordered = ek_take(&arena, (n + 1) * wider);
    double *diagonal = ek_take(&arena, n + 1), *beside = ek_take(&arena, n + 1);
    double *reflectors = ek_take(&arena, n + 1), *lapack = ek_take(&arena, LAPACK_BLOCK * wider);

    ek_product product = ek_cross_product(n, observed->count, n, y, y, gram);
    kernels->product(&product);
    ek_row_times(kernels, observed->innovations, observed->count, width, y, reflectors);
    bordered[0] = 0;
    for (ek_index i = 0; i < n; i++) {
        bordered[1 + i] = reflectors[i];
        for (ek_index j = i; j < n; j++)
            bordered[(1 + i) * wider + 1 + j] = gram[i * width + j];
    }
    ek_blas_int order = (ek_blas_int)n + 1, stride = (ek_blas_int)wider, info;
    ek_blas_int size = LAPACK_BLOCK * stride;
    char triangle = 'L';
    context->lapack->dsytrd(&triangle, &order, bordered, &stride, diagonal, beside, reflectors,
                            lapack, &size, &info);
    if (info)
        return EK_LAPACK_FAILED;

    dual_cost cost = {
        n, diagonal + 1, beside + 1, beta, (members + 1) / members, members / (members - 1)};
    double slope, trace;
    eliminate(&cost, 1, &slope, &trace);
    /* Without information from the observations the prior's mode must be alpha = 1. */
    double correction = pow(cost.e / cost.c, trace / members / 2);
    cost.e *= certainty / correction;
    cost.c *= certainty * correction;
    *alpha = minimise(&cost);
    return isfinite(*alpha) ? EK_OK : EK_NOT_FINITE;
}
