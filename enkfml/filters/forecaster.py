"""The forecast half of the cycle: the model, then repairs, then model noise."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from enkfml._native.core import Engine, Ensemble
from enkfml._types import Floats, Indices
from enkfml.adaptation import noise
from enkfml.analysis import repair
from enkfml.analysis.bounds import Bounds
from enkfml.analysis.sampling import Purpose, Streams
from enkfml.errors import DivergenceError
from enkfml.filters.run_state import RunState
from enkfml.filters.stepping import choose_step
from enkfml.filters.window import Window
from enkfml.models.model import Model

#: Members are inspected when a spread grows by more than this in one forecast.
SUSPICIOUS_GROWTH = 8.0
STEP_REVIEW = 1024
MOST_LEGS = 2000
LARGEST_ROOT = 6000


class Overflow(DivergenceError):
    """Too many members overflowed to replace them."""


class Forecaster:
    def __init__(
        self,
        engine: Engine,
        model: Model,
        bounds: Bounds | None,
        global_rows: Indices,
        given_noise: Floats | None,
        noise_method: str,
        chooses_step: bool,
    ) -> None:
        """given_noise has a standard deviation per root time for each row."""
        self.engine, self.model, self.bounds = engine, model, bounds
        self.global_rows, self.given_noise = global_rows, given_noise
        self.noise_method, self.chooses_step = noise_method, chooses_step
        self.bounded_state = bounds is not None and bounds.rows[0] < model.n_state

    def physical(self, ensemble: Ensemble) -> Ensemble:
        """The variables themselves: the same ensemble, unless some are bounded."""
        if self.bounds is None:
            return ensemble
        result = Ensemble(ensemble.rows, ensemble.members)
        result.values[:] = self.bounds.physical(ensemble.values)
        result.update_moments(self.engine)
        return result

    def review_step(self, run: RunState, t0: float, t1: float) -> None:
        """Often at first, while the model changes fast, and then now and again."""
        cycle, interval = run.cycle, t1 - t0
        due = cycle & (cycle - 1) == 0 or cycle % STEP_REVIEW == 0
        if due or interval > 2 * run.stepped_interval:
            span = max(interval, run.interval)
            start = self.physical(run.ensemble)
            run.step = choose_step(self.engine, self.model, start, t0, t0 + span)
            run.stepped_interval = span

    def integrate(
        self, source: Ensemble, target: Ensemble, t0: float, t1: float, step: float
    ) -> bool:
        """The model alone. Returns whether every member stayed finite."""
        if t1 == t0:
            target.copy_from(source)
        elif self.bounds is None:
            self.model.propagator(step=step).advance(self.engine, source, target, t0, t1)
        else:
            moved, n = self.physical(source), self.model.n_state
            self.model.propagator(step=step).advance(self.engine, moved, moved, t0, t1)
            target.copy_from(source)
            target.values[:n] = self.bounds.latent(moved.values)[:n]
        return target.update_moments(self.engine)

    def mend(
        self, ensemble: Ensemble, earlier: Floats, rng: np.random.Generator, past: Window | None
    ) -> tuple[int, Window | None]:
        """Replaces the members that overflowed, in the past too, and counts them."""
        lost = repair.lost_members(ensemble.values, earlier)
        count = int(lost.sum())
        if 2 * count > len(lost) or len(lost) - count < 2:
            raise Overflow(f"{count} of {len(lost)} members overflowed")
        if count:
            weights = repair.replacement(rng, lost)
            ensemble.values[:, lost] = ensemble.values[:, ~lost] @ weights
            ensemble.update_moments(self.engine)
            if past is not None:
                values = past.values.copy()
                values[..., lost] = values[..., ~lost] @ weights
                past = replace(past, values=values, unbroken=0)
        return count, past

    def noise_over(self, run: RunState, interval: float) -> Floats | None:
        """The standard deviation of the noise that each row gains, or None if it is all zero."""
        rate = run.ledger.noise()
        if rate is None:
            rate = self.given_noise
        elif self.given_noise is not None:
            rate = np.hypot(rate, self.given_noise)
        return None if rate is None or interval == 0 else rate * math.sqrt(interval)

    def add_noise(self, ensemble: Ensemble, std: Floats, rng: np.random.Generator) -> bool:
        """Returns whether it took the square root. Parameters that get no noise keep their
        covariance with everything."""
        kept = self.global_rows[std[self.global_rows] == 0]
        rows = np.delete(np.arange(ensemble.rows, dtype=np.int32), kept)
        directions = noise.free_directions(self.engine, ensemble, kept, len(rows))
        # Estimated noise is worth a decomposition only while that is cheap.
        cheap = len(rows) * len(directions) <= LARGEST_ROOT
        by_root = self.noise_method == "sqrt" and (cheap or self.given_noise is not None)
        if by_root:
            noise.add_by_square_root(ensemble, rows, std[rows], directions)
        else:
            noise.add_by_sampling(ensemble, rows, std[rows], directions, rng)
        ensemble.update_moments(self.engine)
        return by_root

    def advance(
        self,
        run: RunState,
        source: Ensemble,
        target: Ensemble,
        t0: float,
        t1: float,
        streams: Streams,
        past: Window | None = None,
    ) -> tuple[int, Window | None]:
        """Fills target, which is not source. Returns the members replaced, and the past."""
        std = (
            self.noise_over(run, t1 - t0)
            if run.ledger.noisy or self.given_noise is not None
            else None
        )
        if std is None:
            if self.integrate(source, target, t0, t1, run.step) and not target.grew(
                source, SUSPICIOUS_GROWTH
            ):
                return 0, past
            return self.mend(target, source.moments, streams.at(run.cycle, Purpose.NOISE), past)

        legs = 1
        if self.given_noise is None and t1 - t0 > 1.5 * run.interval > 0:
            # Estimated noise holds for the usual interval. Over a longer one the dynamics must
            # act on it, or the spread would outgrow the attractor.
            legs = min(MOST_LEGS, round((t1 - t0) / run.interval))
        ends = [t0, t1] if legs == 1 else np.linspace(t0, t1, legs + 1).tolist()
        replaced, rng = 0, streams.at(run.cycle, Purpose.NOISE)
        for start, end in pairwise(ends):
            source = source if start == t0 else target.copy()
            if not self.integrate(source, target, start, end, run.step) or target.grew(
                source, SUSPICIOUS_GROWTH
            ):
                count, past = self.mend(target, source.moments, rng, past)
                replaced += count
            before = None if past is None else target.copy()
            by_root = self.add_noise(target, std / math.sqrt(legs), rng)
            if past is not None and before is not None:
                past = past.across_noise(before, target) if by_root else replace(past, unbroken=0)
        return replaced, past
