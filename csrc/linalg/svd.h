/* The thin singular value decomposition of a matrix in lanes. */
#ifndef EK_SVD_H
#define EK_SVD_H

#include "simd/kernels.h"

/* a = sum of values[k] left[k]^T right[k], for k below count, in no particular order. */
typedef struct {
    ek_index rows, columns, count;
    double *values;
    double *left;  /* (count, rows) */
    double *right; /* (count, columns) */
    double *transposed, *scratch;
    ek_index scratch_size;
} ek_svd;

ek_svd ek_svd_in(ek_arena *arena, ek_index rows, ek_index columns);

/* a is (rows, columns), and is left as it is. */
ek_status ek_decompose_matrix(const ek_context *context, const double *a, const ek_svd *svd);

#endif
