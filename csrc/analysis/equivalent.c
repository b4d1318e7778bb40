#include "analysis/equivalent.h"

#include <math.h>

#include "analysis/bounds.h"
#include "analysis/likelihood.h"

/* An observation that moves the mean and removes no variance has no normal equivalent. It is given
 * this share to remove, which the change of shape then puts back. */
#define LEAST_REMOVED 0.02
/* A run of nodes reaches this many standard deviations each way. */
#define REACH 6.0

enum { FEWEST = 7, FEW = 19, RUN = 37, MOST_NODES = 4 * RUN };

typedef struct {
    const ek_scalar *problem;
    ek_measurement seen;
    int count;
    double node[MOST_NODES], physical[MOST_NODES], prior[MOST_NODES], weight[MOST_NODES];
    double log_evidence;
} quadrature;

typedef struct {
    double mean, variance;
} moments;

static double physical(const ek_scalar *p, double x)
{
    if (isfinite(p->floor))
        ek_to_physical(p->floor, p->ceiling, 1, &x);
    return x;
}

static double latent(const ek_scalar *p, double x)
{
    ek_to_latent(p->floor, p->ceiling, 1, &x);
    return x;
}

static moments moments_of(int count, const double *weight, const double *x)
{
    moments found = {0, 0};
    for (int k = 0; k < count; k++)
        found.mean += weight[k] * x[k];
    for (int k = 0; k < count; k++)
        found.variance += weight[k] * (x[k] - found.mean) * (x[k] - found.mean);
    return found;
}

/* Merges evenly spaced nodes into those that are there, in order. */
static void add_nodes(quadrature *q, double centre, double width, int count)
{
    int old = q->count - 1;
    for (int k = count - 1; k >= 0; k--) {
        const double x = centre + width * REACH * (2. * k / (count - 1) - 1);
        for (; old >= 0 && q->node[old] > x; old--)
            q->node[old + k + 1] = q->node[old];
        q->node[old + k + 1] = x;
    }
    q->count += count;
}

/* The trapezoidal rule. Returns the posterior's moments. */
static moments weigh(quadrature *q)
{
    const ek_scalar *p = q->problem;
    double peak = -INFINITY, mass = 0, total = 0;
    for (int k = 0; k < q->count; k++) {
        const double z = (q->node[k] - p->mean) / p->std;
        q->physical[k] = physical(p, q->node[k]);
        q->prior[k] = -z * z / 2;
        q->weight[k] = q->prior[k] + ek_log_likelihood(&q->seen, q->physical[k]);
        peak = fmax(peak, q->weight[k]);
    }
    for (int k = 0; k < q->count; k++) {
        const double gap = q->node[ek_min(k + 1, q->count - 1)] - q->node[ek_max(k - 1, 0)];
        mass += q->prior[k] = (gap / p->std + 1e-280) * exp(q->prior[k]);
        total += q->weight[k] = (gap / p->std + 1e-280) * exp(q->weight[k] - peak);
    }
    for (int k = 0; k < q->count; k++) {
        q->prior[k] /= mass;
        q->weight[k] /= total;
    }
    q->log_evidence = peak + log(total / mass);
    return moments_of(q->count, q->weight, q->node);
}

/* Roughly where the likelihood is, and how wide, in the latent variable. */
static double near_value(const quadrature *q, double *width)
{
    const ek_scalar *p = q->problem;
    double at = q->seen.kind == EK_COUNTS ? fmax(q->seen.value, 1) : q->seen.value;
    *width = ek_error_std(&q->seen, at);
    if (!isfinite(p->floor))
        return at;
    const double margin = fmin(*width, p->ceiling - p->floor) / 4;
    at = ek_clip(at, p->floor + margin, p->ceiling - margin);
    const double centre = latent(p, at);
    *width = fmax(fabs(latent(p, at + 0.1 * margin) - centre) * *width / (0.1 * margin), 1e-300);
    return centre;
}

static moments integrate(const ek_scalar *p, int roughly, quadrature *q)
{
    /* On the nearest turn, an angle is like any other quantity. */
    const double turn = ek_turn((int)p->kind), near = physical(p, p->mean);
    const double value = turn ? near + remainder(p->value - near, turn) : p->value;
    q->problem = p;
    q->seen = ek_measured(turn ? EK_NORMAL : (int)p->kind, value, p->low, p->high, p->scale);
    q->count = 0;
    double width;
    const double centre = near_value(q, &width), variance = p->std * p->std;
    /* The rule converges geometrically on even nodes, so a few serve where the likelihood is
     * smooth across the prior and changes it little. That is usual in a filter. */
    const int positive = p->kind == EK_COUNTS || p->kind == EK_LOGNORMAL;
    if (width >= p->std && (!positive || physical(p, p->mean - 4 * p->std) > 0)) {
        roughly &= width >= 2 * p->std;
        add_nodes(q, p->mean, p->std * (roughly ? 4 / REACH : 1), roughly ? FEWEST : FEW);
        const moments found = weigh(q);
        if (fabs(found.mean - p->mean) < 1.5 * p->std && fabs(found.variance / variance - 1) < 0.6)
            return found;
        q->count = 0;
    }
    /* Else they cover the prior, the likelihood and the way between, and then the posterior. */
    width = fmin(width, p->std);
    add_nodes(q, p->mean, p->std, RUN);
    add_nodes(q, centre, width, RUN);
    add_nodes(q, (p->mean + centre) / 2, fabs(centre - p->mean) / 2 / REACH, RUN);
    const moments rough = weigh(q);
    add_nodes(q, rough.mean, fmax(sqrt(rough.variance), width / 2), RUN);
    return weigh(q);
}

double ek_log_evidence(const ek_scalar *problem)
{
    quadrature q;
    integrate(problem, 1, &q);
    return q.log_evidence;
}

/* Where the value lies in its forecast distribution, as a normal deviate. A count or a censored
 * value stands for a range of that distribution, and is put in its middle. */
static double score_of(const quadrature *q, double forecast)
{
    const int side = q->seen.side ? q->seen.side : q->seen.value < forecast ? -1 : 1;
    double tail = q->seen.side || q->seen.kind == EK_COUNTS ? -exp(q->log_evidence) / 2 : 0;
    for (int k = 0; k < q->count; k++)
        tail += q->prior[k] * exp(ek_log_tail(&q->seen, q->physical[k], side));
    return -side * ek_normal_quantile(ek_clip(tail, 1e-300, 1 - 1e-16));
}

ek_posterior ek_scalar_posterior(const ek_scalar *p)
{
    quadrature q;
    const moments after = integrate(p, 0, &q), seen = moments_of(q.count, q.prior, q.physical);
    /* Against the prior on the same nodes, so that their error does not pass for information. */
    const moments before = moments_of(q.count, q.prior, q.node);
    const double ratio = fmax(after.variance / before.variance, 1e-24);
    const double shift = after.mean - p->mean - (before.mean - p->mean) * fmin(ratio, 1);
    const double kept = fmin(ratio, 1 - ek_clip(pow(shift / p->std, 2), 1e-8, LEAST_REMOVED));
    const double given = ek_clip(p->value, p->low, p->high);
    const int exact = q.seen.kind == EK_NORMAL && !q.seen.side && !isfinite(p->floor);
    return (ek_posterior){
        .value = exact ? q.seen.value : p->mean + shift / (1 - kept),
        .error = exact ? p->scale : p->std * sqrt(kept / (1 - kept)),
        .widening = sqrt(ratio / kept),
        .exact = exact,
        .log_evidence = q.log_evidence,
        .score =
            exact ? (q.seen.value - p->mean) / hypot(p->std, p->scale) : score_of(&q, seen.mean),
        .mean = after.mean,
        .std = sqrt(after.variance),
        .given = given,
        .size = ek_error_std(&q.seen, seen.mean),
        .centre = seen.mean + given - q.seen.value,
        .spread = sqrt(seen.variance),
    };
}

void ek_give_shape(const ek_scalar *problem, ek_index count, double *members)
{
    quadrature q;
    integrate(problem, 0, &q);
    double deviate[MOST_NODES], node[MOST_NODES], below = 0, mean = 0, squares = 0;
    int used = 0;
    for (int k = 0; k < q.count; below += q.weight[k++]) {
        const double share = below + q.weight[k] / 2;
        if (share > 1e-7 && share < 1 - 1e-7) {
            deviate[used] = ek_normal_quantile(share);
            node[used++] = q.node[k];
        }
    }
    if (used < 2 || !(node[used - 1] > node[0]))
        return;
    for (ek_index i = 0; i < count; i++) {
        int k = 1;
        while (k < used - 1 && deviate[k] < members[i])
            k++;
        const double along = (members[i] - deviate[k - 1]) / (deviate[k] - deviate[k - 1]);
        members[i] = node[k - 1] - node[0] + ek_clip(along, 0, 1) * (node[k] - node[k - 1]);
        mean += members[i] / (double)count;
    }
    for (ek_index i = 0; i < count; i++)
        squares += (members[i] - mean) * (members[i] - mean);
    for (ek_index i = 0; i < count; i++)
        members[i] = (members[i] - mean) / sqrt(squares / (double)(count - 1) + 1e-300);
}
