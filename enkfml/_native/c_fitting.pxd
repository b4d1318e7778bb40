from libc.stdint cimport int32_t

from .c cimport ek_kernels


cdef extern from "fitting/fitting.h" nogil:
    ctypedef struct ek_forcing:
        const double *std
        int continuous

    ctypedef struct ek_record:
        Py_ssize_t variables, nodes
        const double *span
        const int32_t *first
        const double *weights
        const double *values
        const double *std

    ctypedef struct ek_linear:
        Py_ssize_t columns
        const double *transition
        const double *shift
        ek_forcing noise
        double *innovations
        double *spreads
        double *means
        double *roots
        int smooth
        double *covariances

    # An exception in the model comes back through C as -1.
    ctypedef int (*ek_advance_lanes)(void *argument, Py_ssize_t node) except -1 nogil

    ctypedef struct ek_course:
        Py_ssize_t variables, nodes, members
        double *lanes
        const double *nudges
        ek_advance_lanes advance
        void *argument

    ctypedef struct ek_copies:
        Py_ssize_t copies, groups
        const double *noise
        int continuous
        const int32_t *group
        const double *factors
        const double *anchors
        const double *mean
        const double *root
        double *innovations
        double *spreads

    size_t ek_linear_workspace(const ek_record *record, const ek_linear *job)
    void ek_linear_solve(const ek_kernels *kernels, const ek_record *record, const ek_linear *job,
                         double *workspace)
    int ek_linearise(const ek_course *course, const double *path, const double *steps,
                     double *transition, double *shift) except -1
    size_t ek_copies_workspace(Py_ssize_t variables, Py_ssize_t copies)
    int ek_filter_copies(const ek_record *record, const ek_course *course, const ek_copies *job,
                         double *workspace) except -1

cdef extern from "fitting/wide.h":
    enum: EK_LEAST_WIDE
