/* Adaptive inflation for global parameters.
 *
 * Sampling error gives parameters chance correlations with the observations. Each analysis then
 * shrinks their spread as if it had learned something, and in fact adds error. A placebo, a
 * parameter with no effect on the model, measures that false information, and twice as much is
 * given back: once for the spread that was wrongly taken, and once for the error that was added.
 *
 * The same false information would move the mean of a combination that the data do not determine
 * ever further. So the prior takes the place of what is given back (Kulhavy and Zarrop 1993), and
 * draws the mean towards its own, in proportion to the variance that is left.
 *
 * Everything is done in coordinates where the prior is the identity, so the outcome does not
 * depend on how the parameters are scaled or mixed. docs/methods.md has the whole scheme. */
#ifndef EK_FORGETTING_H
#define EK_FORGETTING_H

#include "analysis/ensemble.h"

typedef struct {
    double cycles, reviewed;
    double carried; /* the inflation shared with the state since the last review */
    /* Running means of the share of variance that a cycle takes: from the placebo, and from all. */
    double false_rate, total_rate;
    double share;
    double debt; /* log-variance to add now, or if negative, credit against later additions */
} ek_forgetting_totals;

typedef struct {
    ek_index count, rank;
    const int32_t *rows;
    int has_placebo;        /* as the ensemble's last row */
    const double *to_prior; /* (rank, count) in lanes: to where the prior is the identity */
    double *whitener;       /* (rank, rank) in lanes: on to where the last review's covariance is */
    const double *origin;   /* the prior's mean */
    double *last_mean;
    double *sensitivity; /* of the mean to the logarithm of the covariance: a sum of recent steps */
    ek_forgetting_totals *totals;
} ek_forgetting;

/* Call after each analysis, with the inflation that the parameters had. */
int ek_forgetting_is_due(const ek_forgetting *scheme, double factor);

size_t ek_forgetting_workspace(const ek_forgetting *scheme, ek_index members);

/* Renews the placebo, and fills the (members, members) matrix to multiply the anomalies by. It is
 * for the state too, whose dependence on the parameters must stay as it is. excuse, from 0
 * to 1, is how far steps that keep to one direction are put down to an error in the model.
 * given_back is the multiple of the false information to restore, which is usually 2. */
ek_status ek_forgetting_review(const ek_context *context, const ek_forgetting *scheme,
                               const ek_ensemble *ensemble, double excuse, double given_back,
                               double *matrix, double *workspace);

#endif
