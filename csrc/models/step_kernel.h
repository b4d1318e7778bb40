/* Does what the solver asks for one block of members. */
#include "models/explicit_kernel.h"
#include "models/implicit_kernel.h"

static void load_block(block *b)
{
    const ek_problem *problem = b->job->problem;
    const ek_system *system = problem->system;
    const ek_index stride = ek_padded(problem->members), width = b->width;
    for (ek_index v = 0; v < width; v++) {
        /* The last block may be wider than what is left. */
        const ek_index lane = ek_min(b->first + v * EK_WIDTH, stride - EK_WIDTH);
        for (ek_index k = 0; k < b->job->parameter_rows; k++)
            b->parameters[k * width + v] =
                system->source[k] < 0
                    ? splat(system->fixed[k])
                    : load(problem->parameters + system->source[k] * stride + lane);
        vec largest = splat(1e-20);
        for (ek_index i = 0; i < b->n; i++) {
            b->x[i * width + v] = load(problem->state + i * stride + lane);
            largest = lane_max(lane_abs(b->x[i * width + v]), largest);
        }
        /* A variable that starts from zero borrows a size from the others. */
        for (ek_index at = v; at < b->size && problem->step == 0; at += width) {
            const vec size = lane_abs(b->x[at]);
            b->peak[at] = if_above(size, splat(0), size, 1e-3 * largest);
        }
    }
}

static void store_block(const block *b, const vec *rows)
{
    const ek_problem *problem = b->job->problem;
    const ek_index stride = ek_padded(problem->members);
    for (ek_index v = 0, lane = b->first; v < b->width && lane < stride; v++, lane += EK_WIDTH) {
        const vec used = lanes_below(problem->members, lane);
        for (ek_index i = 0; i < b->n; i++)
            store(problem->result + i * stride + lane,
                  if_above(used, splat(0), rows[i * b->width + v], splat(0)));
    }
}

static ek_outcome step_block(const ek_step *job, ek_index number, int worker, double *scratch)
{
    const ek_system *system = job->problem->system;
    const ek_index n = system->variables, width = job->width / EK_WIDTH, size = n * width;
    const ek_index first = number * job->width;
    const ek_index room = job->in_one_pass ? worker * job->width : first;
    block b = {
        .job = job,
        .n = n,
        .width = width,
        .size = size,
        .first = first,
        .members = ek_min(job->width, job->problem->members - first),
        .x = (vec *)(job->x + n * room),
        .slope = (vec *)(job->slope + n * room),
        .next = (vec *)(job->next + n * room),
        .next_slope = (vec *)(job->next_slope + n * room),
        .peak = (vec *)(job->peak + n * room),
        .parameters = (vec *)(job->parameters + job->parameter_rows * room),
        .error = (vec *)(job->error + first),
        .stiffness = (vec *)(job->stiffness + first),
        .stages = (vec *)scratch,
        .scratch = (vec *)scratch + EK_STAGE_ROWS * size,
    };
    if (job->in_one_pass)
        load_block(&b);
    if (job->action == EK_SLOPE || (job->action >= EK_CLASSICAL && !job->knows_slope))
        find_slope(&b, 0, b.x, b.slope);
    switch (job->action) {
    case EK_LOAD:
        load_block(&b);
        break;
    case EK_STORE:
        store_block(&b, b.x);
        break;
    case EK_SLOPE:
        break;
    case EK_KICK:
        find_slope(&b, 0, b.x, b.next);
        for (ek_index i = 0; i < size; i++)
            b.x[i] += b.next[i] - b.slope[i];
        break;
    case EK_FIXED:
        fixed_steps(&b);
        break;
    case EK_CLASSICAL:
        explicit_step(&b, &classical);
        break;
    case EK_EXPLICIT:
        explicit_step(&b, &dormand_prince);
        break;
    case EK_IMPLICIT:
        b.matrices = b.scratch + ek_evaluation_scratch(system, width);
        implicit_step(&b);
        break;
    }
    if (job->in_one_pass)
        store_block(&b, b.next);
    return b.stopped ? EK_STOPPED : EK_SOLVED;
}
