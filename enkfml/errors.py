"""The package's exceptions and warnings."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from enkfml.results.result import Result

#: A filter's warning that its search has failed. A verdict looks for it among a run's notes.
POOR_MODEL = (
    "no start has found equations that explain the data without model noise, and the state is only "
    "partly observed, so the model may be a false one: observe more variables or more often, give "
    "priors, or give model_noise if the system is known to be noisy"
)


class DivergenceError(RuntimeError):
    """The run was lost. The filter keeps its last good state.

    Attributes:
        time: The time that could not be reached.
        result: What `run` had recorded up to then, or None after `assimilate`.

    Examples:
        >>> kf = ek.ETKF(ek.Equations("x' = x^2"), state=ek.Normal(1, 0.01), time=0, seed=0)
        >>> try:
        ...     kf.assimilate(5, [1.0], std=1.0)
        ... except ek.DivergenceError as error:
        ...     print(error.time, kf.time)
        5.0 0.0
    """

    time: float | None = None
    result: Result | None = None


class FilterWarning(UserWarning):
    """The filter carries on, but its output deserves a look.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     kf = ek.ETKF(ek.Monomial(40), members=10)
        >>> caught[0].category is ek.FilterWarning
        True
    """


class NumericalError(DivergenceError):
    """The compiled core reported a failure. A filter adds the time and advice."""


class Overflow(DivergenceError):
    """Too many members overflowed to replace them. A filter adds the time and advice."""


_HELD: ContextVar[list[str] | None] = ContextVar("enkfml_held_warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Silences the package's warnings in this thread, and yields a list of their messages.

    Unlike `warnings.catch_warnings`, this changes nothing that other threads share. A new thread
    starts with nothing held, so a job that is sent to a pool must hold its own warnings.
    """
    messages: list[str] = []
    token = _HELD.set(messages)
    try:
        yield messages
    finally:
        _HELD.reset(token)


def warn(message: str) -> None:
    """Gives a FilterWarning that points at the user's own line, unless warnings are held."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FilterWarning, stacklevel=level)
