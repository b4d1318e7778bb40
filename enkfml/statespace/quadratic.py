"""The quadratic approximation of a least-squares cost, as the triangle of a QR decomposition."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from enkfml._types import Floats

#: Up to this many operations, a design is factored without forming its square.
AFFORDABLE = 4e6


def overflows(rows: Floats) -> bool:
    """Returns whether the rows are not finite, or are too large to be factored."""
    return not np.vdot(rows, rows) < 1e200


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
