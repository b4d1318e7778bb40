"""Rotations of the members, which change neither their mean nor their covariance."""

from __future__ import annotations

from collections.abc import Callable

from enkfml._native.core import Ensemble, Inflation, Mixing, Step
from enkfml.analysis.sampling import Purpose, Streams, rotation

#: Deterministic updates slowly push single members far out. Mixing them this often keeps the
#: ensemble near normal.
INTERVAL = 4
#: They do so at once if they take this much off the logarithm of the spread.
STRONG = 0.25
#: Beyond this, a rotation would cost far more than the rest of the cycle.
MOST_MEMBERS = 2000


def rotate(step: Step) -> None:
    rng = step.streams.at(step.cycle, Purpose.ROTATION)
    step.transform(Ensemble.of(rotation(rng, step.target.members)))


def periodic_mixing(streams: Streams, members: int, inflation: Inflation) -> Callable[[Step], None]:
    """Returns a stage that mixes the members every `INTERVAL` cycles.

    One rotation serves every time, so no cycle has the cost of drawing one.
    """
    matrix = Ensemble.of(rotation(streams.at(0, Purpose.ROTATION), members))
    return Mixing(matrix, INTERVAL, inflation, STRONG).mix
