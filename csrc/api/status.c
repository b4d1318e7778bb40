#include "enkfml.h"

const char *ek_status_text(ek_status status)
{
    switch (status) {
    case EK_OK:
        return "success";
    case EK_BAD_ARGUMENT:
        return "a size, index, weight or standard deviation is out of range, or the members are "
               "too few for the global parameters";
    case EK_NOT_FINITE:
        return "the spread or an innovation is not finite, or overflowed";
    case EK_LAPACK_FAILED:
        return "a matrix decomposition did not converge";
    case EK_ILL_CONDITIONED:
        return "the observations are too accurate, beside the spread, for an LEnSRF of this size "
               "and half-width; use the LETKF, or a narrower prior";
    }
    return "unknown status";
}
