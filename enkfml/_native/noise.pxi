# Additive model noise.
from libc.math cimport sqrt

cdef enum:
    # With fewer free directions than this, noise is not confined to them.
    LEAST_ROOM = 4
    # Noise is drawn in blocks, or a large state would need more copies of its ensemble.
    ROWS_AT_ONCE = 2048
    # Estimated noise is worth a decomposition only up to this many rows times directions.
    LARGEST_ROOT = 6000


@cython.final
cdef class NoiseAdder:
    """Adds independent noise to some rows, leaving its covariance with the kept rows at zero."""

    cdef const int32_t[::1] rows, kept
    cdef Ensemble basis
    cdef Borrowed std, normals

    def __init__(self, Py_ssize_t members, rows, kept):
        self.rows, self.kept, self.basis = rows, kept, Ensemble(members, members)
        self.std, self.normals = Borrowed(), Borrowed()

    cpdef bint add(self, Engine engine, Ensemble ensemble, std, generator,
                   double largest_root) except -1:
        """std has a value for every row. It takes the square root, and says so, if rows times
        directions is at most largest_root; otherwise it draws from generator()."""
        cdef c.ek_noise noise = self.describe(ensemble, std)
        noise.room = ensemble.split(engine, self.kept, self.basis)
        if noise.room < min(noise.count, <Py_ssize_t>LEAST_ROOM):
            noise.room = ensemble.split(engine, self.kept[:0], self.basis)
        cdef bint by_root = noise.count * noise.room <= largest_root
        cdef double *space
        cdef c.ek_status status
        if by_root:
            space = engine.workspace(c.ek_noise_root_workspace(&noise, ensemble.members))
            with nogil:
                status = c.ek_noise_by_root(&engine.context, &noise, &ensemble.z, space)
            check(status)
        else:
            self.sample(engine, ensemble, noise, generator())
        ensemble.update_moments(engine)
        return by_root

    cdef bint add_by_triangle(self, Engine engine, Ensemble ensemble, std, Ensemble link) except -1:
        """Returns whether it could. link, if given, is filled as csrc/adaptation/noise.h says."""
        cdef c.ek_noise noise = self.describe(ensemble, std)
        check_indices(self.kept, 0, ensemble.rows)
        cdef double *space = engine.workspace(
            c.ek_noise_triangle_workspace(noise.count, ensemble.members))
        cdef double *matrix = NULL if link is None else link.z.values
        cdef bint done
        with nogil:
            done = c.ek_noise_by_triangle(engine.context.kernels, &noise, self.kept.shape[0],
                                          &self.kept[0], &ensemble.z, matrix, space)
        if done:
            ensemble.update_moments(engine)
        return done

    cdef c.ek_noise describe(self, Ensemble ensemble, std) except *:
        require(ensemble.members == self.basis.members, "members")
        check_indices(self.rows, 0, ensemble.rows)
        self.std.borrow(std, b"d")
        require(self.std.size == ensemble.rows, "rows")
        return c.ek_noise(
            self.rows.shape[0], &self.rows[0], self.std.doubles(), 0, self.basis.z.values)

    cdef int sample(self, Engine engine, Ensemble ensemble, c.ek_noise noise, rng) except -1:
        cdef Py_ssize_t left = noise.count
        cdef double *space
        while left:
            noise.count = min(left, <Py_ssize_t>ROWS_AT_ONCE)
            self.normals.borrow(rng.standard_normal(noise.count * ensemble.members), b"d")
            space = engine.workspace(c.ek_noise_sampling_workspace(&noise, ensemble.members))
            with nogil:
                c.ek_noise_by_sampling(engine.context.kernels, &noise, self.normals.doubles(),
                                       &ensemble.z, space)
            noise.rows += noise.count
            left -= noise.count
        return 0


cdef class Noise(Part):
    """Model noise that is independent between variables: given, estimated, or both.

    A subclass overrides is_on and add. A forecast calls them only if time passes.
    """

    cdef readonly Inflation estimator
    cdef readonly NoiseAdder adder
    # Whether the noise holds for the usual interval only, so that a longer one is split up.
    cdef public bint in_legs
    cdef readonly double largest_root
    # While it is set, noise is new to what the forecast has passed, which a square root is not.
    # Given (step, ensemble, std), it returns whether it has added the noise; if not, it is drawn.
    cdef public object add_new
    # After `add`, what keeps the past's covariance with the present, if that came for free.
    cdef Ensemble link
    cdef bint any_given
    cdef const double[::1] given
    cdef double[::1] std
    cdef object std_array

    def __init__(self, Inflation estimator not None, Py_ssize_t members, global_rows, given,
                 bint by_root):
        """given has a standard deviation per root of time for each row. Parameters that get no
        noise keep their covariance with everything."""
        require(len(given) == estimator.scheme.rows, "rows")
        self.estimator, self.given, self.any_given = estimator, given, given.any()
        self.std = self.std_array = np.zeros(len(given))
        kept = global_rows[given[global_rows] == 0]
        rows = np.delete(np.arange(len(given), dtype=np.int32), kept)
        self.adder, self.in_legs = NoiseAdder(members, rows, kept), not self.any_given
        self.largest_root = 0 if not by_root else np.inf if self.any_given else LARGEST_ROOT

    cpdef bint is_on(self) except -1:
        return self.any_given or self.estimator.calls_for_noise()

    cdef void measure(self, double interval) noexcept:
        cdef const c.ek_inflation *scheme = &self.estimator.scheme
        cdef Py_ssize_t i
        cdef double estimated
        for i in range(scheme.rows):
            estimated = scheme.by_field[scheme.field[i]].noise if scheme.field[i] >= 0 else 0
            self.std[i] = sqrt((estimated + self.given[i] * self.given[i]) * interval)

    def deviations(self, double interval):
        """The standard deviation that each row gains."""
        self.measure(interval)
        return self.std_array.copy()

    def root(self, double interval):
        """A (rows, sources) square root of the covariance that the ensemble gains."""
        self.measure(interval)
        std = self.std_array
        noisy = np.flatnonzero(std)
        root = np.zeros((len(std), len(noisy)))
        root[noisy, np.arange(len(noisy))] = std[noisy]
        return root

    cpdef bint add(self, Step step, Ensemble ensemble, double interval) except -1:
        """Returns whether it used no random numbers. Leaves the moments up to date."""
        self.measure(interval)
        if self.add_new is not None:
            if not self.add_new(step, ensemble, self.std_array):
                self.adder.add(step.engine, ensemble, self.std_array, step.forecast_generator, 0)
            return False
        if self.largest_root == LARGEST_ROOT:  # given noise keeps to the textbook's root
            link = None if step.past is None else Ensemble(ensemble.members, ensemble.members)
            if self.adder.add_by_triangle(step.engine, ensemble, self.std_array, link):
                self.link = link
                return True
        return self.adder.add(
            step.engine, ensemble, self.std_array, step.forecast_generator, self.largest_root)

    def learn(self, Step step):
        """Called after each analysis, for a subclass that estimates something."""
