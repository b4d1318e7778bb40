/* Integrates one vector's worth of members, copied into contiguous scratch so that every step
 * works in cache and each tendency reads like scalar code. */
#include "models/term_kernel.h"

typedef struct {
    const ek_integration *job;
    int members; /* the lanes beyond these are padding */
    vec *parameters, *scratch;
} strip;

static void add_tendency(const strip *s, ek_index half_step, const vec *x, vec *dxdt)
{
    const ek_system *system = s->job->system;
    const double time = s->job->start + (double)half_step * s->job->step / 2;
    const vec *p = s->parameters;
    for (const ek_term *term = system->term; term < system->term + system->terms; term++) {
        add_term(term, system->variables, s->members, time, x, p, dxdt, s->scratch);
        p += term->parameters;
    }
}

static void integrate(const ek_integration *job, ek_index first, double *scratch)
{
    const ek_system *system = job->system;
    const ek_index n = system->variables, stride = ek_padded(job->members);
    const double h = job->step;
    vec *restrict x = (vec *)scratch, *restrict next = x + n, *rate = next + n, *stage = rate + n;
    strip s = {job, (int)ek_min(EK_WIDTH, job->members - first), stage + n, NULL};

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
    for (ek_index i = 0; i < n; i++)
        store(job->result + i * stride + first, next[i] + h / 6 * rate[i]);
}
