/* Compiled once per instruction set, with EK_ISA and EK_WIDTH set by the build. */
#include "linalg/product_kernel.h"
#include "linalg/row_kernels.h"
#include "linalg/tridiagonal_kernel.h"
#include "models/runge_kutta_kernel.h"
#include "models/step_kernel.h"

#define JOIN(a, b) a##b
#define TABLE(isa) JOIN(ek_kernels_, isa)
#define QUOTE(text) #text
#define NAME(isa) QUOTE(isa)

const ek_kernels TABLE(EK_ISA) = {
    .name = NAME(EK_ISA),
    .width = EK_WIDTH,
    .product = product,
    .combine = combine,
    .dots = dots,
    .moments = moments,
    .covariances = covariances,
    .rescale = rescale,
    .clenshaw = clenshaw,
    .subtract_outer = subtract_outer,
    .reflect = reflect,
    .tridiagonalise = tridiagonalise,
    .integrate = integrate,
    .step = step_block,
};
