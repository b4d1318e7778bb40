"""Where a search ended, how hard it tries, and how to compare two such ends."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from enkfml._types import Floats
from enkfml.statespace.problem import Iterate, Linearisation, Problem
from enkfml.statespace.steps import Quadratic

#: Jeffreys's word for odds of 100 to 1.
DECISIVE = float(np.log(100))
SLIGHT_EVIDENCE = 0.5


@dataclass(frozen=True, eq=False)
class SolverOptions:
    #: The gain in log-likelihood at which a search stops, and the most steps that it takes.
    tolerance: float
    steps: int
    #: How often terms are chosen, each time from the fit of those before.
    rounds: int
    #: Whether a decision for model noise is checked by fitting the exact equations too.
    thorough: bool
    #: What a term must take off the sum of squares, if not `term_penalty`.
    penalty: float | None = None
    #: The most that each term pays, if noise drives the record.
    ceilings: Floats | float = np.inf

    def tolerance_for(self, iterate: Iterate) -> float:
        """With more parameters, the same distance in each adds up to more."""
        return max(self.tolerance, min(self.tolerance * len(iterate.u) / 2, 0.05))


THOROUGH, BRISK = SolverOptions(1e-3, 60, 4, True), SolverOptions(5e-3, 40, 2, False)
#: For comparing models; and for a fit that only serves to choose its terms.
QUICK, ROUGH = SolverOptions(0.1, 15, 1, False), SolverOptions(1.0, 10, 0, True)


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    linear: Linearisation
    quadratic: Quadratic
    cost: float
    converged: bool
    #: Whether the model noise was estimated, and not given or found to be zero.
    noisy: bool
    #: A fit with model noise that is better than this exact one, but not decisively.
    alternative: Solution | None = None

    @property
    def iterate(self) -> Iterate:
        return self.linear.iterate

    @property
    def score(self) -> float:
        """Lower is better."""
        penalty = noise_penalty(self.problem) + benefit_of_doubt(self.problem)
        return self.cost + self.noisy * penalty + (not self.converged)


def noise_penalty(problem: Problem) -> float:
    """What model noise must gain in log-likelihood to be believed: Schwarz's price for one
    size, and a little for each further one, since few of them will be above zero."""
    if problem.approximate:
        return SLIGHT_EVIDENCE
    return float(
        np.log(len(problem.measurement.values) + 20) / 2 + 0.75 * (problem.fields.max() + 1)
    )


def benefit_of_doubt(problem: Problem) -> float:
    """Equations that the user wrote are taken at their word, unless the evidence against them is
    decisive. Noise would let a fit break their laws, such as a conserved sum, to no purpose."""
    return DECISIVE * problem.model.traits().probed_prior
