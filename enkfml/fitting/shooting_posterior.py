"""The Laplace approximation at the optimum of a shooting problem."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats
from enkfml.fitting.shooting_problem import ShootingProblem

#: An unknown with no prior is taken to be within this many of its own sizes.
UNSIZED_WIDTH = 10.0


class ShootingPosterior:
    """Holds the run at z, its derivatives by z on the last axis, and the errors that follow.

    Attributes:
        states, measured: The run, with a row for each time.
        state_slopes, slopes: Their derivatives. Those of log-normal columns are of logarithms.
        misses, errors: For each value that is present, its residual and the size of its error.
        root, blind: A root of the covariance of z, and the part which the data leave to the prior.
    """

    def __init__(self, problem: ShootingProblem, z: Floats) -> None:
        unknowns, (lanes, steps) = problem.unknowns, problem.fd_lanes(z)
        with np.errstate(all="ignore"):
            self.misses = problem.misses(z[None])[:, 0]
            states, measured = problem.run(lanes)
            self.state_slopes, self.slopes = (
                np.nan_to_num((own[:, 1:] - own[:, :1]).swapaxes(1, 2) / steps, posinf=0, neginf=0)
                for own in (states, problem.transformed(measured))
            )
        self.states, self.measured, count = states[:, 0], measured[:, 0], len(self.misses)
        # Estimated errors have been fitted too, and Student's t is wider than the normal.
        freedom = max(count - int(np.count_nonzero(unknowns.widths)), 3)
        widening = np.where(np.isnan(problem.stated), np.sqrt(count / (freedom - 2)), 1)
        self.errors = problem.errors(self.misses) * widening
        widths = np.fmin(unknowns.widths, np.ptp(unknowns.bounds, axis=0) / np.sqrt(12))
        widths = np.where(
            np.isinf(widths), UNSIZED_WIDTH * (np.abs(z) + 0.1 * problem.sizes), widths
        )
        design = self.slopes[problem.seen] / self.errors[:, None] * widths
        _, sizes, axes = np.linalg.svd(np.vstack([design, np.zeros((len(z), len(z)))]), False)
        self.root = widths[:, None] * axes.T / np.sqrt(1 + sizes**2)
        self.blind = self.root * (sizes < 1)
