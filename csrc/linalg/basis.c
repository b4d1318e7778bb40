#include "linalg/basis.h"

#include <math.h>
#include <string.h>

/* A direction whose new part is smaller than this, relative to its length, adds no rank. */
#define DEPENDENT 1e-11

size_t ek_basis_workspace(ek_index members) { return (size_t)(3 * ek_padded(members)); }

/* Reflects the first free rows of the basis so that the last of them points along what direction
 * has in their span. Returns 0 if it has nothing there. */
static int split_off(const ek_kernels *kernels, ek_index free, ek_index width,
                     const double *direction, double *basis, double *workspace)
{
    double *normal = workspace, *image = workspace + width, squares = 0;
    ek_rows rows = ek_dense_rows(free, width, basis);
    kernels->dots(&rows, direction, normal);
    for (ek_index k = 0; k < free; k++)
        squares += normal[k] * normal[k];
    if (!(squares > DEPENDENT * DEPENDENT * ek_dot(kernels, width, direction, direction)))
        return 0;
    double length = copysign(sqrt(squares), normal[free - 1]);
    normal[free - 1] += length;
    kernels->combine(&rows, normal, 0, NULL, image);
    ek_product reflect = ek_cross_product(free, 1, width, normal, image, basis);
    reflect.alpha = -1 / (length * normal[free - 1]);
    reflect.beta = 1;
    reflect.base = basis;
    kernels->product(&reflect);
    return 1;
}

ek_index ek_split_basis(const ek_kernels *kernels, const ek_ensemble *ensemble, ek_index count,
                        const int32_t *rows, double *basis, double *workspace)
{
    const ek_index n = ensemble->members, width = ek_padded(n);
    double *direction = workspace + 2 * width;
    memset(basis, 0, (size_t)(n * width) * sizeof(double));
    for (ek_index j = 0; j < width; j++)
        direction[j] = j < n;
    for (ek_index j = 0; j < n; j++)
        basis[j * width + j] = 1;
    ek_index free = n - split_off(kernels, n, width, direction, basis, workspace);
    for (ek_index k = 0; k < count && free > 0; k++) {
        ek_rows row = {1, width, width, ensemble->values, rows + k};
        kernels->rescale(&row, n, ensemble->mean + rows[k], NULL, NULL, direction);
        free -= split_off(kernels, free, width, direction, basis, workspace);
    }
    return n - 1 - free;
}
