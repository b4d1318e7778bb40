/* A register-blocked matrix product for matrices that fit in cache, so nothing is packed. */
#include "simd/kernels.h"
#include "simd/vector.h"

/* Twelve accumulators hide the latency of two multiply-add units and fit 16 registers. */
enum { BLOCK_ROWS = 6, BLOCK_VECTORS = 2, DEPTH_PER_PASS = 128 };

TEMPLATE void product_block(const ek_product *p, ek_index row, ek_index column, int rows,
                            int vectors)
{
    vec sum[BLOCK_ROWS][BLOCK_VECTORS];
    const ek_index a_row = p->a_row, a_column = p->a_column, b_row = p->b_row, c_row = p->c_row;
    const double *a = p->a + row * a_row, *b = p->b + column;
    UNROLL for (int i = 0; i < rows; i++)
    {
        UNROLL for (int j = 0; j < vectors; j++) sum[i][j] = splat(0);
    }
    for (ek_index k = p->depth; k > 0; k--, a += a_column, b += b_row) {
        UNROLL for (int i = 0; i < rows; i++)
        {
            vec factor = splat(a[i * a_row]);
            UNROLL for (int j = 0; j < vectors; j++) sum[i][j] += factor * load(b + j * EK_WIDTH);
        }
    }
    const double alpha = p->alpha, beta = p->beta, *base = p->base;
    double *c = p->c;
    UNROLL for (int i = 0; i < rows; i++)
    {
        UNROLL for (int j = 0; j < vectors; j++)
        {
            ek_index at = (row + i) * c_row + column + j * EK_WIDTH;
            store(c + at, base ? alpha * sum[i][j] + beta * load(base + at) : alpha * sum[i][j]);
        }
    }
}

TEMPLATE void product_panel(const ek_product *p, ek_index column, int vectors)
{
    ek_index row = p->symmetric ? column : 0;
    /* A last 8 rows go faster as 4 + 4 than as 6 + 2. */
    for (; p->rows - row >= BLOCK_ROWS && p->rows - row != 8; row += BLOCK_ROWS)
        product_block(p, row, column, BLOCK_ROWS, vectors);
    for (; p->rows - row >= 4; row += 4)
        product_block(p, row, column, 4, vectors);
    for (; p->rows - row >= 2; row += 2)
        product_block(p, row, column, 2, vectors);
    if (row < p->rows)
        product_block(p, row, column, 1, vectors);
}

static void product_pass(const ek_product *p)
{
    ek_index column = 0;
    for (; column + BLOCK_VECTORS * EK_WIDTH <= p->width; column += BLOCK_VECTORS * EK_WIDTH)
        product_panel(p, column, BLOCK_VECTORS);
    if (BLOCK_VECTORS * EK_WIDTH > EK_LANES && column < p->width)
        product_panel(p, column, 1);
}

/* Fills in what a symmetric product skipped: the blocks above the diagonal, and the padding. */
static void mirror(ek_index n, ek_index width, ek_index stride, double *c)
{
    const ek_index panel = BLOCK_VECTORS * EK_WIDTH;
    for (ek_index column = panel; column < width; column += panel) {
        const ek_index end = ek_min(column + panel, width), above = ek_min(column, n);
        if (end <= n) { /* the usual case, in square tiles */
            for (ek_index i = 0; i < above; i += EK_WIDTH)
                for (ek_index j = column; j < end; j += EK_WIDTH)
                    transpose(c + j * stride + i, c + i * stride + j, stride);
            continue;
        }
        for (ek_index i = 0; i < above; i++)
            for (ek_index j = column; j < end; j++)
                c[i * stride + j] = j < n ? c[j * stride + i] : 0;
    }
}

static void product(const ek_product *whole)
{
    ek_product pass = *whole;
    for (ek_index left = whole->depth;; left -= DEPTH_PER_PASS) {
        pass.depth = ek_min(left, DEPTH_PER_PASS);
        product_pass(&pass);
        if (left <= DEPTH_PER_PASS)
            break;
        pass.a += DEPTH_PER_PASS * pass.a_column;
        pass.b += DEPTH_PER_PASS * pass.b_row;
        pass.base = pass.c;
        pass.beta = 1;
    }
    if (whole->symmetric && !whole->unfinished)
        mirror(whole->rows, whole->width, whole->c_row, whole->c);
}
