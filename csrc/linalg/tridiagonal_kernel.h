/* Householder's reduction of a symmetric matrix. linalg/householder.h defines it.
 *
 * One pass over the rows applies a reflection and multiplies by the row that gives the next. That
 * row is not yet scaled, so the pass does not wait for a square root. */
#include "linalg/householder.h"
#include "simd/vector.h"

/* The last reflection is still to take v p^T + p v^T from the matrix. y is the matrix times x. */
typedef struct {
    double *v, *p, *x, *y;
} reflection;

/* Brings one row up to date. x becomes its entries between the diagonal and column n, and their sum
 * of squares is returned. */
TEMPLATE double settle_row(const reflection *h, ek_index j, ek_index n, ek_index width, double *row)
{
    const vec own_v = splat(h->v[j]), own_p = splat(h->p[j]);
    vec squares = splat(0);
    for (ek_index c = j / EK_WIDTH * EK_WIDTH; c < width; c += EK_WIDTH) {
        const vec entries = load(row + c) - own_v * load(h->p + c) - own_p * load(h->v + c);
        const vec x = entries * (lanes_below(n, c) - lanes_below(j + 1, c));
        store(row + c, entries);
        store(h->x + c, x);
        squares += x * x;
    }
    return lane_sum(squares);
}

/* Does so for the rows from first to n in one panel of columns, and fills that panel of y. */
TEMPLATE void settle_panel(const reflection *h, ek_index first, ek_index n, ek_index width,
                           ek_index column, int vectors, double *matrix)
{
    vec v[3], p[3], y[3];
    UNROLL for (int k = 0; k < vectors; k++)
    {
        v[k] = load(h->v + column + k * EK_WIDTH);
        p[k] = load(h->p + column + k * EK_WIDTH);
        y[k] = splat(0);
    }
    const double *of_v = h->v, *of_p = h->p, *of_x = h->x;
    double *row = matrix + first * width + column;
    for (ek_index r = first; r < n; r++, row += width) {
        const vec own_v = splat(of_v[r]), own_p = splat(of_p[r]), own_x = splat(of_x[r]);
        UNROLL for (int k = 0; k < vectors; k++)
        {
            const vec entries = load(row + k * EK_WIDTH) - own_v * p[k] - own_p * v[k];
            store(row + k * EK_WIDTH, entries);
            y[k] += own_x * entries;
        }
    }
    UNROLL for (int k = 0; k < vectors; k++) store(h->y + column + k * EK_WIDTH, y[k]);
}

static void tridiagonalise(double *matrix, const ek_reduction *reduction)
{
    const ek_index n = reduction->n, width = reduction->width, narrow = ek_padded(n);
    double *scratch = reduction->scratch;
    const reflection h = {scratch, scratch + width, scratch + 2 * width, scratch + 3 * width};
    for (ek_index c = 0; c < 2 * width; c += EK_WIDTH)
        store(scratch + c, splat(0));
    for (ek_index j = 0;; j++) {
        const double squares = settle_row(&h, j, n, width, matrix + j * width);
        reduction->diagonal[j] = matrix[j * width + j];
        if (j == n - 1)
            break;
        const ek_index next = j + 1, from = next / EK_WIDTH * EK_WIDTH;
        ek_index column = from;
        for (; column + 3 * EK_WIDTH <= width; column += 3 * EK_WIDTH)
            settle_panel(&h, next, n, width, column, 3, matrix);
        if (column + 2 * EK_WIDTH == width)
            settle_panel(&h, next, n, width, column, 2, matrix);
        else if (column < width)
            settle_panel(&h, next, n, width, column, 1, matrix);

        double first = h.x[next], scale, *kept = reduction->reflectors + j * narrow;
        const double length = -(reduction->beside[j] = ek_reflect_first(&first, squares, &scale));
        vec along = splat(0);
        for (ek_index c = from; c < width; c += EK_WIDTH) {
            const vec unit = lanes_below(next + 1, c) - lanes_below(next, c);
            const vec v = scale * (load(h.x + c) + length * unit);
            const vec p = scale * (load(h.y + c) + length * load(matrix + next * width + c));
            store(h.v + c, v);
            store(h.p + c, p);
            along += p * v;
        }
        along = splat(lane_sum(along) / 2);
        for (ek_index c = from; c < width; c += EK_WIDTH)
            store(h.p + c, load(h.p + c) - along * load(h.v + c));
        for (ek_index c = 0; c < narrow; c += EK_WIDTH)
            store(kept + c, c < from ? splat(0) : load(h.v + c));
    }
    reduction->beside[n - 1] = 0;
}
