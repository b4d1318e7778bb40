/* Finds the sources within reach of each site, with their Gaspari-Cohn weights. Coordinates are in
 * half-widths, so the reach is 2. A fourth coordinate is a level, whose own weight multiplies that
 * of the other three; a level that is NaN is near all others. */
#ifndef EK_NEIGHBOURS_H
#define EK_NEIGHBOURS_H

#include "base.h"

typedef struct {
    ek_index dimensions, sites, sources;
    const double *site, *source; /* row-major points; within [0, period) where an axis repeats */
    const double *period;        /* of each axis, or 0 */
} ek_places;

/* The weight of Gaspari and Cohn at r half-widths, for r under 2. */
static inline double ek_weight_within_reach(double r)
{
    const double rest = (2 - r) * (2 - r);
    if (r < 1)
        return 1 + r * r * (-5.0 / 3 + r * (5.0 / 8 + r * (0.5 - r / 4)));
    return rest * rest * (r * (r + 2) - 0.5) / (12 * r);
}

size_t ek_neighbours_workspace(const ek_places *places);

/* Fills the sites + 1 row starts of a sparse matrix. Returns 0 once there are over most entries. */
int ek_count_neighbours(const ek_places *places, int64_t most, int64_t *start, double *workspace);

/* Fills its entries, each row's in order, using what the count left in the workspace. */
void ek_fill_neighbours(const ek_places *places, const int64_t *start, int32_t *index,
                        double *weight, double *workspace);

#endif
