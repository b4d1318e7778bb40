/* The sites are sorted into cells at least as wide as the reach, so a source need only look at
 * the cells around its own. Cells are hashed, so empty space costs nothing. */
#include "analysis/neighbours.h"

#include <math.h>
#include <string.h>

#define REACH (2 - 1e-9)
#define FARTHEST_CELL 1e15
enum { AXES = 3, AROUND = 27, AT_ONCE = 128 };

typedef struct {
    const ek_places *places;
    ek_index buckets;
    int64_t *first; /* of each bucket's sites */
    int32_t *order;
    /* In that order: the sites' points, and the end of their entries so far. */
    double *sorted;
    int64_t *filled;
    int64_t cells[AXES];
    double per_width[AXES];
} cell_index;

static cell_index lay_out(ek_arena *arena, const ek_places *places)
{
    cell_index index = {.places = places, .buckets = 1};
    while (index.buckets < places->sites)
        index.buckets *= 2;
    index.first = (int64_t *)ek_take(arena, index.buckets + 2);
    index.filled = (int64_t *)ek_take(arena, places->sites);
    index.order = (int32_t *)ek_take(arena, places->sites / 2 + 1);
    index.sorted = ek_take(arena, places->sites * places->dimensions);
    for (ek_index a = 0; a < ek_min(places->dimensions, AXES); a++) {
        const double period = places->period[a];
        index.cells[a] = period > 0 ? (int64_t)ek_clip(period / 2, 1, FARTHEST_CELL) : 0;
        index.per_width[a] = period > 0 ? (double)index.cells[a] / period : 0.5;
    }
    return index;
}

size_t ek_neighbours_workspace(const ek_places *places)
{
    ek_arena arena = ek_arena_on(NULL);
    lay_out(&arena, places);
    return arena.used;
}

/* Of the cell that is offset[a] from the point's along each axis. */
static ek_index bucket_of(const cell_index *index, const double *point, const int *offset)
{
    uint64_t hash = 0;
    for (ek_index a = 0; a < ek_min(index->places->dimensions, AXES); a++) {
        const double along = ek_clip(point[a] * index->per_width[a], -FARTHEST_CELL, FARTHEST_CELL);
        int64_t cell = (int64_t)along - (along < (double)(int64_t)along) + offset[a];
        if (index->cells[a] && (cell < 0 || cell >= index->cells[a]))
            cell = (cell + index->cells[a]) % index->cells[a];
        hash = hash * 0x9E3779B97F4A7C15u + (uint64_t)cell;
    }
    return (ek_index)(hash & (uint64_t)(index->buckets - 1));
}

static void sort_sites(const cell_index *index)
{
    static const int own[AXES] = {0};
    const ek_places *places = index->places;
    const ek_index d = places->dimensions;
    memset(index->first, 0, (size_t)(index->buckets + 2) * sizeof(int64_t));
    for (ek_index i = 0; i < places->sites; i++)
        index->first[bucket_of(index, places->site + i * d, own) + 2]++;
    for (ek_index b = 2; b < index->buckets + 2; b++)
        index->first[b] += index->first[b - 1];
    for (ek_index i = 0; i < places->sites; i++) {
        const int64_t at = index->first[bucket_of(index, places->site + i * d, own) + 1]++;
        index->order[at] = (int32_t)i;
        memcpy(index->sorted + at * d, places->site + i * d, (size_t)d * sizeof(double));
    }
}

/* The distinct buckets of the cells around a point. */
static int buckets_around(const cell_index *index, const double *point, ek_index *found)
{
    const int cells = index->places->dimensions == 1 ? 3 : index->places->dimensions == 2 ? 9 : 27;
    int count = 0;
    for (int k = 0; k < cells; k++) {
        const int offset[AXES] = {k % 3 - 1, k / 3 % 3 - 1, k / 9 - 1};
        found[count] = bucket_of(index, point, offset);
        int earlier = 0;
        while (found[earlier] != found[count])
            earlier++;
        count += earlier == count;
    }
    return count;
}

/* The squared distance of some sites from a point, along the axes that have cells. It is beyond the
 * reach for those whose level is. */
static inline void measure(ek_index d, int count, const double *restrict site, const double *point,
                           const double *wrap, double *restrict squares)
{
    for (int j = 0; j < count; j++, site += d) {
        double sum = d > AXES && fabs(site[AXES] - point[AXES]) >= REACH ? 4 : 0;
        for (ek_index a = 0; a < ek_min(d, AXES); a++) {
            const double direct = fabs(site[a] - point[a]), back = wrap[a] - direct;
            sum += direct * direct < back * back ? direct * direct : back * back;
        }
        squares[j] = sum;
    }
}

/* Adds one source to the row of each site in reach: to the count alone if weight is NULL.
 * Returns the number of those sites, if it counts. */
static inline int64_t visit(const cell_index *index, ek_index d, ek_index source, int32_t *column,
                            double *weight)
{
    const double *point = index->places->source + source * d;
    double wrap[AXES], squares[AT_ONCE];
    for (ek_index a = 0; a < ek_min(d, AXES); a++)
        wrap[a] = index->cells[a] ? index->places->period[a] : INFINITY;
    ek_index around[AROUND];
    int64_t pairs = 0;
    for (int k = buckets_around(index, point, around); k--;)
        for (int64_t at = index->first[around[k]], end = index->first[around[k] + 1]; at < end;
             at += AT_ONCE) {
            const int count = (int)ek_min(AT_ONCE, end - at);
            const double *site = index->sorted + at * d;
            int64_t *filled = index->filled + at;
            measure(d, count, site, point, wrap, squares);
            for (int j = 0; !weight && j < count; j++) {
                filled[j] += squares[j] < REACH * REACH;
                pairs += squares[j] < REACH * REACH;
            }
            for (int j = 0; weight && j < count; j++) {
                if (!(squares[j] < REACH * REACH))
                    continue;
                const double level = d > AXES ? fabs(site[j * d + AXES] - point[AXES]) : 0;
                column[filled[j]] = (int32_t)source;
                weight[filled[j]++] = ek_weight_within_reach(sqrt(squares[j])) *
                                      (level > 0 ? ek_weight_within_reach(level) : 1);
            }
        }
    return pairs;
}

static int64_t visit_source(const cell_index *index, ek_index source, int32_t *column,
                            double *weight)
{
    const ek_index d = index->places->dimensions; /* a constant unrolls the loops over axes */
    return d == 1   ? visit(index, 1, source, column, weight)
           : d == 2 ? visit(index, 2, source, column, weight)
           : d == 3 ? visit(index, 3, source, column, weight)
                    : visit(index, 4, source, column, weight);
}

int ek_count_neighbours(const ek_places *places, int64_t most, int64_t *start, double *workspace)
{
    ek_arena arena = ek_arena_on(workspace);
    const cell_index index = lay_out(&arena, places);
    sort_sites(&index);
    memset(index.filled, 0, (size_t)places->sites * sizeof(int64_t));
    for (ek_index j = 0; j < places->sources; j++)
        if ((most -= visit_source(&index, j, NULL, NULL)) < 0)
            return 0;
    start[0] = 0;
    for (ek_index at = 0; at < places->sites; at++)
        start[index.order[at] + 1] = index.filled[at];
    for (ek_index i = 0; i < places->sites; i++)
        start[i + 1] += start[i];
    return 1;
}

void ek_fill_neighbours(const ek_places *places, const int64_t *start, int32_t *column,
                        double *weight, double *workspace)
{
    ek_arena arena = ek_arena_on(workspace);
    const cell_index index = lay_out(&arena, places);
    for (ek_index at = 0; at < places->sites; at++)
        index.filled[at] = start[index.order[at]];
    for (ek_index j = 0; j < places->sources; j++)
        visit_source(&index, j, column, weight);
}
