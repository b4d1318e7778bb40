"""Least-squares steps: in a trust region (Moré 1978), and with limits on the variances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from enkfml._types import Floats

#: Up to this many operations, a design is factored without forming its square.
AFFORDABLE = 4e6
#: In one step a variance falls to no less than this share, and grows by no more than this factor.
SHRINK, GROW = 0.1, 10.0
#: A variance about which there is less information than this has no effect that is left to lose.
NO_INFORMATION = 1e-7


def factor(rows: Floats) -> Floats:
    """Returns the triangle of a QR decomposition."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def triangle_of(design: Floats, order: Any = slice(None)) -> Floats:
    """Returns a square triangle R with R'R = design'design, for the columns in this order."""
    rows, columns = design.shape
    if rows * columns**2 < AFFORDABLE:
        return factor(np.vstack([design[:, order], np.zeros((columns, columns))]))
    square = (design.T @ design)[order][:, order]
    size = np.sqrt(np.diag(square)) + 1e-150
    unit = np.linalg.cholesky(square / size / size[:, None] + 1e-12 * np.eye(columns))
    return np.asarray(unit.T * size)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Approximates the data's cost after a change of u, as |triangle change - target|^2 / 2."""

    u: Floats
    triangle: Floats
    target: Floats

    @classmethod
    def from_residuals(cls, u: Floats, columns: Floats) -> Quadratic:
        """Returns the quadratic from a column of residuals followed by their Jacobian."""
        whole = triangle_of(columns, np.roll(np.arange(columns.shape[1]), -1))
        return cls(u, whole[:-1, :-1], -whole[:-1, -1])

    def with_prior(self) -> tuple[Floats, Floats]:
        """Returns the triangle and the target with the standard normal prior of u added."""
        count = len(self.u)
        rows = np.block([[self.triangle, self.target[:, None]], [np.eye(count), -self.u[:, None]]])
        whole = factor(rows) if count else np.zeros((0, 1))
        return whole[:count, :count], whole[:count, count]

    def step(self, unit: Floats, radius: float) -> tuple[Floats, float, float]:
        """Returns the best change within `radius` units, its gain, and the gain with no limit."""
        triangle, target = self.with_prior()
        change, most = np.linalg.solve(triangle, target).astype(float), float(target @ target) / 2
        if np.linalg.norm(change / unit) <= radius:
            return change, most, most
        left, singular, right = np.linalg.svd(triangle * unit)
        pull, damping = singular * (left.T @ target), 0.0
        for _ in range(30):  # Newton's method on the reciprocal of the length
            along = pull / (singular**2 + damping)
            if (length := np.linalg.norm(along)) < 1.05 * radius:
                break
            damping += (
                (length / radius - 1) * length**2 / np.sum(along**2 / (singular**2 + damping))
            )
        change = unit * (along @ right)
        return change, most - float(np.sum((triangle @ change - target) ** 2)) / 2, most


def scores(innovations: Floats, spreads: Floats, steps: Floats, share: float) -> Floats:
    """Returns residuals, then their Jacobian, whose least squares is a step of Fisher scoring.

    Args:
        innovations, spreads: `(values, 1 + unknowns)`: at the point, then after each step.
        share: The weight of the spreads' logarithms. Under 1, it allows for the degrees of
            freedom that the parameters use up.
    """
    here, count = innovations[:, :1], len(innovations)
    columns = np.empty((2 * count, innovations.shape[1]))
    with np.errstate(all="ignore"):
        widening = np.log(spreads[:, 1:] / spreads[:, :1]) / steps
        columns[:count, 1:] = (innovations[:, 1:] - here) / steps + here * widening
        columns[count:, 1:] = np.sqrt(2) * widening
        columns[:count, :1], columns[count:, :1] = here, (share - here**2) / np.sqrt(2)
    return columns


def bounded_step(triangle: Floats, target: Floats, free: int) -> tuple[Floats, float]:
    """Returns the change that minimises |triangle change - target|, and its gain.

    All but the first `free` entries are relative changes of variances, which are limited.
    """
    inner, aim = triangle[free:, free:], target[free:]
    size, change = np.linalg.norm(inner, axis=0), np.zeros(len(target))
    if (live := size > 1e-9).any():
        low = np.where(size**2 < NO_INFORMATION, 0, SHRINK - 1)
        bounds = (low * size)[live], ((GROW - 1) * size)[live]
        design = inner[:, live] / size[live]
        if live.sum() == 1:  # which spares the import, a third of a short command's time
            found = np.clip(aim @ design, *bounds)
        else:
            from scipy.optimize import lsq_linear

            found = lsq_linear(design, aim, bounds, "bvls").x
        change[free:][live] = found / size[live]
    rest = target[:free] - triangle[:free, free:] @ change[free:]
    change[:free] = np.linalg.solve(triangle[:free, :free], rest)
    return change, float(target @ target - np.sum((triangle @ change - target) ** 2)) / 2
