/* The terms that work on one vector's worth of members at a time. */
#ifndef EK_TERM_KERNEL_H
#define EK_TERM_KERNEL_H

#include "models/convnet_kernel.h"
#include "models/lorenz_kernel.h"
#include "models/monomial_kernel.h"
#include "models/polynomial_kernel.h"
#include "models/system.h"

/* Needs 2 variables + inputs + parameters values of scratch. */
static void compiled(const ek_term *term, ek_index n, int members, double time, const vec *x,
                     const vec *p, vec *dxdt, vec *scratch)
{
    const ek_index reads = n + term->inputs;
    double *state = (double *)scratch, *rate = state + reads, *parameters = rate + n;
    for (int lane = 0; lane < members; lane++) {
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

/* Adds the term to dxdt. x holds the state and then the term's inputs. */
TEMPLATE void add_term(const ek_term *term, ek_index n, int members, double time, const vec *x,
                       const vec *p, vec *dxdt, vec *scratch)
{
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
        monomial(n, term->shape[0], x, p, dxdt, scratch);
        break;
    case EK_POLYNOMIAL:
        polynomial(term->shape, x, p, dxdt, scratch);
        break;
    case EK_FORCING:
        for (ek_index i = 0; i < n; i++)
            dxdt[i] += p[i];
        break;
    case EK_CONVNET:
        convnet(n, term->shape[0], term->shape[1], x, p, dxdt, scratch);
        break;
    case EK_COMPILED:
        compiled(term, n, members, time, x, p, dxdt, scratch);
        break;
    case EK_EXPRESSION:
    case EK_CALLBACK:
        break; /* these take a whole block: see block_kernel.h */
    }
}

#endif
