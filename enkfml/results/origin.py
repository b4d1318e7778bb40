"""What a result needs, beside its arrays, in order to be printed, scored and drawn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.data.clock import Clock
from enkfml.data.inputs import Input
from enkfml.models.model import Model
from enkfml.models.statement import Statement


@dataclass(frozen=True, eq=False)
class Origin:
    model: Model
    clock: Clock
    #: Which of the run's cycles each row is.
    cycles: Indices
    #: The equations at the last time; None if there are no rows.
    statement: Statement | None
    #: The state variable that each column of `observed` sees, if that never changed.
    seen: Indices | None = None
    #: Otherwise the matrix or function that gives those columns, if that never changed.
    operator: Any = None
    inputs: Mapping[str, Input] = field(default_factory=dict)
    #: The innovations, if some values were not normal: where each lay in its forecast
    #: distribution, as a normal deviate.
    scores: Floats | None = None
    #: A smoother's newer estimates for times from before the run, as a Result.
    revised: Any = None

    def after(self, burn_in: int) -> slice:
        """Returns the slice of the rows from cycle `burn_in` on."""
        last = int(self.cycles[-1]) if len(self.cycles) else -1
        if _checks.integer("burn_in", burn_in, 0) > last:
            raise ValueError(f"burn_in={burn_in} leaves nothing of the {last + 1} cycles")
        return slice(int(np.searchsorted(self.cycles, burn_in)), None)

    def aligned(self, truth: ArrayLike, variables: Any = None) -> Floats:
        """Returns the truth at the recorded times, once its shape has been checked."""
        true, rows, n = _checks.finite("truth", truth), len(self.cycles), self.model.n_state
        if true.ndim == 2 and rows < len(true) == self.cycles[-1] + 1:
            true = true[self.cycles]
        shape: tuple[int, ...] = rows, n
        if variables is not None and true.ndim == 2:
            true, shape = true[:, variables], (rows, *np.arange(n)[variables].shape)
        if true.shape != shape:
            raise ValueError(
                f"truth has shape {true.shape} but the estimates have {shape}; "
                "rmse(variables=...) compares only some columns"
            )
        return true
