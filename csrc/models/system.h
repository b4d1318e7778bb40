/* A dynamical system as a sum of terms, each member with its own parameters. */
#ifndef EK_SYSTEM_H
#define EK_SYSTEM_H

#include "base.h"

typedef enum {
    EK_LORENZ63,   /* parameters: sigma, rho, beta */
    EK_LORENZ96,   /* parameters: forcing */
    EK_LORENZ05,   /* parameters: forcing, h, b, c; shape: slow variables */
    EK_MONOMIAL,   /* the paper's surrogate on a ring; shape: stencil half-width */
    EK_POLYNOMIAL, /* see polynomial_kernel.h */
    EK_FORCING,    /* parameters: one forcing for each variable */
    EK_CONVNET,    /* see convnet_kernel.h */
    EK_COMPILED,   /* the user's function */
    EK_EXPRESSION, /* see expression_kernel.h */
    EK_CALLBACK    /* see ek_host in solver.h */
} ek_term_kind;

typedef struct {
    ek_term_kind kind;
    ek_index parameters;
    const int32_t *shape; /* sizes and tables, as the kind defines them */
    ek_index scratch;     /* values of scratch space for each member */
    ek_tendency function; /* its x holds the state and then the known inputs */
    ek_index inputs;
    const int32_t *input; /* which of the system's inputs they are */
} ek_term;

typedef struct {
    ek_index variables, inputs, terms;
    const ek_term *term;
    /* Parameter k of the terms, taken in order, is row source[k] of the members' parameters, or
     * the constant fixed[k] if source[k] is negative. */
    const int32_t *source;
    const double *fixed;
} ek_system;

typedef struct {
    const ek_system *system;
    ek_index members;
    const double *state, *parameters; /* in lanes */
    double *result;                   /* in lanes; may be state */
    double start, step;
    ek_index steps;
} ek_integration;

size_t ek_integrate_workspace(const ek_context *context, const ek_system *system);

/* Classical fourth-order Runge-Kutta, for systems with no inputs, expressions or callbacks. A
 * member that overflows affects no other. */
void ek_integrate(const ek_context *context, const ek_integration *job, double *workspace);

#endif
