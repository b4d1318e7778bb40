/* Chooses the steps and the method.
 * docs/equations.md says what the tolerances were tuned on. */
#include <float.h>
#include <math.h>

#include "models/control.h"

/* The error allowed in a step: as a share of the spread, or else of a variable's size. The
 * implicit method's estimate is of a lower order, and so more pessimistic. */
static const double OF_SPREAD = 0.01, EXPLICIT_OF_SIZE = 1e-9, IMPLICIT_OF_SIZE = 2e-6;
/* With a spread, however small, this share of the change in a step is allowed as well. */
static const double OF_CHANGE = 1e-6;
/* A model's usual step suits while its error is below this share of the change in a step. */
static const double USUAL_OF_CHANGE = 0.02;

static double spread_in(const ek_solver *s, const double *rows, ek_index variable)
{
    const ek_index members = s->problem->members, width = s->job.width;
    double count = 0, sum = 0, squares = 0, base = 0;
    for (ek_index first = 0; first < members; first += width) {
        const double *row = rows + first * s->problem->system->variables + variable * width;
        for (ek_index m = first; m < ek_min(members, first + width); m++)
            if (!s->lost[m]) {
                base = count++ ? base : row[m - first];
                sum += row[m - first] - base;
                squares += (row[m - first] - base) * (row[m - first] - base);
            }
    }
    return sqrt(fmax(0, squares - sum * sum / count) / count);
}

/* Over several steps the members may draw together, or start to differ for the first time. */
static void follow_spread(ek_solver *s)
{
    for (ek_index i = 0; i < s->problem->system->variables; i++) {
        if (s->report->steps == 1)
            s->first_spread[i] = spread_in(s, s->job.next, i); /* the state before that step */
        const double given = s->problem->spread[i], now = spread_in(s, s->job.x, i);
        s->allowed[i] = given > 0 ? given * fmax(1e-3, fmin(1, now / s->first_spread[i])) : now;
    }
}

/* After a step, changes the method if the other has looked cheaper for some time. reach is the
 * step times the fastest rate, which an explicit method cannot take much beyond 3. */
static void choose_method(ek_solver *s, double reach, double left)
{
    const double n = (double)s->problem->system->variables;
    const double cost = 2 + n / 2 + n * n / 400; /* of an implicit step, in explicit ones */
    const double limited = s->problem->spread ? 1.5 : 0.5;
    if (s->method == EK_IMPLICIT)
        s->votes = reach < limited * cost ? s->votes + 1 : 0;
    else
        s->votes = reach > limited ? s->votes + 1 : s->votes / 2;
    if (s->votes < s->patience)
        return;
    if (s->method == EK_IMPLICIT) {
        s->method = EK_EXPLICIT, s->votes = 0, s->patience *= 2;
        s->h = fmin(s->h, 3 * s->job.h / reach);
    } else if (s->may_be_implicit && left > 8 * cost * s->job.h) {
        s->method = EK_IMPLICIT, s->votes = 0;
        s->h *= cost;
    }
}

void ek_start_control(ek_solver *s)
{
    const ek_problem *p = s->problem;
    for (ek_index m = 0; m < p->members; m++)
        s->lost[m] = s->strikes[m] = 0;
    s->h = p->end - p->start;
    s->method = EK_EXPLICIT;
    if (p->usual_step && !s->job.timed) {
        s->method = EK_CLASSICAL;
        s->h /= ek_count_steps(p->start, p->end, p->usual_step);
    }
    if (p->stiff_step && s->may_be_implicit)
        s->method = EK_IMPLICIT, s->h = 3 * p->stiff_step;
    s->patience = 4, s->last_error = 1, s->reviewed = p->start;
    s->job.allowed = p->spread;
}

/* The user's code may not survive the wild states of a first try that is far too long. */
static ek_outcome shorten_first_try(ek_solver *s)
{
    if (ek_act(s, EK_SLOPE))
        return EK_STOPPED;
    s->job.knows_slope = 1;
    double size = 0, speed = 0;
    for (ek_index i = 0; i < s->problem->system->variables; i++)
        for (ek_index m = 0; m < s->problem->members; m++) {
            size = fmax(size, fabs(s->job.x[ek_element(s, i, m)]));
            speed = fmax(speed, fabs(s->job.slope[ek_element(s, i, m)]));
        }
    if (speed * s->h > 2 * size)
        s->h = fmax(2 * size / speed, 1e-3 * s->h);
    return EK_SOLVED;
}

static void accept(ek_solver *s)
{
    ek_step *job = &s->job;
    double *x = job->x, *slope = job->slope;
    job->x = job->next, job->next = x;
    job->slope = job->next_slope, job->next_slope = slope;
    job->knows_slope = s->method != EK_IMPLICIT;
    job->elapsed += job->h;
    s->longest = fmax(s->longest, job->h);
    s->report->steps++;
    s->report->stiff_steps += s->method == EK_IMPLICIT;
}

static void set_tolerances(ek_solver *s)
{
    ek_step *job = &s->job;
    const ek_problem *p = s->problem;
    /* Once the implicit method has been used, more accuracy than its own is wasted. */
    job->of_size = s->method == EK_IMPLICIT ? IMPLICIT_OF_SIZE
                   : s->report->stiff_steps ? IMPLICIT_OF_SIZE / 10
                                            : EXPLICIT_OF_SIZE;
    /* The errors of the steps add up. */
    job->share = OF_SPREAD * fmax(0.1, sqrt(job->h / (p->end - p->start)));
    job->of_change = p->spread ? OF_CHANGE : 0;
    /* No change is known better than the time over which it happens. */
    if (job->timed)
        job->of_change += 8 * DBL_EPSILON * fabs(job->origin + job->elapsed) / job->h;
}

int ek_one_step_suffices(ek_solver *s)
{
    const ek_problem *p = s->problem;
    if (!p->spread || s->h < p->end - p->start)
        return 0;
    s->job.h = s->h, s->job.in_one_pass = 1;
    set_tolerances(s);
    s->stopped = ek_act(s, s->method);
    s->job.in_one_pass = 0;
    const double limit = s->method == EK_CLASSICAL ? USUAL_OF_CHANGE * USUAL_OF_CHANGE : 1;
    int suffices = !s->stopped;
    for (ek_index m = 0; m < p->members; m++)
        suffices &= s->job.error[m] <= limit;
    s->report->steps = suffices;
    return suffices;
}

ek_outcome ek_controlled_steps(ek_solver *s, double start, double end)
{
    const ek_problem *p = s->problem;
    const double span = end - start;
    ek_step *job = &s->job;
    if (p->host.term && start == p->start && shorten_first_try(s))
        return EK_STOPPED;
    for (int failed = 0;;) {
        const double left = span - job->elapsed;
        const double shortest = 16 * DBL_EPSILON * job->elapsed + 1e-30 * span;
        if (p->longest && s->h > p->longest)
            s->h = p->longest;
        const double pieces = ceil(left / fmax(s->h, shortest) - 1e-3);
        const int last = pieces <= 1;
        job->h = last ? left : left / pieces;
        set_tolerances(s);
        if (ek_act(s, s->method))
            return EK_STOPPED;
        job->knows_slope = 1;
        const ek_index worst = ek_limiting_member(s);
        if (worst < 0)
            return EK_SOLVED;
        double error = sqrt(job->error[worst]);
        if (s->method == EK_CLASSICAL) {
            error /= USUAL_OF_CHANGE;
            const int needless = error < 1e-4 && !s->report->steps && pieces > 8;
            if (error > 1 || needless) {
                s->method = EK_EXPLICIT;
                s->h = needless ? left : s->h;
                continue;
            }
        }
        const double order = s->method == EK_IMPLICIT ? 4 : 5;
        if (error > 1 && s->h > shortest) {
            s->h = job->h * (error > 1e12 ? 0.03 : fmax(0.1, 0.9 * pow(error, -1 / order)));
            failed = 1;
        } else {
            if (error > 1)
                ek_count_strikes(s);
            accept(s);
            if (last && end == p->end)
                return EK_SOLVED;
            s->report->time = start + job->elapsed;
            if (s->method != EK_CLASSICAL) {
                /* Remembering the last error steadies a step that stability limits. */
                error = fmax(error, 1e-8);
                const double growth = 0.9 * pow(error, -0.85 / order) * pow(s->last_error, 0.04);
                const double next = job->h * fmax(0.2, fmin(failed ? 1 : 10, growth));
                s->h = last && growth > 1 ? fmax(s->h, next) : next;
                s->last_error = fmin(1, fmax(error, 1e-4)), failed = 0;
                choose_method(s, job->h * sqrt(job->stiffness[worst]), p->end - s->report->time);
            }
            if (p->spread && (s->report->steps < 4 || s->report->steps % 4 == 0)) {
                follow_spread(s);
                job->allowed = s->allowed;
            }
            if (last)
                return EK_SOLVED;
        }
        if (ek_review_progress(s, worst))
            return EK_STALLED;
    }
}
