"""Trust-region Gauss-Newton (Moré 1978), with bounds by an active set (Stark and Parker 1995).

It drives each search for a model's parameters. Each objective is a subclass of `TrustRegion`:
`trajectory.PathSearch`, `scoring.Scoring`, `fitting.multistart.ShootingSearch` and
`adaptation.free_run.FreeRunSearch`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from enkfml._types import Floats
from enkfml.statespace.quadratic import Quadratic, factor

#: The shares of its promised gain under which a step is poor, and over which it is good.
POOR, GOOD = 0.2, 0.6
#: The factors by which the radius then changes.
SHRINKAGE, GROWTH = 3.0, 2.0
#: The most changes that one step tries.
MOST_TRIALS = 12


def _within(design: Floats, target: Floats, radius: float) -> tuple[Floats, float]:
    """Returns the x that minimises |design x - target| within the radius, and its damping.

    The design is a square triangle, or some of the columns of one.
    """
    count = design.shape[1]
    if count < len(design):
        whole = factor(np.column_stack([design, target]))[:count]
        design, target = whole[:, :count], whole[:, count]
    if np.linalg.norm(newton := np.linalg.solve(design, target)) <= radius:
        return newton.astype(float), 0.0
    left, singular, right = np.linalg.svd(design)
    pull, damping = singular * (left.T @ target), 0.0
    for _ in range(30):  # Newton's method on the reciprocal of the length
        along = pull / (singular**2 + damping)
        if (length := np.linalg.norm(along)) < 1.05 * radius:
            break
        damping += (length / radius - 1) * length**2 / np.sum(along**2 / (singular**2 + damping))
    return along @ right, damping


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Approximates the whole cost after a change as |triangle change - target|^2 / 2."""

    triangle: Floats
    target: Floats
    #: For each coordinate, the change that has a length of 1.
    unit: Floats
    #: The least and the greatest change of each coordinate, as two rows.
    bounds: Floats | None = None

    @classmethod
    def of(
        cls, columns: Floats, u: Floats, widths: Floats, unit: Floats, bounds: Floats | None = None
    ) -> Subproblem:
        """Returns the subproblem of least squares with a normal prior on each coordinate.

        Args:
            columns: A column of residuals, and then their Jacobian.
            u, widths: The point's departures from the priors' means, in widths; and those widths.
        """
        rows = np.vstack([columns, np.column_stack([u, np.diag(1 / widths)])])
        whole = Quadratic.from_residuals(u, rows)
        return cls(whole.triangle, whole.target, unit, bounds)

    def length(self, change: Floats) -> float:
        return float(np.linalg.norm(change / self.unit))

    def gain(self, change: Floats) -> float:
        """Returns the fall in the cost that is predicted for a change."""
        moved = self.triangle @ change
        return float(moved @ (self.target - moved / 2))

    def solve(self, radius: float = np.inf) -> Floats:
        """Returns the best change within the bounds, whose free part is within the radius."""
        design, target = self.triangle * self.unit, self.target
        if self.bounds is None:
            return self.unit * _within(design, target, radius)[0]
        (low, high), x = self.bounds / self.unit, np.zeros(len(target))
        held = np.where(target @ design > 0, high, low) == 0
        for _ in range(3 * len(x)):
            aim, rest = x.copy(), target - design[:, held] @ x[held]
            aim[~held], damping = _within(design[:, ~held], rest, radius)
            allowed = aim.clip(low, high)
            if len(outside := np.flatnonzero(allowed != aim)):
                # It goes as far as the first bound on the way, and holds that coordinate there.
                shares = (allowed - x)[outside] / (aim - x)[outside]
                first = outside[shares.argmin()]
                x = (x + shares.min() * (aim - x)).clip(low, high)
                x[first], held[first] = allowed[first], True
                continue
            x = aim
            pull = (target - design @ x) @ design - damping * x
            if not (inward := held & np.where(pull > 0, x < high, x > low)).any():
                break
            held[np.argmax(np.abs(pull) * inward)] = False
        return self.unit * x


class TrustRegion(ABC):
    """Lowers a cost by steps that go only as far as its quadratic has proved to hold.

    A subclass holds the present point.

    Args:
        radius: The longest first step, in the units of its `Subproblem`.
        longest: The longest step of all.
    """

    def __init__(self, radius: float, longest: float = np.inf) -> None:
        self.radius, self.longest = radius, longest
        #: What the last step gained, whether the radius held it back, and whether it was promised
        #: a gain and found none.
        self.gain, self.limited, self.stuck = 0.0, False, False

    @abstractmethod
    def expand(self) -> Subproblem:
        """Returns the approximation of the cost about the present point."""

    @abstractmethod
    def attempt(self, change: Floats, tolerance: float) -> float:
        """Returns what a change gains, and makes it if that is above zero."""

    def is_negligible(self, change: Floats) -> bool:
        """Returns whether a change that promises no gain can be left unmade."""
        return True

    def is_exhausted(self) -> bool:
        """Returns whether the search is to end where it is."""
        return False

    def step(self, tolerance: float) -> float:
        """Takes a step if one lowers the cost, and returns the gain that was on offer before it."""
        self.gain, self.stuck = 0.0, False
        for _ in range(MOST_TRIALS):
            near = self.expand()
            change = near.solve(self.radius)
            promised, length = near.gain(change), near.length(change)
            self.limited = length > 0.99 * self.radius
            offered = float(near.target @ near.target) / 2 if self.limited else promised
            if offered < tolerance and self.is_negligible(change):
                return offered
            if (gain := self.attempt(change, tolerance)) > 0:
                ratio = (gain + tolerance) / (promised + tolerance)
                if ratio > GOOD:
                    wanted = max(self.radius, GROWTH * length)
                else:
                    wanted = length / SHRINKAGE if ratio < POOR else length
                self.gain, self.radius = gain, min(max(wanted, 1e-9), self.longest)
                return max(offered, gain)
            if promised < tolerance or self.is_exhausted():
                break
            self.radius = length / SHRINKAGE
        self.stuck, self.radius = offered >= tolerance, max(self.radius, 1e-3)
        return offered

    def converge(self, tolerance: float, most: int) -> bool:
        """Takes up to `most` steps, and returns whether the gain on offer fell below tolerance."""
        for _ in range(most):
            if self.step(tolerance) < tolerance:
                return True
            if self.stuck or self.is_exhausted():
                break
        return False
