/* An orthonormal basis of ensemble space that sets the global parameters' directions apart. */
#ifndef EK_BASIS_H
#define EK_BASIS_H

#include "simd/kernels.h"

size_t ek_basis_workspace(ek_index members);

/* Fills the rows of basis, (members, members) in lanes. The last row is the constant direction.
 * The rows before it span the anomalies of the count listed rows of the ensemble; their number,
 * the rank, is returned. The first members - 1 - rank rows span what is left. */
ek_index ek_split_basis(const ek_kernels *kernels, const ek_ensemble *ensemble, ek_index count,
                        const int32_t *rows, double *basis, double *workspace);

#endif
