# Ensembles in lanes, and what observations see of them.
from libc.stdint cimport int32_t
from libc.string cimport memcpy


@cython.final
cdef class Ensemble:
    """One row per variable. values is the (rows, members) view without the padding.

    Whoever writes to values must call update_moments.
    """

    cdef c.ek_ensemble z
    cdef readonly Py_ssize_t rows, members
    # The views are made when first asked for, since most ensembles are used by C alone.
    cdef object block, values_view, moments_view, mean_view, std_view
    cdef Py_ssize_t width, skip

    def __init__(self, Py_ssize_t rows, Py_ssize_t members):
        require(rows >= 0 and members >= 1, "sizes")
        self.rows, self.members, self.width = rows, members, c.ek_padded(members)
        self.block = np.zeros(rows * (self.width + 2) + 8)
        self.values_view = self.moments_view = self.mean_view = self.std_view = None
        cdef double *start = data(self.block)
        self.skip = 2 * rows + (8 - <uintptr_t>(start + 2 * rows) // 8 % 8) % 8
        self.z = c.ek_ensemble(rows, members, start + self.skip, start, start + rows)

    @property
    def values(self):
        if self.values_view is None:
            lanes = self.block[self.skip:self.skip + self.rows * self.width]
            self.values_view = lanes.reshape(self.rows, self.width)[:, :self.members]
        return self.values_view

    @property
    def moments(self):
        if self.moments_view is None:
            self.moments_view = self.block[:2 * self.rows].reshape(2, self.rows)
        return self.moments_view

    @property
    def mean(self):
        if self.mean_view is None:
            self.mean_view = self.block[:self.rows]
        return self.mean_view

    @property
    def std(self):
        if self.std_view is None:
            self.std_view = self.block[self.rows:2 * self.rows]
        return self.std_view

    def __reduce__(self):
        return Ensemble, (self.rows, self.members), (self.values, self.moments)

    def __setstate__(self, state):
        self.values[...], self.moments[...] = state

    def write(self, Py_ssize_t first, const double[:, ::1] array not None):
        """Sets the rows from first on to a (members, count) array."""
        cdef Py_ssize_t count = array.shape[1]
        require(array.shape[0] == self.members and 0 <= first <= self.rows - count, "shapes")
        with nogil:
            c.ek_pack(self.members, count, &array[0, 0], count, self.z.values + first * self.width)

    def read(self, Py_ssize_t first, Py_ssize_t stop):
        """A copy of the rows [first, stop) as a (members, count) array."""
        require(0 <= first <= stop <= self.rows, "rows")
        result = np.empty((self.members, stop - first))
        cdef double *out = data(result)
        with nogil:
            c.ek_unpack(self.members, stop - first, self.z.values + first * self.width, out,
                        stop - first)
        return result

    cpdef copy_from(self, Ensemble other):
        require(other.rows == self.rows and other.members == self.members, "ensembles")
        if other is not self:
            self.copy_rows(0, other, 0, self.rows)

    cpdef Ensemble copy(self):
        result = Ensemble(self.rows, self.members)
        result.copy_from(self)
        return result

    def joined(self, Py_ssize_t first, Ensemble other not None):
        """A new ensemble of these rows from first on, and then the other's."""
        require(0 <= first <= self.rows and other.members == self.members, "ensembles")
        cdef Py_ssize_t own = self.rows - first
        result = Ensemble(own + other.rows, self.members)
        result.copy_rows(0, self, first, own)
        result.copy_rows(own, other, 0, other.rows)
        return result

    cdef void copy_rows(self, Py_ssize_t to, Ensemble other, Py_ssize_t first,
                        Py_ssize_t count) noexcept:
        with nogil:
            memcpy(self.z.values + to * self.width, other.z.values + first * self.width,
                   count * self.width * sizeof(double))
            memcpy(self.z.mean + to, other.z.mean + first, count * sizeof(double))
            memcpy(self.z.std + to, other.z.std + first, count * sizeof(double))

    cpdef bint update_moments(self, Engine engine) except -1:
        """Returns whether every member is finite."""
        cdef const c.ek_context *context = engine.ready()
        cdef c.ek_status status
        with nogil:
            status = c.ek_update_moments(context, &self.z)
        return status == c.EK_OK

    cdef bint grew(self, Ensemble earlier, double factor) except -1:
        """Whether any row's spread is more than factor times what it was."""
        require(earlier.rows == self.rows, "rows")
        cdef Py_ssize_t i
        cdef bint grown = False
        for i in range(self.rows):
            grown |= self.z.std[i] > factor * earlier.z.std[i]
        return grown

    def wider_than(self, const double[::1] limits not None):
        """Whether the spread of any of the first rows is over its limit."""
        require(limits.shape[0] <= self.rows, "rows")
        cdef Py_ssize_t i
        cdef bint wider = False
        for i in range(limits.shape[0]):
            wider |= self.z.std[i] > limits[i]
        return wider

    def within(self, double bound):
        """Whether every mean and spread is smaller than bound."""
        cdef Py_ssize_t i
        cdef bint inside = True
        for i in range(self.rows):
            inside &= -bound < self.z.mean[i] < bound and self.z.std[i] < bound
        return inside

    def extremes(self):
        """The largest size of a mean or spread, and of a mean over its spread."""
        cdef Py_ssize_t i
        cdef double size = 0, ratio = 0
        for i in range(self.rows):
            size = max(size, abs(self.z.mean[i]), self.z.std[i])
            if self.z.std[i] > 0:
                ratio = max(ratio, abs(self.z.mean[i]) / self.z.std[i])
        return size, ratio

    cpdef multiply(self, Engine engine, Ensemble matrix):
        """Replaces the anomalies by their product with a (members, members) matrix."""
        require(matrix.rows == matrix.members == self.members, "shapes")
        cdef const c.ek_context *context = engine.ready()
        cdef double *space = engine.workspace(c.ek_multiply_workspace(context, self.members))
        cdef c.ek_status status
        with nogil:
            status = c.ek_multiply_rows(context, self.rows, self.members, self.z.values,
                                        self.z.mean, matrix.z.values, self.z.mean, &self.z, space)
        check(status)

    cdef Py_ssize_t split(self, Engine engine, const int32_t[::1] rows, Ensemble basis) except -1:
        """Fills the first rows of basis with the free directions, and counts them."""
        check_indices(rows, 0, self.rows)
        cdef double *space = engine.workspace(c.ek_basis_workspace(self.members))
        return self.members - 1 - c.ek_split_basis(
            engine.context.kernels, &self.z, rows.shape[0], &rows[0], basis.z.values, space)

    def free_directions(self, Engine engine not None, const int32_t[::1] rows not None):
        """Orthonormal rows spanning the anomalies that are uncorrelated with the given rows."""
        basis = Ensemble(self.members, self.members)
        return basis.values[:self.split(engine, rows, basis)]

    def spread_about(self, Engine engine not None, const double[::1] centre, double scale,
                     Ensemble out=None):
        """The anomalies times scale, about another mean or about 0. The moments are left stale."""
        out = out or Ensemble(self.rows, self.members)
        require(out.rows == self.rows and out.members == self.members, "ensembles")
        require(centre is None or centre.shape[0] == self.rows, "rows")
        c.ek_spread_about(engine.context.kernels, &self.z, NULL if centre is None else &centre[0],
                          scale, out.z.values)
        return out

    def orthonormalise(self, Engine engine not None):
        """Gram-Schmidt on the rows, as they are and in place. Returns whether none depends on
        those before it; if one does, they are left in disorder."""
        cdef double *space = engine.workspace(2 * self.rows)
        cdef Py_ssize_t i
        for i in range(self.rows):
            if not c.ek_orthonormalise(engine.context.kernels, i, self.width, self.z.values, space,
                                       space + self.rows):
                return False
        return True

    @staticmethod
    def of(array):
        """From a (rows, members) array. The moments are left stale."""
        result = Ensemble(*array.shape)
        result.values[...] = array
        return result


cdef int check_indices(const int32_t[::1] indices, Py_ssize_t low, Py_ssize_t stop) except -1:
    cdef Py_ssize_t k
    cdef int32_t least = low, most = low - 1
    for k in range(indices.shape[0]):
        least = min(least, indices[k])
        most = max(most, indices[k])
    return require(least >= low and most < stop, "indices")


cdef object new_array = np.empty


@cython.final
@cython.no_gc
@cython.internal
cdef class Borrowed:
    """The memory of a contiguous array. A typed memoryview would cost a small filter a tenth of
    its cycle, and this costs nothing while the array stays the same."""

    cdef Py_buffer view
    cdef void *array
    cdef Py_ssize_t size

    cdef int borrow(self, array, const char *kind) except -1:
        if <void *>array == self.array:
            return 0
        self.release()
        PyObject_GetBuffer(array, &self.view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
        self.array, self.size = <void *>array, self.view.len // self.view.itemsize
        # A 32-bit integer is a long on Windows.
        cdef bint fits = self.view.itemsize == 4 and self.view.format[0] in b"il"
        if not (fits if kind[0] == b"i" else self.view.format[0] == kind[0]):
            self.release()
            raise TypeError("mismatched array type")
        return 0

    cdef inline double *doubles(self) noexcept nogil:
        return <double *>self.view.buf

    cdef const int32_t *rows(self, array, Py_ssize_t count, Py_ssize_t stop) except? NULL:
        """Borrows count indices, which must be from 0 up to stop."""
        self.borrow(array, b"i")
        require(self.size == count, "observations")
        cdef const int32_t *index = <const int32_t *>self.view.buf
        cdef Py_ssize_t j
        cdef bint inside = True
        for j in range(count):
            inside &= <size_t>index[j] < <size_t>stop
        require(inside, "indices")
        return index

    cdef void release(self) noexcept:
        if self.array != NULL:
            PyBuffer_Release(&self.view)
        self.array = NULL

    def __dealloc__(self):
        self.release()


@cython.final
cdef class Observed:
    """Observations in units of their errors: Y, d, and the forecast that they were made from."""

    cdef c.ek_observed y
    cdef readonly object anomalies, innovations
    # (2, count): the forecast's mean and spread. A new array each time, for the caller to keep.
    cdef public object forecast
    cdef object lanes, row
    cdef Borrowed rows, values, std, out
    cdef Py_ssize_t capacity

    def __init__(self, Py_ssize_t members):
        require(members >= 2, "members")
        self.y.members, self.y.count, self.capacity = members, -1, -1
        self.rows, self.values, self.std, self.out = Borrowed(), Borrowed(), Borrowed(), Borrowed()
        self.resize(0)

    def __reduce__(self):
        return Observed, (self.y.members,)

    cpdef resize(self, Py_ssize_t count):
        require(count >= 0, "count")
        if count > self.capacity:
            self.lanes = aligned_zeros(count, c.ek_padded(self.y.members))
            self.row = np.zeros(count)
            self.y.anomalies, self.y.innovations = data(self.lanes), data(self.row)
            self.capacity, self.y.count = count, -1
        if count != self.y.count:
            self.y.count = count
            self.anomalies = self.lanes[:count, :self.y.members]
            self.innovations = self.row[:count]

    def linearised(self, miss, slopes, precision, control):
        """Takes the misses at a control vector, and their derivative. Returns the cost there."""
        self.values.borrow(miss, b"d")
        self.std.borrow(precision, b"d")
        self.out.borrow(control, b"d")
        cdef Py_ssize_t j, k, count = self.values.size, n = self.y.members
        require(count == self.std.size and n == self.out.size, "observations")
        self.resize(count)
        self.anomalies[...] = slopes
        cdef const double *w = self.out.doubles()
        cdef double *row
        cdef double weight, scaled, cost = 0
        for k in range(n):
            cost += w[k] * w[k]
        for j in range(count):
            row, weight = self.y.anomalies + j * c.ek_padded(n), self.std.doubles()[j]
            scaled = weight * self.values.doubles()[j]
            cost += scaled * scaled
            for k in range(n):
                row[k] *= weight
                scaled += row[k] * w[k]
            self.y.innovations[j] = scaled
        return cost

    cpdef observe(self, Engine engine, Ensemble ensemble, rows, values, std):
        """Observation j sees rows[j] of the ensemble."""
        self.values.borrow(values, b"d")
        self.std.borrow(std, b"d")
        cdef Py_ssize_t j, count = self.values.size
        cdef const int32_t *row = self.rows.rows(rows, count, ensemble.rows)
        require(count == self.std.size, "observations")
        require(ensemble.members == self.y.members, "members")
        self.resize(count)
        self.forecast = new_array((2, count))
        self.out.borrow(self.forecast, b"d")
        cdef double *forecast = self.out.doubles()
        cdef const c.ek_context *context = engine.ready()
        with nogil:
            c.ek_observe(context, &ensemble.z, row, self.values.doubles(), self.std.doubles(),
                         &self.y)
            for j in range(count):
                forecast[j], forecast[count + j] = ensemble.z.mean[row[j]], ensemble.z.std[row[j]]
