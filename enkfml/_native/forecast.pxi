# The forecast half of the cycle: the model, then repairs, then model noise.
from libc.math cimport lround

cdef enum:
    # Members are inspected when a spread grows by more than this in one forecast.
    SUSPICIOUS_GROWTH = 8
    MOST_LEGS = 2000


cdef class Forecast(Part):
    """A subclass supplies the rare things: `repair(step, earlier)` and `sample(step)`."""

    cdef public Propagator propagator
    cdef readonly Bounds bounds
    cdef readonly Noise noise
    # If it holds anything, its `note(step)` is shown what the model alone has made.
    cdef readonly Part constraints
    cdef readonly Py_ssize_t n_state
    cdef readonly bint bounded_state
    # An interval may be split only at multiples of this: anywhere if it is 0.
    cdef public double grain
    cdef Ensemble moved, earlier

    def __init__(self, Py_ssize_t n_state, Bounds bounds, Noise noise not None,
                 Part constraints not None):
        self.n_state, self.bounds, self.noise = n_state, bounds, noise
        self.constraints = constraints
        self.bounded_state = bounds is not None and bounds.rows[0] < n_state

    def advance(self, Step step not None):
        if step.observations.times is not None or (
                step.observations.kinds is not None and step.observations.has_path):
            self.sample(step)
        else:
            self.move(step, step.source, step.start, step.end)

    cpdef bint integrate(self, Engine engine, Ensemble source, Ensemble target, double t0,
                         double t1, Ensemble spread=None) except -1:
        """The model alone, to an accuracy that suits the spread, which is physical and by default
        the source's. Returns whether every member stayed finite."""
        require(self.propagator is not None and self.n_state <= source.rows, "model")
        if t1 == t0:
            target.copy_from(source)
        elif self.bounds is None:
            self.propagator.advance(engine, source, target, t0, t1, spread or source)
        else:
            self.moved = self.bounds.reveal(engine, source, self.moved)
            self.propagator.advance(engine, self.moved, self.moved, t0, t1, spread or self.moved)
            self.bounds.convert(self.moved, self.n_state, False)
            target.copy_from(source)
            target.copy_rows(0, self.moved, 0, self.n_state)
        return target.update_moments(engine)

    cpdef move(self, Step step, Ensemble source, double t0, double t1):
        """Fills the step's target, which may be the source."""
        cdef Ensemble target = step.target
        cdef bint noisy = t1 > t0 and self.noise.is_on()
        cdef long leg, legs = 1
        cdef double end
        cdef double span = t1 - t0
        if noisy and self.noise.in_legs and t1 - t0 > 1.5 * max(step.usual, self.grain) and (
                step.usual > 0):
            # The dynamics must act on such noise, or the spread would outgrow the attractor.
            span /= lround(min(span / step.usual, <double>MOST_LEGS))
            if self.grain:
                span = self.grain * max(1, lround(span / self.grain))
            legs = lround((t1 - t0) / span)
        for leg in range(legs):
            if source is target or leg:
                if self.earlier is None:
                    self.earlier = target.copy()
                source = self.earlier
                source.copy_from(target)
            end = t1 if leg + 1 == legs else t0 + (leg + 1) * span
            finite = self.integrate(step.engine, source, target, t0 + leg * span, end)
            if self.constraints.held is not None:
                self.constraints.note(step)
            if not finite or target.grew(source, SUSPICIOUS_GROWTH):
                self.repair(step, source)
            if noisy:
                self.add_noise(step, end - (t0 + leg * span))

    cdef int add_noise(self, Step step, double interval) except -1:
        before = None if step.past is None else step.target.copy()
        self.noise.link = None
        cdef bint by_root = self.noise.add(step, step.target, interval)
        if self.noise.link is not None:
            step.past = step.past.narrowed(step.engine, self.noise.link, step.past.variance)
        elif before is not None:
            before = before if by_root else None
            step.past = step.past.across_noise(step.engine, before, step.target)
        return 0
