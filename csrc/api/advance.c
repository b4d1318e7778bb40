/* The integrator on the caller's own arrays. */
#include <math.h>

#include "analysis/ensemble.h"

#define MAX_STEPS 1e12

/* Returns 0 if the sizes do not suit the kind. */
static int describe(const ek_model *model, const int32_t *shape, ek_term *term)
{
    const ek_index n = model->variables, count = model->parameters, order = model->order;
    *term = (ek_term){EK_COMPILED, count, shape, 0, model->tendency, 0, NULL};
    if (n < 1 || count < 0 || n > INT32_MAX - count)
        return 0;
    switch (model->kind) {
    case EK_MODEL_LORENZ63:
        term->kind = EK_LORENZ63;
        return n == 3 && count == 3;
    case EK_MODEL_LORENZ96:
        term->kind = EK_LORENZ96;
        return n >= 4 && count == 1;
    case EK_MODEL_LORENZ05:
        term->kind = EK_LORENZ05;
        return order >= 4 && n > order && n % order == 0 && count == 4;
    case EK_MODEL_MONOMIAL:
        term->kind = EK_MONOMIAL;
        term->scratch = 2 * order + 1;
        return order >= 0 && n > 2 * order && count == 3 * (order + 1) * (order + 2) / 2;
    case EK_MODEL_FUNCTION:
        term->scratch = 2 * n + count;
        return model->tendency != NULL;
    }
    return 0;
}

size_t ek_advance_workspace(const ek_context *context, const ek_model *model, ptrdiff_t members)
{
    ek_term term;
    if (!context || !model || members < 1 || members > INT32_MAX || !describe(model, NULL, &term))
        return 0;
    const ek_system system = {model->variables, 0, 1, &term, NULL, NULL};
    ek_arena arena = ek_arena_on(NULL);
    ek_take(&arena, (model->variables + model->parameters) * ek_padded(members));
    ek_take(&arena, model->parameters);
    return arena.used + ek_integrate_workspace(context, &system);
}

ek_status ek_advance(const ek_context *context, const ek_model *model, ptrdiff_t members,
                     double *ensemble, double t0, double t1, double *workspace)
{
    if (!workspace || !ensemble || !ek_advance_workspace(context, model, members) ||
        !(model->step > 0))
        return EK_BAD_ARGUMENT;
    /* As in the Python package, rounding in the times must not add a step. */
    const double steps =
        ceil((t1 - t0 - 4 * (nextafter(fabs(t1), INFINITY) - fabs(t1))) / model->step - 1e-6);
    if (!(t1 >= t0 && steps < MAX_STEPS))
        return EK_BAD_ARGUMENT;
    if (t1 == t0)
        return EK_OK;
    const ek_index n = model->variables, rows = n + model->parameters, width = ek_padded(members);
    const int32_t shape = model->order;
    ek_term term;
    describe(model, &shape, &term);
    ek_arena arena = ek_arena_on(workspace);
    double *lanes = ek_take(&arena, rows * width);
    int32_t *source = (int32_t *)ek_take(&arena, model->parameters);
    for (int32_t k = 0; k < model->parameters; k++)
        source[k] = k;

    const ek_system system = {n, 0, 1, &term, source, NULL};
    const ek_index count = ek_max(1, (ek_index)steps);
    const ek_integration job = {
        &system, members, lanes, lanes + n * width, lanes, t0, (t1 - t0) / (double)count, count};
    ek_pack(members, rows, ensemble, rows, lanes);
    ek_integrate(context, &job, ek_take(&arena, 0));
    ek_unpack(members, n, lanes, ensemble, rows);
    for (ek_index k = 0; k < n * width; k++)
        if (!isfinite(lanes[k]))
            return EK_NOT_FINITE;
    return EK_OK;
}
