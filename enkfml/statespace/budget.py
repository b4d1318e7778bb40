"""Counts the work of a fit. Unlike a clock, it gives the same answer on every run."""

from __future__ import annotations

from dataclasses import dataclass

from enkfml.models.model import Model

#: The costs are rough, from timing polynomials on a 2 GHz core, where this is about a second.
SECOND = 6e8
#: The overheads of a pass, of a node, and of an integrator's step in C and in Python.
PASS, NODE, STEP, PYTHON_STEP = 4e5, 1500, 1500, 1e5


@dataclass
class Budget:
    """Holds the work that a problem has taken so far, and its limit. `SECOND` gives the unit."""

    #: The cost of one step of the integrator: for all lanes, and for each.
    step: float
    lane: float
    spent: float = 0.0
    #: Past this, searches end where they are.
    limit: float = float("inf")

    @classmethod
    def of(cls, model: Model) -> Budget:
        """Returns an unlimited budget, with the costs of this model's steps."""
        step = STEP if model.traits().is_compiled() else PYTHON_STEP
        return cls(step, 30 + 2 * model.n_parameters + 10 * model.n_state)

    def count(self, nodes: int, steps: int, lanes: int, variables: int) -> None:
        """Adds the work of one pass along a series, in which the integrator took so many steps."""
        filtering = nodes * (NODE + 4 * lanes * (variables + 2) ** 2)
        self.spent += (
            min(PASS, 40 * NODE * nodes) + filtering + steps * (self.step + lanes * self.lane)
        )

    @property
    def exhausted(self) -> bool:
        return self.spent > self.limit
