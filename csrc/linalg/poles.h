/* Zolotarev's rational approximation of A^-1/2, as the quadrature of Hale, Higham and Trefethen
 * (2008): with A = I + G, it is a weighted sum of (G + shift I)^-1. The number of poles
 * grows as the logarithm of A's condition number, where a polynomial's degree grows as its root. */
#ifndef EK_POLES_H
#define EK_POLES_H

#include "linalg/chebyshev.h"

enum { EK_MOST_POLES = 128 }; /* enough for eigenvalues up to 1e34 */
/* Beyond this eigenvalue of G, the rounding of an ensemble of low rank shows in the analysis, and
 * only singular vectors keep it apart. */
#define EK_WIDEST_SPECTRUM 1e9

typedef struct {
    ek_index count;              /* a multiple of EK_LANES, or 0 before the first use */
    double shift[EK_MOST_POLES]; /* the first is 1, and serves A^-1 alone */
    double weight[EK_MOST_POLES];
} ek_poles;

/* Sets poles that are exact to rounding for eigenvalues of G from 0 to upper. They depend on upper
 * only through their count, so those of the last call are kept if that is unchanged. */
void ek_poles_on(double upper, ek_poles *poles);

#endif
