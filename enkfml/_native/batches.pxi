# The checks of the usual batch, which in NumPy would cost more than a small filter's cycle.
from libc.math cimport INFINITY

cdef object ndarray = np.ndarray, float64 = np.dtype(np.float64)
cdef object int32 = np.dtype(np.int32), int64 = np.dtype(np.int64)


cdef bint is_vector(array, kind, Py_ssize_t size) except -1:
    return type(array) is ndarray and array.dtype is kind and array.shape == (size,)


@cython.final
cdef class PlainBatches:
    cdef Py_ssize_t n_state
    cdef Borrowed borrowed

    def __init__(self, Py_ssize_t n_state):
        self.n_state, self.borrowed = n_state, Borrowed()

    def check(self, values, std, indices):
        """Private copies, if the values are finite, std is None or positive, and the indices are
        of state variables. Anything else gives None, and is left to the full checks."""
        if type(values) is not ndarray or values.ndim != 1:
            return None
        cdef Py_ssize_t j, count = len(values)
        if not (count and is_vector(values, float64, count)):
            return None
        values = values.copy()
        if not self.all_between(values, -INFINITY):
            return None

        if type(std) is not ndarray and isinstance(std, (float, int)):
            size, std = std, new_array(count)
            std.fill(size)
        elif is_vector(std, float64, count):
            std = std.copy()
        elif std is not None:
            return None
        if std is not None and not self.all_between(std, 0):
            return None

        if not (is_vector(indices, int64, count) or is_vector(indices, int32, count)):
            return None
        cdef const int64_t[::1] wide = indices.astype(int64)
        for j in range(count):
            if not 0 <= wide[j] < self.n_state:
                return None
        return values, std, indices.astype(int32)

    cdef bint all_between(self, array, double low) except -1:
        """Whether every entry is over low and finite."""
        self.borrowed.borrow(array, b"d")
        cdef const double *x = self.borrowed.doubles()
        cdef Py_ssize_t j
        cdef bint inside = True
        for j in range(self.borrowed.size):
            inside &= low < x[j] < INFINITY
        return inside
