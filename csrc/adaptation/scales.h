/* The size and pace of a field, from which default priors take their units. */
#ifndef EK_SCALES_H
#define EK_SCALES_H

#include "base.h"

typedef struct {
    ek_index times, variables;
    const double *time;
    const double *values; /* row-major (times, variables), NaN where missing */
    double longest_gap;   /* between two times, short of an outage */
} ek_field_record;

typedef struct {
    double centre, spread, speed, noise;
} ek_scales;

/* noise is the observation error, or NaN if it is unknown. What the values cannot tell is NaN. */
ek_scales ek_measure_scales(const ek_field_record *record, double noise);

#endif
