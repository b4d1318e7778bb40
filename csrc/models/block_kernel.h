/* One block of members: its rows, and its tendency. */
#ifndef EK_BLOCK_KERNEL_H
#define EK_BLOCK_KERNEL_H

#include "models/expression_kernel.h"
#include "models/step.h"
#include "models/term_kernel.h"

/* No size counts as less than this share of the variable's peak. */
#define OF_PEAK 1e-6

typedef struct {
    const ek_step *job;
    ek_index n, width, size; /* variables; vectors in a row; their product */
    ek_index first, members;
    vec *x, *slope, *next, *next_slope, *peak, *parameters, *error, *stiffness;
    vec *stages, *scratch, *matrices;
    int stopped;
} block;

/* For a term that wants one vector of members, with its rows and inputs side by side. */
static void add_gathered(const block *b, const ek_term *term, double time, const double *inputs,
                         const vec *x, const vec *p, vec *dxdt, vec *scratch)
{
    const ek_index n = b->n, width = b->width;
    vec *reads = scratch, *own = reads + n + term->inputs, *rate = own + term->parameters;
    for (ek_index k = 0; k < term->inputs; k++)
        reads[n + k] = splat(inputs[term->input[k]]);
    for (ek_index v = 0; v * EK_WIDTH < b->members; v++) {
        for (ek_index i = 0; i < n; i++)
            reads[i] = x[i * width + v], rate[i] = dxdt[i * width + v];
        for (ek_index k = 0; k < term->parameters; k++)
            own[k] = p[k * width + v];
        const int members = (int)ek_min(EK_WIDTH, b->members - v * EK_WIDTH);
        add_term(term, n, members, time, reads, own, rate, rate + n);
        for (ek_index i = 0; i < n; i++)
            dxdt[i * width + v] = rate[i];
    }
}

/* Adds the tendency, at a time later than the step's start, to dxdt. */
static void add_slope(block *b, double later, vec *x, vec *dxdt)
{
    const ek_step *job = b->job;
    const ek_system *system = job->problem->system;
    const ek_host *host = &job->problem->host;
    const double since = job->elapsed + later, time = job->origin + job->pace * since;
    double *inputs = (double *)b->scratch;
    vec *scratch = b->scratch + system->inputs, *p = b->parameters;
    for (ek_index k = 0; k < system->inputs; k++) {
        const double *c = job->pieces + 4 * k;
        inputs[k] = c[0] + since * (c[1] + since * (c[2] + since * c[3]));
    }
    if (host->inputs && !b->stopped)
        b->stopped = host->inputs(host->self, time, inputs);
    for (ek_index k = 0; k < system->terms && !b->stopped; k++) {
        const ek_term *term = system->term + k;
        if (term->kind == EK_EXPRESSION) {
            for (ek_index row = !job->timed; row <= term->inputs; row++)
                for (ek_index v = 0; v < b->width; v++)
                    scratch[row * b->width + v] = splat(row ? inputs[term->input[row - 1]] : time);
            expression(term->shape, b->width, b->members, (vec *[]){x, p, scratch, dxdt});
        } else if (term->kind == EK_CALLBACK) {
            b->stopped = host->term(host->self, k, b->members, time, inputs, (const double *)x,
                                    (const double *)p, (double *)dxdt);
        } else if (b->width > 1 || term->inputs) {
            add_gathered(b, term, time, inputs, x, p, dxdt, scratch);
        } else {
            add_term(term, b->n, (int)b->members, time, x, p, dxdt, scratch);
        }
        p += term->parameters * b->width;
    }
}

static void find_slope(block *b, double later, vec *x, vec *dxdt)
{
    for (ek_index i = 0; i < b->size; i++)
        dxdt[i] = splat(0);
    add_slope(b, later, x, dxdt);
}

/* One over the error allowed in an element of row i, once next is known. */
TEMPLATE vec error_weight(const block *b, ek_index i, ek_index at)
{
    const ek_step *job = b->job;
    const vec x = b->x[at], next = b->next[at];
    const vec peak = b->peak[at] = lane_max(lane_abs(x), b->peak[at]);
    const vec size = lane_max(lane_max(lane_abs(x), lane_abs(next)), OF_PEAK * peak);
    const vec own = job->of_size * size + job->of_change * lane_abs(next - x);
    /* A variable that grows from exactly zero has no size of its own to begin with. */
    return 1 / lane_max(own, splat(job->allowed ? job->share * job->allowed[i] + 1e-100 : 1e-100));
}

#endif
