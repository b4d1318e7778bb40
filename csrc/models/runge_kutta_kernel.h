/* Integrates one vector's worth of members, copied into contiguous scratch so that every step
 * works in cache and each tendency reads like scalar code. */
#include "models/convnet_kernel.h"
#include "models/lorenz_kernel.h"
#include "models/monomial_kernel.h"
#include "models/polynomial_kernel.h"
#include "models/system.h"

typedef struct {
    const ek_integration *job;
    int members; /* the lanes beyond these are padding */
    vec *parameters, *scratch;
} strip;

/* Needs 2 variables + inputs + parameters values of scratch. */
static void compiled(const strip *s, const ek_term *term, double time, const vec *x, const vec *p,
                     vec *dxdt)
{
    const ek_index n = s->job->system->variables, reads = n + s->job->system->inputs;
    double *state = (double *)s->scratch, *rate = state + reads, *parameters = rate + n;
    for (int lane = 0; lane < s->members; lane++) {
        for (ek_index i = 0; i < reads; i++)
            state[i] = LANE(x[i], lane);
        for (ek_index k = 0; k < term->parameters; k++)
            parameters[k] = LANE(p[k], lane);
        for (ek_index i = 0; i < n; i++)
            rate[i] = 0;
        term->function(time, state, parameters, rate);
        for (ek_index i = 0; i < n; i++)
            LANE(dxdt[i], lane) += rate[i];
    }
}

/* Adds the tendency to dxdt. x has room for the inputs after the state. */
static void add_tendency(const strip *s, ek_index half_step, vec *x, vec *dxdt)
{
    const ek_system *system = s->job->system;
    const ek_index n = system->variables;
    const vec *p = s->parameters;
    for (ek_index k = 0; k < system->inputs; k++)
        x[n + k] = splat(s->job->inputs[half_step * system->inputs + k]);
    for (const ek_term *term = system->term; term < system->term + system->terms; term++) {
        switch (term->kind) {
        case EK_LORENZ63:
            lorenz63(x, p, dxdt);
            break;
        case EK_LORENZ96:
            lorenz96(n, x, p, dxdt);
            break;
        case EK_LORENZ05:
            lorenz05(n, term->shape[0], x, p, dxdt);
            break;
        case EK_MONOMIAL:
            monomial(n, term->shape[0], x, p, dxdt, s->scratch);
            break;
        case EK_POLYNOMIAL:
            polynomial(term->shape, x, p, dxdt, s->scratch);
            break;
        case EK_FORCING:
            for (ek_index i = 0; i < n; i++)
                dxdt[i] += p[i];
            break;
        case EK_CONVNET:
            convnet(n, term->shape[0], term->shape[1], x, p, dxdt, s->scratch);
            break;
        case EK_COMPILED:
            compiled(s, term, s->job->start + (double)half_step * s->job->step / 2, x, p, dxdt);
            break;
        }
        p += term->parameters;
    }
}

static void integrate(const ek_integration *job, ek_index first, double *scratch)
{
    const ek_system *system = job->system;
    const ek_index n = system->variables, stride = ek_padded(job->members);
    const double h = job->step;
    vec *restrict x = (vec *)scratch, *restrict next = x + n, *rate = next + n, *stage = rate + n;
    strip s = {job, (int)ek_min(EK_WIDTH, job->members - first), stage + n + system->inputs, NULL};

    ek_index parameters = 0;
    for (ek_index k = 0; k < system->terms; k++)
        parameters += system->term[k].parameters;
    s.scratch = s.parameters + parameters;
    for (ek_index k = 0; k < parameters; k++)
        s.parameters[k] = system->source[k] < 0
                              ? splat(system->fixed[k])
                              : load(job->parameters + system->source[k] * stride + first);
    for (ek_index i = 0; i < n; i++) {
        x[i] = next[i] = stage[i] = load(job->state + i * stride + first);
        rate[i] = splat(0);
    }

    for (ek_index step = 0; step < job->steps; step++) {
        for (int k = 0; k < 3; k++) {
            const double weight = k ? h / 3 : h / 6, reach = k < 2 ? h / 2 : h;
            add_tendency(&s, 2 * step + (k > 0), stage, rate);
            for (ek_index i = 0; i < n; i++) {
                const vec slope = rate[i];
                next[i] += weight * slope;
                stage[i] = x[i] + reach * slope;
                rate[i] = splat(0);
            }
        }
        add_tendency(&s, 2 * step + 2, stage, rate);
        if (step + 1 == job->steps)
            break;
        for (ek_index i = 0; i < n; i++) {
            x[i] = stage[i] = next[i] = next[i] + h / 6 * rate[i];
            rate[i] = splat(0);
        }
    }
    if (job->steps == 0)
        add_tendency(&s, 0, stage, rate);
    for (ek_index i = 0; i < n; i++)
        store(job->result + i * stride + first, job->steps ? next[i] + h / 6 * rate[i] : rate[i]);
}
