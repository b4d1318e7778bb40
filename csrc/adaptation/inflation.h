/* Inflation and model noise from a running account of each variable's analyses.
 *
 * It reads only the mean and spread before and after each analysis, so it serves every filter.
 * docs/methods.md describes the scheme. */
#ifndef EK_INFLATION_H
#define EK_INFLATION_H

#include "analysis/ensemble.h"

/* The arrays of by_row, each with one value per row of the ensemble. */
enum {
    EK_FACTOR,        /* this cycle's inflation */
    EK_FORECAST_MEAN, /* after inflation */
    EK_FORECAST_STD,
    EK_MEMORY,      /* the correlation of the forecast with the last analysis */
    EK_EXCESS,      /* the inflation that analyses have not yet taken back */
    EK_PEAK,        /* the largest spread so far, less that excess */
    EK_SENSITIVITY, /* of the mean to the logarithm of the covariance, over the spread */
    EK_ROW_ARRAYS
};

/* Adaptive inflation gives global parameters the state's mean factor, and local ones none. */
enum { EK_GLOBAL_PARAMETER = -1, EK_LOCAL_PARAMETER = -2 };

/* For the variables of one field. Running means are over the last few dozen analyses. */
typedef struct {
    double size; /* the number of rows */
    double cycles;
    double share;       /* of the spread that analyses remove, which inflation gives back */
    double noise;       /* estimated variance per unit time */
    double shrinkage;   /* running mean of log(forecast spread / analysis spread) */
    double removed;     /* running mean of the variance that an analysis removes */
    double information; /* running mean of the Fisher information behind the score */
    double memory;      /* running mean of the squared EK_MEMORY */
    double sum[5];      /* scratch */
} ek_field;

typedef struct {
    ek_index rows, fields;
    const int32_t *field; /* of each row, or the kind of parameter */
    const double *fixed;  /* the user's inflation of each row, or NULL for adaptive inflation */
    double *by_row;
    ek_field *by_field;
    double most_share; /* what sampling error can call for; a greater need is model noise */
    int estimates_noise;
    int local; /* a local analysis removes more variance than its increments account for */
} ek_inflation;

/* Inflates the ensemble. Fixed factors are multiplied by extra. */
void ek_inflation_apply(const ek_context *context, const ek_inflation *scheme,
                        const ek_ensemble *ensemble, double extra);

/* Notes the forecast that is about to be analysed, and the analysis that it came from. */
void ek_inflation_expect(const ek_context *context, const ek_inflation *scheme,
                         const ek_ensemble *earlier, const ek_ensemble *forecast);

/* surprise is the mean squared normalised innovation; only a local scheme reads it. */
void ek_inflation_learn(const ek_inflation *scheme, const ek_ensemble *analysis, double interval,
                        double surprise);

#endif
