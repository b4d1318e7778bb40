/* Kernels that work along the rows of a matrix in lanes. simd/kernels.h defines each. */
#include <math.h>

#include "simd/kernels.h"
#include "simd/vector.h"

enum { MAX_ACCUMULATORS = 12, DOTS_AT_ONCE = 4 };

TEMPLATE const double *row_at(const ek_rows *rows, ek_index r)
{
    return rows->values + (rows->index ? rows->index[r] : r) * rows->stride;
}

TEMPLATE void combine_panel(const ek_rows *shared, const double *weight, double beta,
                            const double *base, double *out, ek_index column, int vectors)
{
    const ek_rows rows = *shared;
    vec sum[MAX_ACCUMULATORS];
    UNROLL for (int j = 0; j < vectors; j++)
    {
        sum[j] = base ? beta * load(base + column + j * EK_WIDTH) : splat(0);
    }
    for (ek_index r = 0; r < rows.count; r++) {
        const double *row = row_at(&rows, r) + column;
        vec factor = splat(weight[r]);
        UNROLL for (int j = 0; j < vectors; j++) sum[j] += factor * load(row + j * EK_WIDTH);
    }
    UNROLL for (int j = 0; j < vectors; j++) store(out + column + j * EK_WIDTH, sum[j]);
}

static void combine(const ek_rows *rows, const double *weight, double beta, const double *base,
                    double *out)
{
    for (ek_index column = 0; column < rows->width;) {
        ek_index left = (rows->width - column) / EK_WIDTH;
#define PANEL(vectors)                                                                             \
    if (left >= (vectors)) {                                                                       \
        combine_panel(rows, weight, beta, base, out, column, vectors);                             \
        column += EK_WIDTH * (vectors);                                                            \
        continue;                                                                                  \
    }
        PANEL(12)
        PANEL(10)
        PANEL(8)
        PANEL(6)
        PANEL(5)
        PANEL(4)
        PANEL(3)
        PANEL(2)
        PANEL(1)
#undef PANEL
    }
}

TEMPLATE void dots_block(const ek_rows *rows, ek_index first, int count, const double *x,
                         double *out)
{
    vec sum[DOTS_AT_ONCE];
    const double *row[DOTS_AT_ONCE];
    UNROLL for (int r = 0; r < count; r++)
    {
        sum[r] = splat(0);
        row[r] = row_at(rows, first + r);
    }
    for (ek_index j = 0; j < rows->width; j += EK_WIDTH) {
        UNROLL for (int r = 0; r < count; r++) sum[r] += load(x + j) * load(row[r] + j);
    }
    UNROLL for (int r = 0; r < count; r++) out[first + r] = lane_sum(sum[r]);
}

/* One long row, in independent sums so that latency does not set the pace. */
static double long_dot(ek_index width, const double *x, const double *y)
{
    vec sum[DOTS_AT_ONCE] = {splat(0), splat(0), splat(0), splat(0)};
    ek_index j = 0;
    for (; j + DOTS_AT_ONCE * EK_WIDTH <= width; j += DOTS_AT_ONCE * EK_WIDTH) {
        UNROLL for (int k = 0; k < DOTS_AT_ONCE; k++)
        {
            sum[k] += load(x + j + k * EK_WIDTH) * load(y + j + k * EK_WIDTH);
        }
    }
    for (; j < width; j += EK_WIDTH)
        sum[0] += load(x + j) * load(y + j);
    return lane_sum((sum[0] + sum[1]) + (sum[2] + sum[3]));
}

static void dots(const ek_rows *rows, const double *x, double *out)
{
    ek_index r = 0;
    for (; r + DOTS_AT_ONCE <= rows->count; r += DOTS_AT_ONCE)
        dots_block(rows, r, DOTS_AT_ONCE, x, out);
    for (; r < rows->count; r++)
        out[r] = long_dot(rows->width, x, row_at(rows, r));
}

static void moments(const ek_rows *rows, ek_index members, double *mean, double *std)
{
    const ek_index full = members / EK_WIDTH * EK_WIDTH;
    const vec tail = lanes_below(members, full);
    const double per_member = 1.0 / (double)members, per_freedom = 1.0 / (double)(members - 1);
    for (ek_index r = 0; r < rows->count; r++) {
        /* One pass, about the first member: it lies within the spread, so little cancels, and
         * identical members give exactly zero. */
        const double *row = row_at(rows, r), origin = row[0];
        vec sum = full < members ? (load(row + full) - origin) * tail : splat(0);
        vec squares = sum * sum;
        for (ek_index j = 0; j < full; j += EK_WIDTH) {
            vec deviation = load(row + j) - origin;
            sum += deviation;
            squares += deviation * deviation;
        }
        double total = lane_sum(sum), offset = total * per_member;
        mean[r] = origin + offset;
        std[r] = sqrt(fabs(lane_sum(squares) - total * offset) * per_freedom);
    }
}

static void covariances(const ek_rows *rows, const double *others, ek_index members,
                        const double *mean, const double *other_mean, double *out)
{
    const ek_index full = members / EK_WIDTH * EK_WIDTH;
    const vec tail = lanes_below(members, full);
    const double per_freedom = 1.0 / (double)(members - 1);
    for (ek_index r = 0; r < rows->count; r++, others += rows->stride) {
        const double *row = row_at(rows, r), a = mean[r], b = other_mean[r];
        vec sum = splat(0);
        if (full < members)
            sum = (load(row + full) - a) * tail * (load(others + full) - b);
        for (ek_index j = 0; j < full; j += EK_WIDTH)
            sum += (load(row + j) - a) * (load(others + j) - b);
        out[r] = lane_sum(sum) * per_freedom;
    }
}

static void rescale(const ek_rows *shared, ek_index members, const double *centre,
                    const double *scale, const double *shift, double *out)
{
    const ek_rows rows = *shared;
    const ek_index full = members / EK_WIDTH * EK_WIDTH;
    for (ek_index r = 0; r < rows.count; r++, out += rows.width) {
        const double *row = row_at(&rows, r);
        const double from = centre ? centre[r] : 0, by = scale ? scale[r] : 1;
        const double to = shift ? shift[r] : 0;
        for (ek_index j = 0; j < full; j += EK_WIDTH)
            store(out + j, (load(row + j) - from) * by + to);
        for (ek_index j = full; j < rows.width; j += EK_WIDTH)
            store(out + j, ((load(row + j) - from) * by + to) * lanes_below(members, j));
    }
}

static void clenshaw(ek_index width, double alpha, const double *x, double beta, const double *y,
                     const double *weight, const double *z, double *out)
{
    for (ek_index j = 0; j < width; j += EK_WIDTH)
        store(out + j, alpha * load(x + j) + beta * load(y + j) +
                           (load(weight + j) * load(z + j) - load(out + j)));
}

TEMPLATE void subtract_outer_panels(ek_index count, ek_index width, ek_index stride, double *matrix,
                                    const double *a, const double *x, const double *b,
                                    const double *y, int both)
{
    enum { VECTORS = EK_LANES / EK_WIDTH };
    for (ek_index column = 0; column < width; column += EK_LANES) {
        vec first[VECTORS], second[VECTORS];
        UNROLL for (int j = 0; j < VECTORS; j++)
        {
            first[j] = load(x + column + j * EK_WIDTH);
            second[j] = both ? load(y + column + j * EK_WIDTH) : splat(0);
        }
        double *row = matrix + column;
        for (ek_index r = 0; r < count; r++, row += stride) {
            const vec of_first = splat(a[r]), of_second = splat(both ? b[r] : 0);
            UNROLL for (int j = 0; j < VECTORS; j++)
            {
                const vec left = load(row + j * EK_WIDTH) - of_first * first[j];
                store(row + j * EK_WIDTH, both ? left - of_second * second[j] : left);
            }
        }
    }
}

static void subtract_outer(ek_index count, ek_index width, ek_index stride, double *matrix,
                           const double *a, const double *x, const double *b, const double *y)
{
    /* A few rows at a time, so that a wide matrix is still read in the order of its memory. */
    const ek_index most = width > 16 * EK_LANES ? 8 : count;
    for (ek_index r = 0; r < count; r += most) {
        const ek_index rows = ek_min(most, count - r);
        if (b)
            subtract_outer_panels(rows, width, stride, matrix + r * stride, a + r, x, b + r, y, 1);
        else
            subtract_outer_panels(rows, width, stride, matrix + r * stride, a + r, x, b, y, 0);
    }
}

static void reflect(const ek_rows *reflectors, int backwards, double *x)
{
    const ek_index count = reflectors->count, width = reflectors->width;
    for (ek_index k = 0; k < count; k++) {
        const ek_index r = backwards ? count - 1 - k : k, from = (r + 1) / EK_WIDTH * EK_WIDTH;
        const double *v = row_at(reflectors, r);
        const vec along = splat(long_dot(width - from, v + from, x + from));
        for (ek_index j = from; j < width; j += EK_WIDTH)
            store(x + j, load(x + j) - along * load(v + j));
    }
}
