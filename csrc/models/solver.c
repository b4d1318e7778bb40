/* Lays out the solver, and walks from one sample of the inputs to the next. */
#include <float.h>
#include <math.h>
#include <string.h>

#include "models/control.h"

enum {
    WIDEST_BLOCK = 6,        /* vectors: enough to hide the cost of decoding an expression */
    WORK_PER_POLL = 1 << 22, /* members times variables times steps */
    LARGE = 1024,          /* variables, from which the memory for several steps is worth saving */
    MOST_IMPLICIT = 512,   /* variables, as the Jacobians are dense */
    MOST_ENTRIES = 1 << 23 /* of the Jacobians of one block */
};

double ek_count_steps(double start, double end, double step)
{
    if (end - start <= step * (1 + 1e-6))
        return 1;
    const double rounding = 4 * (nextafter(fabs(end), INFINITY) - fabs(end));
    return fmax(1, ceil((end - start - rounding) / step - 1e-6));
}

static int has_kind(const ek_system *system, ek_term_kind kind)
{
    int found = 0;
    for (ek_index k = 0; k < system->terms; k++)
        found |= system->term[k].kind == kind;
    return found;
}

/* Whether ek_integrate can do it, which needs less memory and takes fewer passes over it. */
static int is_plain(const ek_problem *p)
{
    return p->step > 0 && p->end > p->start && !p->tables && !p->host.term &&
           !has_kind(p->system, EK_EXPRESSION);
}

static void lay_out(ek_solver *s, ek_arena *arena)
{
    const ek_problem *p = s->problem;
    const ek_system *system = p->system;
    const ek_index n = system->variables, lanes = s->context->kernels->width;
    const ek_index vectors = (p->members + lanes - 1) / lanes;
    ek_step *job = &s->job;
    job->problem = p;
    job->timed = system->inputs || p->host.term || has_kind(system, EK_COMPILED);
    int all_expressions = 1;
    for (const ek_term *term = system->term; term < system->term + system->terms; term++) {
        job->parameter_rows += term->parameters;
        job->timed |= term->kind == EK_EXPRESSION && term->shape[1 + 5 * term->shape[0]];
        all_expressions &= term->kind == EK_EXPRESSION;
    }
    if (p->host.term || p->host.inputs) {
        s->blocks = 1, job->width = ek_padded(p->members);
    } else {
        s->blocks = all_expressions ? (vectors + WIDEST_BLOCK - 1) / WIDEST_BLOCK : vectors;
        job->width = (vectors + s->blocks - 1) / s->blocks * lanes;
    }
    const ek_index width = s->blocks * job->width, controlled = p->step == 0;
    s->may_be_implicit = controlled && n <= MOST_IMPLICIT && n * n * job->width <= MOST_ENTRIES;
    job->x = ek_take(arena, n * width);
    job->slope = ek_take(arena, n * width);
    job->next = ek_take(arena, n * width);
    job->next_slope = ek_take(arena, controlled * n * width);
    job->peak = ek_take(arena, controlled * n * width);
    job->parameters = ek_take(arena, job->parameter_rows * width);
    job->error = ek_take(arena, width);
    job->stiffness = ek_take(arena, width);
    job->pieces = s->pieces = ek_take(arena, 4 * p->tables);
    s->allowed = ek_take(arena, n);
    s->first_spread = ek_take(arena, n);
    s->lost = ek_take(arena, width);
    s->strikes = ek_take(arena, width);
    s->distance = ek_take(arena, width);
    const ek_index rows = EK_STAGE_ROWS * n + (s->may_be_implicit ? 2 * n * n : 0);
    s->scratch_each =
        ek_padded(rows * job->width + lanes * ek_evaluation_scratch(system, job->width / lanes));
    s->scratch = ek_take(arena, s->scratch_each * (s->blocks > 1 ? ek_workers(s->context) : 1));
}

size_t ek_solve_workspace(const ek_context *context, const ek_problem *problem)
{
    if (is_plain(problem))
        return ek_integrate_workspace(context, problem->system);
    ek_solver s = {.context = context, .problem = problem};
    ek_arena arena = ek_arena_on(NULL);
    lay_out(&s, &arena);
    return arena.used;
}

static ek_status act_on_blocks(const void *argument, ek_index begin, ek_index end, int worker)
{
    const ek_solver *s = argument;
    for (ek_index block = begin; block < end; block++)
        if (s->context->kernels->step(&s->job, block, worker,
                                      s->scratch + worker * s->scratch_each))
            return EK_BAD_ARGUMENT;
    return EK_OK;
}

static ek_outcome poll(const ek_problem *p, ek_index *work)
{
    if (*work < WORK_PER_POLL)
        return EK_SOLVED;
    *work = 0;
    return p->host.poll && p->host.poll(p->host.self) ? EK_STOPPED : EK_SOLVED;
}

ek_outcome ek_act(ek_solver *s, ek_action action)
{
    const ek_index n = s->problem->system->variables;
    const ek_index rows = n * (action == EK_FIXED ? s->job.steps : action == EK_IMPLICIT ? n : 1);
    s->job.action = action;
    if (ek_parallel(s->context, s->blocks, 1 + EK_ROW_GRAIN / (2 * rows), act_on_blocks, s))
        return EK_STOPPED;
    s->work += action > EK_STORE ? rows * s->blocks * s->job.width : 0;
    return poll(s->problem, &s->work);
}

/* Times that differ by no more than this are one time. */
static double slack(double time) { return 16 * DBL_EPSILON * fabs(time); }

/* How many of the table's times are below time. */
static ek_index count_below(const ek_table *table, double time)
{
    ek_index low = 0, high = table->count;
    while (low < high) {
        const ek_index middle = (low + high) / 2;
        if (table->times[middle] < time)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static double just_after(double time) { return time + slack(time) + DBL_MIN; }

/* Expands the inputs about start, and returns the time up to which that holds. */
static double begin_stretch(ek_solver *s, double start)
{
    const ek_problem *p = s->problem;
    double end = p->end;
    for (ek_index k = 0; k < p->tables; k++) {
        const ek_table *table = p->table + k;
        const ek_index next = count_below(table, just_after(start));
        double *piece = memset(s->pieces + 4 * k, 0, 4 * sizeof(double));
        if (next < table->count && table->times[next] < p->end - slack(p->end))
            end = fmin(end, table->times[next]);
        if (table->impulses || !table->count)
            continue;
        if (!next) {
            piece[0] = table->pieces[0];
            continue;
        }
        const double *c = table->pieces + 4 * (next - 1), d = start - table->times[next - 1];
        piece[0] = c[0] + d * (c[1] + d * (c[2] + d * c[3]));
        piece[1] = c[1] + d * (2 * c[2] + 3 * d * c[3]);
        piece[2] = c[2] + 3 * d * c[3];
        piece[3] = c[3];
    }
    /* A tendency that jumps at either end is seen from the inside. */
    double inset = 0;
    if (end > start && (p->step == 0 || p->tables > p->system->inputs))
        inset = fmin(2 * slack(fmax(fabs(start), fabs(end))), (end - start) / 4);
    s->job.origin = start + inset;
    s->job.pace = inset ? 1 - 2 * inset / (end - start) : 1;
    s->job.elapsed = 0;
    s->job.knows_slope = 0;
    return end;
}

/* An impulse moves the state by what an input of its size would add to the tendency. */
static ek_outcome apply_impulses(ek_solver *s, double from, double to)
{
    ek_outcome outcome = EK_SOLVED;
    for (ek_index k = 0; k < s->problem->system->inputs; k++) {
        const ek_table *table = s->problem->table + k;
        if (!table->impulses)
            continue;
        for (ek_index j = count_below(table, from); j < count_below(table, to) && !outcome; j++) {
            outcome = ek_act(s, EK_SLOPE);
            s->pieces[4 * k] = table->pieces[4 * j];
            outcome = outcome ? outcome : ek_act(s, EK_KICK);
            s->pieces[4 * k] = 0;
        }
    }
    return outcome;
}

static ek_index steps_per_poll(const ek_problem *p)
{
    return 1 + WORK_PER_POLL / (p->system->variables * ek_min(ek_padded(p->members), 64));
}

static ek_outcome fixed_steps(ek_solver *s, double start, double end)
{
    const ek_index count = (ek_index)ek_count_steps(start, end, s->problem->step);
    ek_outcome outcome = EK_SOLVED;
    s->job.h = (end - start) / (double)count;
    for (ek_index done = 0; done < count && !outcome; done += s->job.steps) {
        s->job.steps = ek_min(count - done, steps_per_poll(s->problem));
        s->job.elapsed = (double)done * s->job.h;
        outcome = ek_act(s, EK_FIXED);
    }
    s->report->steps += count;
    return outcome;
}

static ek_outcome plain_steps(const ek_context *context, const ek_problem *p, double *workspace,
                              ek_report *report)
{
    const ek_index count = report->steps = (ek_index)ek_count_steps(p->start, p->end, p->step);
    const double h = (p->end - p->start) / (double)count;
    ek_integration job = {p->system, p->members, p->state, p->parameters, p->result, 0, h, 0};
    for (ek_index done = 0; done < count; done += job.steps, job.state = job.result) {
        ek_index work = done ? WORK_PER_POLL : 0;
        if (poll(p, &work))
            return EK_STOPPED;
        job.steps = ek_min(count - done, steps_per_poll(p));
        job.start = p->start + (double)done * h;
        ek_integrate(context, &job, workspace);
    }
    return EK_SOLVED;
}

ek_outcome ek_solve(const ek_context *context, const ek_problem *p, double *workspace,
                    ek_report *report)
{
    *report = (ek_report){p->start, 0, 0, 0, 0};
    if (is_plain(p))
        return plain_steps(context, p, workspace, report);
    ek_solver s = {.context = context, .problem = p, .report = report};
    ek_arena arena = ek_arena_on(workspace);
    lay_out(&s, &arena);
    if (p->step == 0) {
        ek_start_control(&s);
        if (p->system->variables >= LARGE && !s.job.timed && p->result != p->state) {
            begin_stretch(&s, p->start);
            if (!p->tables && ek_one_step_suffices(&s))
                return EK_SOLVED;
        }
    }
    ek_outcome outcome = s.stopped ? EK_STOPPED : ek_act(&s, EK_LOAD);
    /* An impulse at the start is applied, and one at the end is left for the next call. */
    double applied = p->start - slack(p->start);
    for (double start = p->start, end; start < p->end && !outcome; start = end) {
        const double due = fmin(just_after(start), p->end - slack(p->end));
        end = begin_stretch(&s, start);
        outcome = apply_impulses(&s, applied, due);
        applied = due;
        if (!outcome)
            outcome = p->step ? fixed_steps(&s, start, end) : ek_controlled_steps(&s, start, end);
    }
    report->stiff_step = !p->step && s.method == EK_IMPLICIT ? s.h : 0;
    return outcome ? outcome : ek_act(&s, EK_STORE);
}

ek_outcome ek_slope(const ek_context *context, const ek_problem *problem, double *workspace)
{
    ek_solver s = {.context = context, .problem = problem};
    ek_arena arena = ek_arena_on(workspace);
    lay_out(&s, &arena);
    begin_stretch(&s, problem->start);
    if (ek_act(&s, EK_LOAD) || ek_act(&s, EK_SLOPE))
        return EK_STOPPED;
    s.job.x = s.job.slope;
    return ek_act(&s, EK_STORE);
}
