#include "linalg/householder.h"

#include <string.h>

/* Columns before a block of lanes are skipped. Those within it hold values that nothing reads. */
static ek_index block_of(ek_index column) { return column / EK_LANES * EK_LANES; }

/* Finds reflector j, which clears a row after its column j + 1. */
static const double *clear_row(const ek_kernels *kernels, const double *row, ek_index j,
                               const ek_reduction *reduction)
{
    const ek_index n = reduction->n, width = ek_padded(n), from = block_of(j + 1);
    double *v = reduction->reflectors + j * width, scale;
    const ek_rows tail = ek_dense_rows(1, width - from, row + from);
    kernels->rescale(&tail, n - from, NULL, NULL, NULL, v + from);
    memset(v, 0, (size_t)(j + 1) * sizeof(double));
    const double squares = ek_dot(kernels, tail.width, v + from, v + from);
    reduction->beside[j] = ek_reflect_first(v + j + 1, squares, &scale);
    ek_row_times(kernels, &scale, 1, tail.width, v + from, v + from);
    return v;
}

/* Clears column j of a block into the top row, which it updates. The block is still to lose u p^T.
 * top, the block and p all start at the same column. */
static void clear_column(const ek_kernels *kernels, double *top, const ek_rows *block, ek_index j,
                         double *u, double *p)
{
    double first = top[j], scale;
    memset(u + block_of(block->count), 0, EK_LANES * sizeof(double));
    for (ek_index i = 0; i < block->count; i++)
        u[i] = block->values[i * block->stride + j];
    const ek_index length = ek_padded(block->count);
    const double left =
        ek_reflect_first(&first, first * first + ek_dot(kernels, length, u, u), &scale);
    ek_row_times(kernels, &scale, 1, length, u, u);
    first *= scale;
    kernels->combine(block, u, first, top, p);
    kernels->subtract_outer(1, block->width, 0, top, &first, p, NULL, NULL);
    top[j] = left;
}

void ek_tridiagonalise(const ek_kernels *kernels, double *matrix, ek_reduction *reduction)
{
    reduction->order = reduction->n;
    kernels->tridiagonalise(matrix, reduction);
}

void ek_bidiagonalise(const ek_kernels *kernels, ek_index rows, double *matrix,
                      ek_reduction *reduction)
{
    const ek_index n = reduction->n, width = reduction->width, narrow = ek_padded(n);
    double *v = reduction->scratch, *p = v + width, *q = p + width, *u = q + ek_padded(rows);
    reduction->order = ek_min(n, rows + 1);
    reduction->diagonal[reduction->order - 1] = reduction->beside[reduction->order - 1] = 0;
    memset(v, 0, (size_t)width * sizeof(double));
    for (ek_index j = 0; j < ek_min(rows, n); j++) {
        const ek_index from = block_of(j);
        double *top = matrix + j * width + from;
        const ek_rows block = {rows - j - 1, width - from, width, top + width, NULL};
        clear_column(kernels, top, &block, j - from, u, p);
        reduction->diagonal[j] = top[j - from];
        if (j < n - 1) { /* both reflections reach the block in one pass */
            memcpy(v + from, clear_row(kernels, top - from, j, reduction) + from,
                   (size_t)(narrow - from) * sizeof(double));
            const double along = ek_dot(kernels, block.width, p, v + from);
            kernels->subtract_outer(1, block.width, 0, p, &along, v + from, NULL, NULL);
            kernels->dots(&block, v + from, q);
        }
        kernels->subtract_outer(block.count, block.width, width, top + width, u, p,
                                j < n - 1 ? q : NULL, v + from);
    }
}

void ek_fold_rows(const ek_kernels *kernels, ek_index rows, double *matrix,
                  const ek_reduction *reduction)
{
    const ek_index n = reduction->n, width = reduction->width;
    double *p = reduction->scratch, *u = p + width;
    for (ek_index j = 0; j < n; j++) {
        const ek_index from = block_of(j);
        double *top = matrix + j * width + from, *below = matrix + n * width + from;
        const ek_rows block = {rows, width - from, width, below, NULL};
        clear_column(kernels, top, &block, j - from, u, p);
        kernels->subtract_outer(rows, block.width, width, below, u, p, NULL, NULL);
        memset(top, 0, (size_t)(j - from) * sizeof(double));
    }
}

void ek_reduced_basis(const ek_kernels *kernels, const ek_reduction *reduction, double *basis)
{
    const ek_index order = reduction->order, width = ek_padded(reduction->n);
    memset(basis, 0, (size_t)(order * width) * sizeof(double));
    for (ek_index i = 0; i < order; i++)
        basis[i * width + i] = 1;
    for (ek_index next = order - 1; next > 0; next--) {
        const ek_index from = block_of(next);
        const double *v = reduction->reflectors + (next - 1) * width + from;
        double *corner = basis + next * width + from;
        const ek_rows block = {order - next, width - from, width, corner, NULL};
        kernels->dots(&block, v, reduction->scratch);
        kernels->subtract_outer(block.count, block.width, width, corner, reduction->scratch, v,
                                NULL, NULL);
    }
}
