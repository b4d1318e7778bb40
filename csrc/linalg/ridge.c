#include "linalg/ridge.h"

#include <math.h>
#include <string.h>

/* Up to this trace, the rounding error of Y^T Y is about 1e-11 at most, beside the identity. */
#define LARGEST_GRAM_TRACE 1e5

void ek_ridge_in(ek_arena *arena, ek_index rows, ek_index n, ek_index columns, ek_ridge *ridge)
{
    const ek_index width = ek_padded(columns), narrow = ek_padded(n), order = ek_min(n, rows + 1);
    const ek_index tallest = (rows > n ? width + EK_GRAM_ROWS : rows) + EK_LANES;
    ek_reduction *reduction = &ridge->reduction;
    reduction->n = n;
    reduction->width = width;
    reduction->diagonal = ek_take(arena, order);
    reduction->beside = ek_take(arena, order);
    reduction->scratch = ek_take(arena, 2 * (width + ek_padded(tallest)));
    reduction->reflectors = ek_take(arena, order * narrow);
    ridge->weights = ek_take(arena, tallest * width);
    ridge->per_pivot = ek_take(arena, order * EK_MOST_POLES);
    ridge->ratio = ek_take(arena, order * EK_MOST_POLES);
    ridge->solved = ek_take(arena, order * EK_MOST_POLES);
    ridge->vector = ek_take(arena, width);
    ridge->basis = ek_take(arena, order * narrow);
    ridge->root = ek_take(arena, order * ek_padded(order));
    ridge->poles.count = 0;
}

/* Copies up to most rows from first on, and returns how many. */
static ek_index gather(const ek_kernels *kernels, const ek_regression *problem, ek_index first,
                       ek_index most, ek_index width, double *out)
{
    ek_rows rows = problem->rows;
    rows.count = ek_min(most, rows.count - first);
    if (rows.index)
        rows.index += first;
    else
        rows.values += first * rows.stride;
    if (!problem->column) {
        rows.width = width;
        kernels->rescale(&rows, width, NULL, problem->scale + first, NULL, out);
        return rows.count;
    }
    for (ek_index r = 0; r < rows.count; r++, out += width) {
        memset(out + width - EK_LANES, 0, EK_LANES * sizeof(double));
        memcpy(out, rows.values + r * rows.stride, (size_t)rows.width * sizeof(double));
        out[rows.width] = problem->column[first + r];
    }
    return rows.count;
}

void ek_gram(const ek_kernels *kernels, const ek_regression *problem, ek_index width, double *chunk,
             double *gram)
{
    for (ek_index first = 0; first < problem->rows.count; first += EK_GRAM_ROWS) {
        const ek_index count = gather(kernels, problem, first, EK_GRAM_ROWS, width, chunk);
        ek_product product = ek_cross_product(width, count, width, chunk, chunk, gram);
        product.beta = 1;
        product.base = first ? gram : NULL;
        product.unfinished = first + count < problem->rows.count;
        kernels->product(&product);
    }
}

static double squares_in_column(ek_index rows, ek_index width, const double *column)
{
    double sum = 0;
    for (ek_index i = 0; i < rows; i++)
        sum += column[i * width] * column[i * width];
    return sum;
}

/* Leaves U^T Z in the weights, and in the misfit what Y cannot explain. */
static void reduce_rows(const ek_kernels *kernels, const ek_regression *problem, ek_ridge *ridge)
{
    ek_reduction *reduction = &ridge->reduction;
    const ek_index n = reduction->n, width = reduction->width, count = problem->rows.count;
    double *matrix = ridge->weights, *below = matrix + n * width;
    ek_index rows = n;
    ridge->misfit = 0;
    if (count <= n + EK_GRAM_ROWS) {
        rows = gather(kernels, problem, 0, count, width, matrix);
        memset(matrix + rows * width, 0, (size_t)width * sizeof(double));
    } else {
        memset(matrix, 0, (size_t)(n * width) * sizeof(double));
        for (ek_index first = 0; first < count; first += EK_GRAM_ROWS) {
            const ek_index taken = gather(kernels, problem, first, EK_GRAM_ROWS, width, below);
            ek_fold_rows(kernels, taken, matrix, reduction);
            ridge->misfit += squares_in_column(taken, width, below + n);
        }
    }
    ek_bidiagonalise(kernels, rows, matrix, reduction);
    if (rows > n)
        ridge->misfit += squares_in_column(rows - n, width, below + n);
}

static void factor_tridiagonal(ek_ridge *ridge)
{
    const ek_index poles = ridge->poles.count;
    double *restrict lost = ridge->solved;
    memset(lost, 0, (size_t)poles * sizeof(double));
    for (ek_index i = 0; i < ridge->reduction.order; i++) {
        const double diagonal = ridge->reduction.diagonal[i], link = ridge->reduction.beside[i];
        double *restrict per_pivot = ridge->per_pivot + i * poles;
        double *restrict ratio = ridge->ratio + i * poles;
        for (ek_index k = 0; k < poles; k++) {
            per_pivot[k] = 1 / (ridge->poles.shift[k] + diagonal - lost[k]);
            ratio[k] = link * per_pivot[k];
            lost[k] = link * ratio[k];
        }
    }
}

/* The differential qd recurrence, in which nothing cancels: a pivot is a^2 plus an excess. */
static void factor_bidiagonal(ek_ridge *ridge)
{
    const ek_index poles = ridge->poles.count;
    double *restrict excess = ridge->solved;
    memcpy(excess, ridge->poles.shift, (size_t)poles * sizeof(double));
    for (ek_index i = 0; i < ridge->reduction.order; i++) {
        const double a = ridge->reduction.diagonal[i], b = ridge->reduction.beside[i];
        double *restrict per_pivot = ridge->per_pivot + i * poles;
        double *restrict ratio = ridge->ratio + i * poles;
        for (ek_index k = 0; k < poles; k++) {
            per_pivot[k] = 1 / (a * a + excess[k]);
            ratio[k] = a * b * per_pivot[k];
            excess[k] = ridge->poles.shift[k] + b * b * excess[k] * per_pivot[k];
        }
    }
}

/* Turns the rows of V^T Y^T Z into those of L^-1 V^T Y^T Z. */
static void eliminate_tridiagonal(ek_ridge *ridge)
{
    const ek_index n = ridge->reduction.n, width = ridge->reduction.width;
    double *row = ridge->weights;
    for (ek_index i = 0; i < n; i++, row += width) {
        for (ek_index j = n; i && j < width; j++)
            row[j] -= ridge->ratio[(i - 1) * ridge->poles.count] * row[j - width];
        ridge->misfit -= row[n] * row[n] * ridge->per_pivot[i * ridge->poles.count];
    }
}

/* The same from the rows of U^T Z, by Elden's (1977) rotations without their square roots. */
static void eliminate_bidiagonal(ek_ridge *ridge)
{
    const ek_index n = ridge->reduction.n, width = ridge->reduction.width;
    double *row = ridge->weights, *carried = ridge->vector, excess = 1;
    memset(carried, 0, (size_t)width * sizeof(double));
    for (ek_index i = 0; i < ridge->reduction.order; i++, row += width) {
        const double a = ridge->reduction.diagonal[i], b = ridge->reduction.beside[i];
        const double per_pivot = ridge->per_pivot[i * ridge->poles.count];
        const double next = 1 + b * b * excess * per_pivot, left = excess * row[n] - a * carried[n];
        ridge->misfit += left * left * per_pivot / (excess * next);
        for (ek_index j = n; j < width; j++) {
            const double given = row[j];
            row[j] = a * given + carried[j];
            carried[j] = b * per_pivot * (excess * given - a * carried[j]);
        }
        excess = next;
    }
}

static void substitute_back(ek_ridge *ridge)
{
    const ek_index n = ridge->reduction.n, width = ridge->reduction.width;
    const ek_index last = ridge->reduction.order - 1, poles = ridge->poles.count;
    double pivots = 1;
    ridge->log_determinant = 0;
    for (ek_index i = last; i >= 0; i--) {
        double *row = ridge->weights + i * width;
        for (ek_index j = n / EK_LANES * EK_LANES; j < n; j++)
            row[j] = 0;
        for (ek_index j = n; j < width; j++)
            row[j] = row[j] * ridge->per_pivot[i * poles] -
                     (i < last ? ridge->ratio[i * poles] * row[j + width] : 0);
        pivots *= ridge->per_pivot[i * poles];
        if (pivots < 1e-200 || i == 0) {
            ridge->log_determinant -= log(pivots);
            pivots = 1;
        }
    }
}

void ek_ridge_solve(const ek_kernels *kernels, const ek_regression *problem, double trace,
                    const double *gram, ek_ridge *ridge)
{
    const ek_index n = ridge->reduction.n, width = ridge->reduction.width;
    double *matrix = ridge->weights;
    ek_poles_on(trace, &ridge->poles);
    ridge->expanded = 0;
    if (problem->rows.count > n && trace < LARGEST_GRAM_TRACE) {
        if (gram)
            memcpy(matrix, gram, (size_t)((n + 1) * width) * sizeof(double));
        else
            ek_gram(kernels, problem, width, matrix + width * width, matrix);
        ridge->misfit = matrix[n * width + n];
        ek_tridiagonalise(kernels, matrix, &ridge->reduction);
        factor_tridiagonal(ridge);
        eliminate_tridiagonal(ridge);
    } else {
        reduce_rows(kernels, problem, ridge);
        factor_bidiagonal(ridge);
        eliminate_bidiagonal(ridge);
    }
    substitute_back(ridge);
}

/* The root is less the identity, which leaves the directions beyond order alone. The inverse of
 * L D L^T is built from its last row up: beyond the diagonal, a row is a multiple of the next. */
void ek_ridge_expand(const ek_kernels *kernels, ek_ridge *ridge)
{
    const ek_index order = ridge->reduction.order, poles = ridge->poles.count;
    const ek_index stride = ek_padded(order);
    ek_reduced_basis(kernels, &ridge->reduction, ridge->basis);
    for (ek_index i = order - 1; i >= 0; i--) {
        const double *restrict ratio = ridge->ratio + i * poles;
        double *restrict entry = ridge->solved + i * poles;
        for (ek_index k = 0; k < poles; k++)
            entry[k] = ridge->per_pivot[i * poles + k] +
                       (i < order - 1 ? ratio[k] * ratio[k] * entry[poles + k] : 0);
        for (ek_index j = 1; j < order - i; j++)
            for (ek_index k = 0; k < poles; k++) {
                /* Far entries would sink into the denormal numbers, which are slow. */
                const double value = -ratio[k] * entry[j * poles + k];
                entry[j * poles + k] = (value + 1e-150) - 1e-150;
            }
        const ek_rows entries = ek_dense_rows(order - i, poles, entry);
        double *corner = ridge->root + i * (stride + 1);
        kernels->dots(&entries, ridge->poles.weight, corner);
        corner[0] -= 1;
        for (ek_index j = 1; j < stride - i; j++)
            if (j < order - i)
                corner[j * stride] = corner[j];
            else
                corner[j] = 0;
    }
    ridge->expanded = 1;
}

/* Solves every shifted system for one right-hand side. */
static void solve_shifted(const ek_ridge *ridge, const double *reduced)
{
    const ek_index order = ridge->reduction.order, poles = ridge->poles.count;
    double *restrict solved = ridge->solved;
    const double *restrict ratio = ridge->ratio, *restrict per_pivot = ridge->per_pivot;
    for (ek_index k = 0; k < poles; k++)
        solved[k] = reduced[0];
    for (ek_index i = 1; i < order; i++)
        for (ek_index k = (i - 1) * poles; k < i * poles; k++)
            solved[k + poles] = reduced[i] - ratio[k] * solved[k];
    for (ek_index k = (order - 1) * poles; k < order * poles; k++)
        solved[k] *= per_pivot[k];
    for (ek_index i = order - 2; i >= 0; i--)
        for (ek_index k = i * poles; k < (i + 1) * poles; k++)
            solved[k] = solved[k] * per_pivot[k] - ratio[k] * solved[k + poles];
}

void ek_ridge_apply(const ek_kernels *kernels, const ek_ridge *ridge, const double *x,
                    double *reduced, double *root)
{
    const ek_index order = ridge->reduction.order, width = ek_padded(ridge->reduction.n);
    const ek_rows basis = ek_dense_rows(order, width, ridge->basis);
    const ek_rows reflectors = ek_dense_rows(order - 1, width, ridge->reduction.reflectors);
    const ek_rows solved = ek_dense_rows(order, ridge->poles.count, ridge->solved);
    if (ridge->expanded) {
        kernels->dots(&basis, x, reduced);
    } else {
        memcpy(reduced, x, (size_t)width * sizeof(double));
        kernels->reflect(&reflectors, 0, reduced);
        solve_shifted(ridge, reduced);
    }
    if (ridge->expanded) {
        ek_row_times(kernels, reduced, order, ek_padded(order), ridge->root, ridge->vector);
        kernels->combine(&basis, ridge->vector, 1, x, root);
    } else {
        memcpy(root, reduced, (size_t)width * sizeof(double));
        kernels->dots(&solved, ridge->poles.weight, root);
        kernels->reflect(&reflectors, 1, root);
    }
}

void ek_ridge_matrix(const ek_kernels *kernels, ek_ridge *ridge, double *root, double *shift,
                     double *scratch)
{
    const ek_index n = ridge->reduction.n, order = ridge->reduction.order, width = ek_padded(n);
    ek_ridge_expand(kernels, ridge);
    ek_product product = ek_plain_product(order, order, n, ridge->root, ridge->basis, scratch);
    kernels->product(&product);
    product = ek_cross_product(n, order, n, ridge->basis, scratch, root);
    product.symmetric = 1;
    kernels->product(&product);
    for (ek_index i = 0; i < n; i++)
        root[i * width + i] += 1;
    for (ek_index i = 0; i < order; i++)
        ridge->vector[i] = ridge->weights[i * ridge->reduction.width + n];
    ek_row_times(kernels, ridge->vector, order, width, ridge->basis, shift);
}
