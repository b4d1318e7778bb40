from typing import Any, final

from enkfml._native.core import Engine, Ensemble

def capsule_address(capsule: object) -> int: ...
def count_steps(t0: float, t1: float, step: float) -> int: ...

@final
class System:
    def __init__(self, variables: int, program: object) -> None: ...
    @property
    def program(self) -> Any: ...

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
    def __init__(self, system: System, drive: object, step: float) -> None: ...
    def slope(self, engine: Engine, ensemble: Ensemble, time: float) -> None: ...
    @property
    def steps(self) -> int: ...
    @property
    def stiff_steps(self) -> int: ...
    @property
    def given_up(self) -> int: ...
