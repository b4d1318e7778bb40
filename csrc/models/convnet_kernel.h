/* A convolution on a ring, an activation and a 1 x 1 convolution, beside a linear shortcut.
 *
 * The parameters are the shortcut's bias and taps, then for each channel its bias, its taps and
 * its output weight. It needs 2 stencil + 1 values of scratch. */
#include "simd/vector.h"

TEMPLATE vec convolve(ek_index taps, const vec *window, const vec *p)
{
    vec sum = p[0];
    for (ek_index k = 0; k < taps; k++)
        sum += p[1 + k] * window[k];
    return sum;
}

static void convnet(ek_index n, ek_index stencil, ek_index channels, const vec *restrict x,
                    const vec *restrict p, vec *restrict dxdt, vec *restrict window)
{
    const ek_index taps = 2 * stencil + 1;
    for (ek_index i = 0; i < n; i++) {
        for (ek_index k = 0; k < taps; k++) {
            ek_index at = i + k - stencil;
            window[k] = x[at < 0 ? at + n : at >= n ? at - n : at];
        }
        vec sum = dxdt[i] + convolve(taps, window, p);
        const vec *channel = p + taps + 1;
        for (ek_index c = 0; c < channels; c++, channel += taps + 2) {
            /* A smooth rectifier, sqrt(1 + z^2) + z, less the linear part that the shortcut
             * already has. It needs no exponential. */
            vec z = convolve(taps, window, channel);
            sum += channel[taps + 1] * (lane_sqrt(z * z + 1) - 1);
        }
        dxdt[i] = sum;
    }
}
