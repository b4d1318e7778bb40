/* Finds the member that limits the step, and gives up those that would hold up the rest. */
#include <float.h>
#include <math.h>

#include "models/control.h"

/* How many times its own size, and what most others have moved, a runaway has gone. */
static const double FAR = 10;

enum {
    MOST_STRIKES = 8, /* steps in a row that a member may fail at the shortest length */
    REVIEW = 512,     /* tries between two looks at the progress */
    GRACE = 20000     /* tries before slow progress is taken for a stall */
};

static double *state_of(const ek_solver *s, ek_index variable, ek_index member)
{
    return s->job.x + ek_element(s, variable, member);
}

static void lose(ek_solver *s, ek_index member)
{
    for (ek_index i = 0; i < s->problem->system->variables; i++)
        *state_of(s, i, member) = s->job.next[ek_element(s, i, member)] = NAN;
    s->lost[member] = 1;
}

static int is_finite(const ek_solver *s, const double *rows, ek_index member)
{
    rows += ek_element(s, 0, member);
    double sum = 0;
    for (ek_index i = 0; i < s->problem->system->variables; i++)
        sum += 0 * rows[i * s->job.width];
    return sum == 0;
}

/* The member with the largest error, or -1. One whose tendency is not finite is lost. */
static ek_index worst_member(ek_solver *s)
{
    double *error = s->job.error, largest = -1;
    ek_index worst = -1;
    for (ek_index m = 0; m < s->problem->members; m++) {
        if (!(error[m] <= DBL_MAX) && !s->lost[m]) {
            error[m] = DBL_MAX;
            if (!is_finite(s, s->job.x, m) || !is_finite(s, s->job.slope, m))
                lose(s, m);
        }
        if (!s->lost[m] && error[m] > largest)
            largest = error[m], worst = m;
    }
    return worst;
}

/* Whether most members have a value below this share of the member's own. */
static int stands_out(const ek_solver *s, const double *values, ek_index member, double share)
{
    ek_index balance = 0;
    for (ek_index m = 0; m < s->problem->members; m++)
        balance += s->lost[m] ? 0 : values[m] < share * values[member] ? 1 : -1;
    return balance > 0;
}

/* Whether a member whose step failed is on its way to infinity: it grows faster than any
 * exponential, and is far beyond where the others have gone, or very far beyond its start. */
static int runs_away(const ek_solver *s, ek_index member)
{
    const ek_problem *p = s->problem;
    const double elapsed = s->report->time - p->start;
    for (ek_index i = 0; i < p->system->variables && elapsed > 0; i++) {
        const double *start = p->state + i * ek_padded(p->members);
        const double gone = *state_of(s, i, member) - start[member];
        const double growth = fabs(gone) / (fabs(start[member]) + p->spread[i]);
        const double rate = s->job.slope[ek_element(s, i, member)] / gone;
        if (!(growth > FAR && growth < INFINITY && rate * elapsed > 3 * log(growth)))
            continue;
        if (growth > 1e6 && s->job.h < 1e-5 * s->longest)
            return 1;
        for (ek_index m = 0; m < p->members; m++)
            s->distance[m] = fabs(*state_of(s, i, m) - start[m]);
        if (stands_out(s, s->distance, member, 1 / FAR))
            return 1;
    }
    return 0;
}

static void give_up(ek_solver *s, ek_index member)
{
    lose(s, member);
    s->report->given_up++;
}

ek_index ek_limiting_member(ek_solver *s)
{
    ek_index worst = worst_member(s);
    while (s->problem->spread && worst >= 0 && s->job.error[worst] > 1 && runs_away(s, worst)) {
        give_up(s, worst);
        worst = worst_member(s);
    }
    return worst;
}

/* A jump in the tendency can only be crossed by a step that fails. A member that keeps failing has
 * met a singularity. */
void ek_count_strikes(ek_solver *s)
{
    for (ek_index m = 0; m < s->problem->members; m++) {
        s->strikes[m] = s->job.error[m] > 1 ? s->strikes[m] + 1 : 0;
        if (!s->lost[m] && (s->strikes[m] > MOST_STRIKES || s->job.error[m] == DBL_MAX))
            give_up(s, m);
    }
}

/* A variable may be nothing but the rounding errors of larger ones, and cannot then be followed to
 * a share of its own size. */
static void allow_for_rounding(ek_solver *s)
{
    const ek_index n = s->problem->system->variables, width = s->job.width;
    for (ek_index m = 0; m < s->problem->members; m++) {
        double *peak = s->job.peak + ek_element(s, 0, m), largest = 0;
        for (ek_index i = 0; i < n; i++)
            largest = fmax(largest, peak[i * width]);
        for (ek_index i = 0; i < n; i++)
            peak[i * width] = fmax(peak[i * width], 1e-3 * largest);
    }
}

ek_outcome ek_review_progress(ek_solver *s, ek_index worst)
{
    s->lead += worst == s->culprit ? 1 : -1;
    if (s->lead <= 0)
        s->culprit = worst, s->lead = 1;
    if (++s->tries % REVIEW)
        return EK_SOLVED;
    const double now = s->report->time, left = s->problem->end - now;
    const int crawls = left > 1e4 / REVIEW * (now - s->reviewed);
    const int alone = s->lead > REVIEW / 2 && stands_out(s, s->job.error, s->culprit, 1e-4);
    const int stalls = left > (double)EK_MOST_STEPS / REVIEW * (now - s->reviewed);
    s->stalled = stalls ? s->stalled + REVIEW : 0;
    s->reviewed = now, s->lead = 0;
    allow_for_rounding(s);
    if (alone && (s->problem->spread ? crawls : s->stalled > GRACE)) {
        give_up(s, s->culprit);
        s->stalled = 0;
    }
    const ek_index most = s->problem->most_steps ? s->problem->most_steps : 2 * EK_MOST_STEPS;
    return s->stalled > GRACE || s->tries > most ? EK_STALLED : EK_SOLVED;
}
