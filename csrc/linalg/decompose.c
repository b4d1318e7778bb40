#include "linalg/decompose.h"

#include <math.h>
#include <string.h>

#include "linalg/symmetric.h"

/* From about here on, LAPACK's divide and conquer is faster than plain QL steps. */
enum { LARGEST_SMALL = 64 };

static ek_index eigen_doubles(ek_index n) { return 1 + 70 * n + 2 * n * n; }
static ek_index eigen_integers(ek_index n) { return 3 + 5 * n; }

size_t ek_eigen_workspace(ek_index n) { return (size_t)(eigen_doubles(n) + eigen_integers(n)); }

static ek_status eigen_by_lapack(const ek_context *context, ek_index n, double *matrix,
                                 double *eigenvalues, double *workspace)
{
    ek_blas_int order = (ek_blas_int)n, stride = (ek_blas_int)ek_padded(n), info;
    ek_blas_int doubles = (ek_blas_int)eigen_doubles(n), integers = (ek_blas_int)eigen_integers(n);
    char job = 'V', triangle = 'L';
    context->lapack->dsyevd(&job, &triangle, &order, matrix, &stride, eigenvalues, workspace,
                            &doubles, (ek_blas_int *)(workspace + doubles), &integers, &info);
    return info ? EK_LAPACK_FAILED : EK_OK;
}

ek_status ek_eigen(const ek_context *context, ek_index n, double *matrix, double *eigenvalues,
                   double *workspace)
{
    if (n <= LARGEST_SMALL && !context->lapack_only) {
        const ek_index width = ek_padded(n);
        for (ek_index i = 0; i < n; i++)
            for (ek_index j = n; j < width; j++)
                matrix[i * width + j] = 0;
        const double squares = ek_dot(context->kernels, n * width, matrix, matrix);
        if (squares > 1e-200 && squares < 1e200)
            return ek_small_eigen(context->kernels, n, matrix, eigenvalues, workspace)
                       ? EK_OK
                       : EK_LAPACK_FAILED;
    }
    return eigen_by_lapack(context, n, matrix, eigenvalues, workspace);
}

ek_spectrum ek_spectrum_in(ek_arena *arena, ek_index rows, ek_index n)
{
    ek_spectrum spectrum = {.n = n, .lapack_size = (ek_index)ek_eigen_workspace(n) + rows};
    spectrum.values = ek_take(arena, n);
    spectrum.vectors = ek_take(arena, n * ek_padded(n));
    spectrum.lapack = ek_take(arena, spectrum.lapack_size);
    return spectrum;
}

static ek_status singular_values(const ek_context *context, ek_index rows, double *y,
                                 ek_spectrum *spectrum)
{
    ek_blas_int n = (ek_blas_int)spectrum->n, columns = (ek_blas_int)rows, info;
    ek_blas_int stride = (ek_blas_int)ek_padded(n), size = (ek_blas_int)spectrum->lapack_size;
    char thin = 'S', overwrite = 'O';
    spectrum->count = ek_min(rows, n);
    memset(spectrum->vectors, 0, (size_t)(spectrum->count * stride) * sizeof(double));
    /* LAPACK reads the row-major Y as its transpose. */
    context->lapack->dgesvd(&thin, &overwrite, &n, &columns, y, &stride, spectrum->values,
                            spectrum->vectors, &stride, y, &stride, spectrum->lapack, &size, &info);
    for (ek_index k = 0; k < spectrum->count; k++)
        spectrum->values[k] *= spectrum->values[k];
    return info ? EK_LAPACK_FAILED : EK_OK;
}

ek_status ek_decompose(const ek_context *context, ek_index rows, double *y, const double *gram,
                       double trace, ek_spectrum *spectrum)
{
    const ek_index n = spectrum->n;
    if (!isfinite(trace))
        return EK_NOT_FINITE;
    spectrum->singular = trace > EK_LARGEST_SAFE_TRACE || 2 * rows <= n;
    if (spectrum->singular)
        return singular_values(context, rows, y, spectrum);
    if (gram) {
        memcpy(spectrum->vectors, gram, (size_t)(n * ek_padded(n)) * sizeof(double));
    } else {
        ek_product product = ek_cross_product(n, rows, n, y, y, spectrum->vectors);
        context->kernels->product(&product);
    }
    spectrum->count = n;
    /* The spectrum is wide here, and LAPACK finds its small end more accurately. */
    return eigen_by_lapack(context, n, spectrum->vectors, spectrum->values, spectrum->lapack);
}

void ek_spectrum_apply(const ek_kernels *kernels, const ek_spectrum *spectrum, ek_function function,
                       const double *x, double *out, double *scratch)
{
    /* The vectors may not span everything; the rest has eigenvalue zero. */
    const double at_zero = ek_function_at(function, 0);
    ek_rows vectors = ek_dense_rows(spectrum->count, ek_padded(spectrum->n), spectrum->vectors);
    kernels->dots(&vectors, x, scratch);
    for (ek_index k = 0; k < spectrum->count; k++)
        scratch[k] *= ek_function_at(function, spectrum->values[k]) - at_zero;
    kernels->combine(&vectors, scratch, at_zero, x, out);
}

void ek_spectrum_matrix(const ek_kernels *kernels, const ek_spectrum *spectrum,
                        ek_function function, double *out, double *scratch)
{
    const ek_index n = spectrum->n, width = ek_padded(n);
    const double at_zero = ek_function_at(function, 0);
    for (ek_index k = 0; k < spectrum->count; k++) {
        double change = ek_function_at(function, spectrum->values[k]) - at_zero;
        ek_row_times(kernels, &change, 1, width, spectrum->vectors + k * width,
                     scratch + k * width);
    }
    ek_product product = ek_cross_product(n, spectrum->count, n, spectrum->vectors, scratch, out);
    product.symmetric = 1;
    kernels->product(&product);
    for (ek_index i = 0; i < n; i++)
        out[i * width + i] += at_zero;
}

/* Gaussian elimination, which needs no pivoting on a positive definite matrix. */
double ek_log_determinant(const ek_kernels *kernels, ek_index n, const double *gram,
                          double *scratch)
{
    const ek_index width = ek_padded(n);
    double *factor = scratch + n * width, logarithm = 0, pivots = 1;
    for (ek_index i = 0; i < n; i++) {
        /* Earlier rows keep minus their reciprocal pivot on the diagonal, which no later row
         * reads for anything else. */
        for (ek_index k = 0; k < i; k++)
            factor[k] = scratch[k * width + i] * scratch[k * width + k];
        ek_index from = i / EK_LANES * EK_LANES, at = i * width + from;
        ek_rows earlier = {i, width - from, width, scratch + from, NULL};
        kernels->combine(&earlier, factor, 1, gram + at, scratch + at);
        double pivot = 1 + scratch[i * width + i];
        scratch[i * width + i] = -1 / pivot;
        pivots *= pivot;
        if (pivots > 1e100) {
            logarithm += log(pivots);
            pivots = 1;
        }
    }
    return logarithm + log(pivots);
}
