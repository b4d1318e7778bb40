# cython: language_level=3, autotestdict=False
"""The C API, for other Cython extensions to cimport. It has nothing for Python code."""
from libc.stdint cimport uintptr_t

from enkfml._native import core as _core


cdef extern from "enkfml.h" nogil:
    const ek_kernels *ek_select_kernels(const char *)
    # capi.pxd gives the signatures, so only the addresses are declared here.
    void ek_status_text()
    void ek_gaspari_cohn()
    void ek_etkf_workspace()
    void ek_etkf()
    void ek_local_analysis_workspace()
    void ek_letkf()
    void ek_lensrf()
    void ek_advance_workspace()
    void ek_advance()


cdef const ek_lapack *lapack = <const ek_lapack *><uintptr_t>_core.LAPACK_TABLE
cdef const ek_kernels *kernels = ek_select_kernels(NULL)


cdef void default_context(ek_context *context) noexcept nogil:
    context[0] = ek_context(lapack, kernels, 1, NULL, NULL, 0)


cdef void bind(void *pointer, void *function) noexcept:
    (<void **>pointer)[0] = function


bind(&status_text, <void *>ek_status_text)
bind(&gaspari_cohn, <void *>ek_gaspari_cohn)
bind(&etkf_workspace, <void *>ek_etkf_workspace)
bind(&etkf, <void *>ek_etkf)
bind(&local_analysis_workspace, <void *>ek_local_analysis_workspace)
bind(&letkf, <void *>ek_letkf)
bind(&lensrf, <void *>ek_lensrf)
bind(&advance_workspace, <void *>ek_advance_workspace)
bind(&advance, <void *>ek_advance)
