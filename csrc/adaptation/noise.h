/* Additive model noise, confined to some orthonormal directions of ensemble space. */
#ifndef EK_NOISE_H
#define EK_NOISE_H

#include "analysis/ensemble.h"

typedef struct {
    ek_index count;
    const int32_t *rows;
    const double *std; /* of the noise, for every row of the ensemble */
    ek_index room;
    const double *directions; /* (room, members) in lanes */
} ek_noise;

size_t ek_noise_root_workspace(const ek_noise *noise, ek_index members);

/* SQRT-CORE (Raanes, Carrassi and Bertino 2015): adds the noise's covariance to the ensemble's
 * with no random numbers, as far as the ensemble spans it. Leaves the moments stale. */
ek_status ek_noise_by_root(const ek_context *context, const ek_noise *noise,
                           const ek_ensemble *ensemble, double *workspace);

size_t ek_noise_triangle_workspace(ek_index count, ek_index members);

/* The same covariance from triangular factors, several times faster, with the members moved a
 * little further. It uses the kept rows in place of directions. Returns 0, changing nothing, if
 * the rows depend on each other. Unless it is NULL, link gets the (members, members) matrix that
 * keeps other anomalies' covariance with the rows. Leaves the moments stale. */
int ek_noise_by_triangle(const ek_kernels *kernels, const ek_noise *noise, ek_index kept,
                         const int32_t *kept_rows, const ek_ensemble *ensemble, double *link,
                         double *workspace);

size_t ek_noise_sampling_workspace(const ek_noise *noise, ek_index members);

/* normals is row-major (count, members). They are projected on the directions, so the noise
 * depends on the span of those and not on their choice. Leaves the moments stale. */
void ek_noise_by_sampling(const ek_kernels *kernels, const ek_noise *noise, const double *normals,
                          const ek_ensemble *ensemble, double *workspace);

#endif
