from typing import final

from enkfml._native.core import Engine, Ensemble, Propagator
from enkfml._types import Floats, Indices

@final
class LinearObservations:
    def __init__(
        self, span: Floats, first: Indices, weights: Floats, values: Floats, std: Floats
    ) -> None: ...
    @property
    def span(self) -> Floats: ...
    @property
    def first(self) -> Indices: ...
    @property
    def weights(self) -> Floats: ...
    @property
    def values(self) -> Floats: ...
    @property
    def std(self) -> Floats: ...
    def solve(
        self, transition: Floats, shift: Floats, noise: Floats, continuous: bool, depth: int
    ) -> tuple[Floats, Floats, Floats, Floats, Floats]: ...

@final
class Course:
    most_steps: int
    @property
    def steps(self) -> int: ...
    def __init__(
        self, propagator: Propagator, engine: Engine, times: Floats, variables: int
    ) -> None: ...
    def linearise(
        self,
        lanes: Ensemble,
        path: Floats,
        fd_steps: Floats,
        resolution: Floats | None,
        steps: Floats,
        transition: Floats,
        shift: Floats,
    ) -> None: ...
    def filter_copies(
        self,
        lanes: Ensemble,
        evidence: LinearObservations,
        fd_steps: Floats,
        resolution: Floats | None,
        anchors: Floats,
        mean: Floats,
        root: Floats,
        noise: Floats,
        continuous: bool,
        group: Indices,
        factors: Floats,
    ) -> tuple[Floats, Floats]: ...
    def run(self, lanes: Ensemble, path: Floats, resolution: Floats | None = None) -> None: ...
