#include "adaptation/inflation.h"

#include <math.h>
#include <string.h>

/* Inflation that no analysis takes back stops at this multiple of a variable's own spread. */
#define MOST_GROWTH 3.0
#define RUNNING_MEAN 0.05
/* The steps along the score fall as FIRST_GAIN / cycles, down to LEAST_GAIN. A large field has a
 * precise score, and can follow it faster. */
#define FIRST_GAIN 3.0
#define LEAST_GAIN 0.006
#define LARGE_FIELD_GAIN 0.04
/* The size of the increments also depends on the observation error, which may be misstated. Their
 * correlation in time does not, so it counts for more. */
#define WEIGHT_OF_SIZE 0.3

enum { SCORE, INFORMATION, KEPT, REMOVED, MEMORY };

static double *array(const ek_inflation *scheme, int which)
{
    return scheme->by_row + which * scheme->rows;
}

static double larger(double a, double b) { return a > b ? a : b; }
static double smaller(double a, double b) { return a < b ? a : b; }

static int adapts(const ek_inflation *scheme) { return !scheme->fixed || scheme->estimates_noise; }

void ek_inflation_apply(const ek_context *context, const ek_inflation *scheme,
                        const ek_ensemble *ensemble, double extra)
{
    double *factor = array(scheme, EK_FACTOR), common = 1;
    const double *excess = array(scheme, EK_EXCESS), *peak = array(scheme, EK_PEAK);
    if (!scheme->fixed) {
        double total = 0, rows = 0;
        for (ek_field *f = scheme->by_field; f < scheme->by_field + scheme->fields; f++) {
            f->sum[0] = exp(f->share * f->shrinkage);
            total += f->size * f->share * f->shrinkage;
            rows += f->size;
        }
        common = exp(total / rows);
    }
    int any = 0;
    for (ek_index i = 0; i < scheme->rows; i++) {
        const int32_t field = scheme->field[i];
        if (!scheme->fixed && field < 0) {
            factor[i] = field == EK_GLOBAL_PARAMETER ? common : 1;
        } else {
            const double std = ensemble->std[i];
            double wanted =
                scheme->fixed ? extra * scheme->fixed[i] : scheme->by_field[field].sum[0];
            if (wanted > 1 && wanted * excess[i] > MOST_GROWTH &&
                wanted * std > MOST_GROWTH * peak[i])
                wanted = ek_clip(MOST_GROWTH * larger(peak[i] / std, 1 / excess[i]), 1, wanted);
            factor[i] = wanted;
        }
        any |= factor[i] != 1;
    }
    if (any)
        ek_inflate(context, ensemble, factor);
}

typedef struct {
    const ek_kernels *kernels;
    const ek_inflation *scheme;
    const ek_ensemble *earlier, *forecast;
} expectation;

static ek_status correlate(const void *argument, ek_index begin, ek_index end, int worker)
{
    (void)worker;
    const expectation *job = argument;
    const ek_ensemble *a = job->earlier, *b = job->forecast;
    const ek_index width = ek_padded(a->members);
    double *memory = array(job->scheme, EK_MEMORY);
    const ek_rows rows = ek_dense_rows(end - begin, width, a->values + begin * width);
    job->kernels->covariances(&rows, b->values + begin * width, a->members, a->mean + begin,
                              b->mean + begin, memory + begin);
    for (ek_index i = begin; i < end; i++)
        memory[i] /= a->std[i] * b->std[i] + 1e-300;
    return EK_OK;
}

void ek_inflation_expect(const ek_context *context, const ek_inflation *scheme,
                         const ek_ensemble *earlier, const ek_ensemble *forecast)
{
    const size_t bytes = (size_t)scheme->rows * sizeof(double);
    memcpy(array(scheme, EK_FORECAST_MEAN), forecast->mean, bytes);
    memcpy(array(scheme, EK_FORECAST_STD), forecast->std, bytes);
    expectation job = {context->kernels, scheme, earlier, forecast};
    if (adapts(scheme))
        ek_parallel(context, scheme->rows, EK_ROW_GRAIN, correlate, &job);
}

/* Moves a field's inflation along the score, or its noise once the inflation is at its limit. */
static void steer(const ek_inflation *scheme, ek_field *f, double interval)
{
    const double weight = larger(1 / ++f->cycles, RUNNING_MEAN);
    f->shrinkage += weight * (-log(f->sum[KEPT] / f->size + 1e-12) / 2 - f->shrinkage);
    f->removed += weight * (f->sum[REMOVED] / f->size - f->removed);
    f->information += weight * (f->sum[INFORMATION] / f->size - f->information);
    f->memory += weight * (f->sum[MEMORY] / f->size - f->memory);
    if (!(f->information > 1e-12))
        return;
    /* By how much the covariance seems too small, as a share of it. */
    const double shortfall = ek_clip(f->sum[SCORE] / f->size / f->information, -10, 10);
    const double least = ek_clip(LEAST_GAIN * f->size / 40, LEAST_GAIN, LARGE_FIELD_GAIN);
    const double step = larger(FIRST_GAIN / (f->cycles + 10), least) * shortfall;
    const double most = scheme->fixed ? 0 : scheme->estimates_noise ? scheme->most_share : 1;
    if (scheme->estimates_noise && interval > 0 && (f->noise > 0 || f->share >= most))
        f->noise = larger(0, f->noise + step * larger(f->removed / interval, f->noise));
    if (f->noise == 0)
        f->share = ek_clip(f->share + step, 0, most);
}

void ek_inflation_learn(const ek_inflation *scheme, const ek_ensemble *analysis, double interval,
                        double surprise)
{
    const double *factor = array(scheme, EK_FACTOR), *memory = array(scheme, EK_MEMORY);
    const double *mean = array(scheme, EK_FORECAST_MEAN), *std = array(scheme, EK_FORECAST_STD);
    double *restrict excess = array(scheme, EK_EXCESS), *restrict peak = array(scheme, EK_PEAK);
    double *sensitivity = array(scheme, EK_SENSITIVITY);
    for (ek_index i = 0; i < scheme->rows; i++) {
        const double owed = factor[i] * excess[i];
        peak[i] = larger(peak[i], std[i] / owed);
        /* For a row that no analysis informs, it would overflow in a long run. */
        excess[i] = ek_clip(larger(1, owed * analysis->std[i] / (std[i] + 1e-300)), 1, 1e100);
    }
    if (!adapts(scheme))
        return;

    for (ek_index f = 0; f < scheme->fields; f++)
        memset(scheme->by_field[f].sum, 0, sizeof scheme->by_field[f].sum);
    for (ek_index i = 0; i < scheme->rows && scheme->field[i] >= 0; i++) {
        double *sum = scheme->by_field[scheme->field[i]].sum;
        /* In units of the forecast spread, the increment should have the variance that the
         * analysis removed, and no correlation with the increments before it. */
        const double per_std = std[i] > 0 ? 1 / std[i] : 0;
        const double kept = std[i] > 0 ? smaller(1, analysis->std[i] * per_std) : 1;
        const double gain = 1 - kept * kept, increment = (analysis->mean[i] - mean[i]) * per_std;
        const double past = sensitivity[i] * memory[i];
        const double too_large =
            scheme->local ? gain * gain * (surprise - 1) : increment * increment - gain;
        sum[SCORE] += past * increment + WEIGHT_OF_SIZE * too_large / 2;
        sum[INFORMATION] += gain * (past * past + gain / 2);
        sum[KEPT] += kept * kept;
        sum[REMOVED] += gain * std[i] * std[i];
        sum[MEMORY] += memory[i] * memory[i];
        sensitivity[i] = kept * (past + increment);
    }
    for (ek_field *f = scheme->by_field; f < scheme->by_field + scheme->fields; f++)
        steer(scheme, f, interval);
}
