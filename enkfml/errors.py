"""The package's exceptions and warnings."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from enkfml.result import Result


class DivergenceError(RuntimeError):
    """The run was lost. The filter keeps its last good state.

    Attributes:
        time: The time that could not be reached.
        result: What `run` had recorded up to then, or None after `assimilate`.
    """

    time: float | None = None
    result: Result | None = None


class FilterWarning(UserWarning):
    """The filter carries on, but its output deserves a look."""


class NumericalError(DivergenceError):
    """The compiled core reported a failure. A filter adds the time and advice."""
