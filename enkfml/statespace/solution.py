"""The result of a search, the solver's options, and the score by which results are compared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from enkfml._types import Floats
from enkfml.statespace.problem import Iterate, Linearisation, Problem
from enkfml.statespace.quadratic import Quadratic

#: The logarithm of odds of 100 to 1, which Jeffreys calls decisive.
DECISIVE = float(np.log(100))
#: The gain that noise needs if the equations are only an approximation.
SLIGHT_EVIDENCE = 0.5


@dataclass(frozen=True, eq=False)
class SolverOptions:
    """Holds the tolerance and the limits of a search."""

    #: The gain in log-likelihood at which a search stops, and the most steps that it takes.
    tolerance: float
    steps: int
    #: The most rounds of term selection. With none, annealing also stops at slight noise.
    rounds: int
    #: Whether a decision for model noise is checked by fitting the exact equations too.
    thorough: bool
    #: What a term must take off the sum of squares, if not `term_penalty`.
    penalty: float | None = None
    #: The largest penalty of each term, if the fit has model noise.
    ceilings: Floats | float = np.inf

    def tolerance_for(self, iterate: Iterate) -> float:
        """Returns the tolerance, raised for many parameters, whose small gains add up."""
        return max(self.tolerance, min(self.tolerance * len(iterate.u) / 2, 0.05))


#: The options of `fit`; and of `discover`'s last fit and a filter's cold start.
THOROUGH, BRISK = SolverOptions(1e-3, 60, 4, True), SolverOptions(5e-3, 40, 2, False)
#: For comparing models; and for a fit that only serves to choose its terms.
QUICK, ROUGH = SolverOptions(0.1, 15, 1, False), SolverOptions(1.0, 10, 0, True)


@dataclass(frozen=True, eq=False)
class Solution:
    """Holds the point at which a search ended, with the linearisation and the cost there."""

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
        """The cost, plus penalties for estimated noise and for not converging. Lower is better."""
        penalty = noise_penalty(self.problem) + benefit_of_doubt(self.problem)
        return self.cost + self.noisy * penalty + (not self.converged)


def noise_penalty(problem: Problem) -> float:
    """Returns the gain in log-likelihood that model noise needs in order to be accepted.

    It is Schwarz's (BIC) penalty for one variance, and a little for each field's, since few of them
    will be above zero.
    """
    if problem.approximate:
        return SLIGHT_EVIDENCE
    return float(
        np.log(len(problem.measurement.values) + 20) / 2 + 0.75 * (problem.fields.max() + 1)
    )


def benefit_of_doubt(problem: Problem) -> float:
    """Returns the further gain that noise needs if the user wrote the equations, or else 0.

    Noise would let a fit break their laws, such as a conserved sum, so its evidence must be
    decisive.
    """
    return DECISIVE * problem.model.traits().probed_prior
