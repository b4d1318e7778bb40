/* The distribution of a measured value, given the quantity that it measures.
 * enkfml/data/likelihood.py says what the scale of each kind of error is. */
#ifndef EK_LIKELIHOOD_H
#define EK_LIKELIHOOD_H

/* In the order of enkfml/data/error_kinds.py. */
enum { EK_NORMAL, EK_LOGNORMAL, EK_COUNTS, EK_STUDENT, EK_RADIANS, EK_DEGREES };

typedef struct {
    int kind;
    int side; /* -1 at or under the low limit, 1 at or over the high one, and otherwise 0 */
    double value, scale;
    double size;     /* of the negative binomial distribution of counts */
    double constant; /* the part of the log-likelihood that the quantity does not change */
} ek_measurement;

ek_measurement ek_measured(int kind, double value, double low, double high, double scale);

/* A whole turn for an angle, and otherwise 0. */
double ek_turn(int kind);

/* For a censored value it is the logarithm of a probability. */
double ek_log_likelihood(const ek_measurement *seen, double quantity);

/* The log-probability of this value or less if side is -1, or of it or more if side is 1. */
double ek_log_tail(const ek_measurement *seen, double quantity, int side);

/* The error's size in the units of the value, as the Fisher information gives it. */
double ek_error_std(const ek_measurement *seen, double quantity);

#endif
