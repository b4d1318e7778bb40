#include "adaptation/scales.h"

#include <math.h>

/* Second differences cancel a smooth signal, and leave six times the noise's variance. */
static double guess_noise(const ek_field_record *record, double variance)
{
    const ek_index n = record->variables;
    const double *x = record->values;
    double squares = 0, count = 0;
    for (ek_index i = 2 * n; i < record->times * n; i++) {
        const double bend = (x[i] - x[i - n]) - (x[i - n] - x[i - 2 * n]);
        if (!isnan(bend)) {
            squares += bend * bend;
            count++;
        }
    }
    const double guess = count ? squares / count / 6 : variance / 10;
    return sqrt(ek_clip(guess, 1e-12 * variance, variance / 2));
}

/* The change over the shortest lag at which it stands out from the noise, per unit time. */
static double measure_speed(const ek_field_record *record, double noise)
{
    const ek_index n = record->variables;
    double speed = NAN;
    for (ek_index lag = 1; lag < record->times; lag *= 2) {
        double changes = 0, spans = 0, count = 0;
        for (ek_index k = lag; k < record->times; k++) {
            /* Across an outage the change has long since stopped growing with the span. */
            const double span = record->time[k] - record->time[k - lag];
            if (!(span > 0 && span <= (double)lag * record->longest_gap))
                continue;
            for (ek_index i = k * n; i < (k + 1) * n; i++) {
                const double change = record->values[i] - record->values[i - lag * n];
                if (!isnan(change)) {
                    changes += change * change;
                    spans += span * span;
                    count++;
                }
            }
        }
        if (!count)
            continue;
        const double signal = changes / count - 2 * noise * noise;
        speed = sqrt(fmax(signal, noise * noise / 2) / (spans / count));
        if (signal > 2 * noise * noise)
            break;
    }
    return speed;
}

ek_scales ek_measure_scales(const ek_field_record *record, double noise)
{
    const double *x = record->values, *end = x + record->times * record->variables;
    while (x < end && isnan(*x))
        x++;
    if (x == end)
        return (ek_scales){NAN, NAN, NAN, NAN};
    /* About the first value, so that constant data have a variance of exactly zero. */
    const double origin = *x;
    double total = 0, squares = 0, count = 0;
    for (; x < end; x++)
        if (!isnan(*x)) {
            total += *x - origin;
            squares += (*x - origin) * (*x - origin);
            count++;
        }
    const double offset = total / count, variance = fmax(0, squares / count - offset * offset);
    if (isnan(noise))
        noise = guess_noise(record, variance);
    /* Noise may hide the signal so far, but the signal cannot be assumed to be much smaller. */
    const double spread = sqrt(fmax(variance - noise * noise, noise * noise));
    if (!(spread > 0))
        return (ek_scales){origin + offset, NAN, NAN, NAN};
    return (ek_scales){origin + offset, spread, measure_speed(record, noise), noise};
}
