/* The same polynomials at each of several sites, driven by tables.
 *
 * shape holds sites, reads, features and outputs, followed by three tables:
 *   (features, 2)     feature 0 is the constant; feature f is feature [f][0] times read [f][1]
 *   (sites, reads)    the variable that each read of a site takes
 *   (sites, outputs)  the variable whose tendency each output of a site adds to
 * The parameters are (outputs, features). It needs features values of scratch. */
#include "simd/vector.h"

static void polynomial(const int32_t *shape, const vec *restrict x, const vec *restrict p,
                       vec *restrict dxdt, vec *restrict feature)
{
    const ek_index sites = shape[0], reads = shape[1], features = shape[2], outputs = shape[3];
    const int32_t *recipe = shape + 4, *read = recipe + 2 * features, *write = read + sites * reads;
    feature[0] = splat(1);
    for (ek_index site = 0; site < sites; site++, read += reads, write += outputs) {
        for (ek_index f = 1; f < features; f++)
            feature[f] = feature[recipe[2 * f]] * x[read[recipe[2 * f + 1]]];
        for (ek_index output = 0; output < outputs; output++) {
            const vec *coefficient = p + output * features;
            vec sum = dxdt[write[output]];
            for (ek_index f = 0; f < features; f++)
                sum += coefficient[f] * feature[f];
            dxdt[write[output]] = sum;
        }
    }
}
