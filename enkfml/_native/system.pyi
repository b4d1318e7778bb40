from collections.abc import Sequence
from typing import final

from enkfml._native.core import Engine, Ensemble
from enkfml._types import Floats, Indices

@final
class System:
    def __init__(
        self,
        variables: int,
        inputs: int,
        terms: Sequence[tuple[str, int, Indices, int, int]],
        source: Indices,
        fixed: Floats,
    ) -> None: ...
    def integrate(
        self,
        engine: Engine,
        source: Ensemble,
        target: Ensemble,
        start: float,
        step: float,
        steps: int,
        known_inputs: Floats | None,
    ) -> None: ...

def capsule_address(capsule: object) -> int: ...

class Propagator:
    step: float
    def advance(
        self,
        engine: Engine,
        source: Ensemble,
        target: Ensemble,
        t0: float,
        t1: float,
        spread: Ensemble | None = ...,
    ) -> None: ...

@final
class Integrator(Propagator):
    def __init__(self, system: System, step: float) -> None: ...
