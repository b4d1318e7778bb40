"""What a model's text says beside its tendency: measured outputs, and first states."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.inputs import Input


@dataclass(frozen=True, eq=False)
class Readout:
    """Formulas of the time, the state and the parameters. Arrays have a row for each member."""

    #: Of the outputs, which a column of observations may have.
    names: tuple[str, ...]
    #: The variables that have a first value.
    started: Indices
    #: Gives the outputs and then the first values, from time, states, parameters and inputs.
    evaluate: Callable[[float, Floats, Floats, Mapping[str, Input]], Floats]
    #: Whether any output depends on the time or on an input.
    timed: bool

    def first_values(self, n_state: int, parameters: Floats, inputs: Mapping[str, Input]) -> Floats:
        """Returns the first value of each of the `started` variables."""
        blank = np.ones((len(parameters), n_state))
        return self.evaluate(0.0, blank, parameters, inputs)[:, len(self.names) :]

    def of(self, complete: Callable[[Floats], Floats]) -> Readout:
        """Returns the readout for another model, whose parameters `complete` maps to this one's."""
        return replace(self, evaluate=lambda t, x, p, u: self.evaluate(t, x, complete(p), u))


@dataclass(frozen=True, eq=False)
class Outputs:
    """The operator of columns that are state variables or outputs.

    Attributes:
        columns: The position of each among the state variables and then the outputs.
    """

    readout: Readout
    columns: Indices

    def __call__(
        self,
        state: Floats,
        parameters: Floats | None = None,
        time: float = 0.0,
        inputs: Mapping[str, Input] | None = None,
    ) -> Floats:
        if parameters is None:
            raise ValueError("a column that is a named expression needs the model's parameters")
        outputs = self.readout.evaluate(time, state, parameters, inputs or {})
        return np.hstack([state, outputs])[:, self.columns]
