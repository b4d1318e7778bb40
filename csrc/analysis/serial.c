/* The serial square-root filter. The rank-one updates are gathered in ensemble space, so their
 * cost does not depend on the size of the state. */
#include <math.h>
#include <string.h>

#include "analysis/weights.h"

ek_status ek_serial_weights(const ek_context *context, const ek_observed *observed,
                            ek_weights *weights, double *workspace)
{
    const ek_kernels *kernels = context->kernels;
    const ek_index n = observed->members, width = ek_padded(n);
    ek_arena arena = ek_arena_on(workspace);
    double *current = ek_take(&arena, width), *gain = ek_take(&arena, width);
    double *transform = weights->transform;
    const ek_rows rows = ek_dense_rows(n, width, transform);

    memset(transform, 0, (size_t)(n * width) * sizeof(double));
    memset(weights->shift, 0, (size_t)width * sizeof(double));
    for (ek_index i = 0; i < n; i++)
        transform[i * width + i] = 1;
    weights->misfit = weights->log_determinant = 0;

    for (ek_index j = 0; j < observed->count; j++) {
        const double *prior = observed->anomalies + j * width;
        kernels->combine(&rows, prior, 0, NULL, current);
        kernels->dots(&rows, current, gain);
        double variance = 1 + ek_dot(kernels, width, current, current);
        double innovation =
            observed->innovations[j] - ek_dot(kernels, width, prior, weights->shift);
        double pull = innovation / variance;
        for (ek_index i = 0; i < n; i++)
            weights->shift[i] += pull * gain[i];
        ek_product shrink = ek_cross_product(n, 1, n, gain, current, transform);
        shrink.alpha = -1 / (variance + sqrt(variance));
        shrink.beta = 1;
        shrink.base = transform;
        kernels->product(&shrink);
        weights->misfit += innovation * pull;
        weights->log_determinant += log(variance);
    }
    return isfinite(weights->misfit + weights->log_determinant) ? EK_OK : EK_NOT_FINITE;
}
