# cython: language_level=3
"""An extension that calls the ETKF without the GIL. Compile it with enkfml.get_include()."""
from enkfml cimport capi

import numpy as np


def analyse(double[:, ::1] ensemble, const double[:, ::1] predicted, const double[::1] values,
            const double[::1] std):
    """Updates the ensemble in place."""
    cdef Py_ssize_t members = ensemble.shape[0], count = values.shape[0]
    cdef double[::1] workspace = np.empty(capi.etkf_workspace(members, count))
    cdef capi.ek_context context
    cdef capi.ek_status status
    with nogil:
        capi.default_context(&context)
        status = capi.etkf(&context, members, ensemble.shape[1], &ensemble[0, 0], count,
                           &predicted[0, 0], &values[0], &std[0], &ensemble[0, 0], &workspace[0])
    if status != capi.EK_OK:
        raise ValueError(capi.status_text(status).decode())
