/* Derivatives of a model, from nudged copies that the integrator runs side by side. */
#include <math.h>
#include <string.h>

#include "fitting/fitting.h"

/* Puts the point in `count` lanes from this one on, and nudges one variable in each after it. */
EK_UNROLLED void place(ek_index n, const ek_course *course, ek_index node, const double *point,
                       ek_index lane, ek_index count)
{
    const ek_index width = ek_padded(course->members);
    for (ek_index i = 0; i < n; i++) {
        double *row = course->lanes + i * width + lane;
        for (ek_index k = 0; k < count; k++)
            row[k] = point[i];
        row[1 + i] += course->nudges[node * n + i];
    }
}

/* The transition of the lanes that were placed at this node, once they have been advanced. */
EK_UNROLLED void differences(ek_index n, const ek_course *course, ek_index node, ek_index lane,
                             double *transition)
{
    const ek_index width = ek_padded(course->members);
    for (ek_index j = 0; j < n; j++) {
        const double scale = 1 / course->nudges[node * n + j], *row = course->lanes + lane;
        for (ek_index i = 0; i < n; i++, row += width)
            transition[i * n + j] = scale * (row[1 + j] - row[0]);
    }
}

int ek_linearise(const ek_course *course, const double *path, const double *steps,
                 double *transition, double *shift)
{
    const ek_index n = course->variables, columns = course->members - n;
    for (ek_index k = 1; k < course->nodes; k++) {
        place(n, course, k - 1, path + (k - 1) * n, 0, course->members);
        if (course->advance(course->argument, k))
            return -1;
        differences(n, course, k - 1, 0, transition + k * n * n);
        for (ek_index i = 0; i < n; i++) {
            const double *row = course->lanes + i * ek_padded(course->members);
            double *result = shift + (k * n + i) * columns;
            result[0] = row[0] - path[k * n + i];
            for (ek_index c = 1; c < columns; c++)
                result[c] = (row[n + c] - row[0]) / steps[c - 1];
        }
    }
    return 0;
}

typedef struct {
    double *means, *roots, *transition, *rows, *gain, *direction;
} scratch;

static scratch lay_out(ek_index n, ek_index copies, ek_arena *arena)
{
    scratch s;
    s.means = ek_take(arena, copies * n);
    s.roots = ek_take(arena, copies * n * n);
    s.transition = ek_take(arena, n * n);
    s.rows = ek_take(arena, n * ek_root_width(n));
    s.gain = ek_take(arena, n);
    s.direction = ek_take(arena, n);
    return s;
}

size_t ek_copies_workspace(ek_index variables, ek_index copies)
{
    ek_arena arena = ek_arena_on(NULL);
    lay_out(variables, copies, &arena);
    return arena.used;
}

static const double *point_of(const ek_copies *job, ek_index n, ek_index node, const double *mean)
{
    const double *anchor = job->anchors + node * n;
    return isnan(anchor[0]) ? mean : anchor;
}

EK_UNROLLED void predict(ek_index n, const ek_record *record, const ek_course *course,
                         const ek_copies *job, ek_index node, ek_index copy, const scratch *s)
{
    const ek_index lane = copy * (n + 1);
    double *mean = s->means + copy * n, *offset = s->direction;
    const double *point = point_of(job, n, node - 1, mean);
    differences(n, course, node - 1, lane, s->transition);
    for (ek_index i = 0; i < n; i++)
        offset[i] = mean[i] - point[i];
    for (ek_index i = 0; i < n; i++)
        mean[i] = course->lanes[i * ek_padded(course->members) + lane] +
                  ek_inner(n, s->transition + i * n, offset);
    const ek_forcing noise = {job->noise + copy * n, job->continuous};
    ek_root_predict(n, s->transition, noise, record->span[node], s->roots + copy * n * n, s->rows);
}

EK_UNROLLED void take_in(ek_index n, const ek_record *record, const ek_copies *job, ek_index j,
                         ek_index copy, const scratch *s)
{
    const ek_index at = j * job->copies + copy;
    const double *weights = record->weights + j * n;
    const double std = record->std[j] * job->factors[copy * job->groups + job->group[j]];
    double *mean = s->means + copy * n, shrink;
    job->spreads[at] =
        ek_root_update(n, weights, std, s->roots + copy * n * n, s->gain, s->direction, &shrink);
    job->innovations[at] = (record->values[j] - ek_inner(n, weights, mean)) / job->spreads[at];
    ek_add_scaled(n, job->innovations[at], s->gain, mean);
}

/* Takes in a node that the lanes have reached, and sets them off for the next. */
EK_UNROLLED void visit(ek_index n, const ek_record *record, const ek_course *course,
                       const ek_copies *job, ek_index node, const scratch *s)
{
    for (ek_index copy = 0; copy < job->copies && node; copy++)
        predict(n, record, course, job, node, copy, s);
    for (ek_index j = record->first[node]; j < record->first[node + 1]; j++)
        for (ek_index copy = 0; copy < job->copies; copy++)
            take_in(n, record, job, j, copy, s);
    for (ek_index copy = 0; copy < job->copies; copy++)
        place(n, course, node, point_of(job, n, node, s->means + copy * n), copy * (n + 1), n + 1);
}

int ek_filter_copies(const ek_record *record, const ek_course *course, const ek_copies *job,
                     double *workspace)
{
    const ek_index n = record->variables;
    ek_arena arena = ek_arena_on(workspace);
    const scratch s = lay_out(n, job->copies, &arena);
    for (ek_index copy = 0; copy < job->copies; copy++) {
        memcpy(s.means + copy * n, job->mean, (size_t)n * sizeof(double));
        memcpy(s.roots + copy * n * n, job->root, (size_t)(n * n) * sizeof(double));
    }
    for (ek_index k = 0; k < record->nodes; k++) {
        if (k && course->advance(course->argument, k))
            return -1;
#define VISIT(size) visit(size, record, course, job, k, &s)
        EK_FOR_SIZE(n, VISIT);
    }
    return 0;
}
