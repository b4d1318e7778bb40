"""The user's own equations or time stepper."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import LowLevelCallable

from enkfml import _checks
from enkfml._native.core import capsule_address, count_steps
from enkfml._types import Floats
from enkfml.data.grid import Grid
from enkfml.models.corrected import Correctable
from enkfml.models.flow import Flow
from enkfml.models.inputs import Declared, sources_of
from enkfml.models.model import check_interval, name_variables, place_variables
from enkfml.models.program import Program, Term, python_term, returned
from enkfml.models.traits import LocalParameters, Traits

SIGNATURE = "void (double, double *, double *, double *)"


def _compiled_address(rhs: Any) -> int | None:
    """Returns the address of a compiled rhs, or None for Python code.

    A compiled rhs is a Numba cfunc, a ctypes function or a LowLevelCallable.
    """
    function = getattr(rhs, "ctypes", rhs)
    if hasattr(function, "argtypes") and hasattr(function, "restype"):
        function = LowLevelCallable(function)
    if not isinstance(function, LowLevelCallable):
        return None
    if function.signature.replace("const", "").replace(" ", "") != SIGNATURE.replace(" ", ""):
        raise TypeError(f"a compiled rhs must be {SIGNATURE}, not {function.signature}")
    return capsule_address(tuple.__getitem__(function, 0))


class ODE(Flow):
    """dx/dt = rhs(t, x, p).

    Args:
        rhs: Takes the time, `(members, n_state)` states and `(members, n_parameters)`
            parameters, and returns the tendencies in the shape of x. With `inputs` it also gets
            their values, as rhs(t, x, p, u). It may instead be compiled: a Numba cfunc, ctypes
            function or `scipy.LowLevelCallable` of the form
            `void rhs(double t, double *x, double *p, double *dxdt)` for one member, where the
            inputs follow the state in x.
        states: The names of the state variables, or their number.
        parameters: The names of the parameters, or their number.
        step: The largest integration step. If it is left out the error is controlled.
        inputs: The names of known quantities whose values come with the data. Or a mapping from
            each name to a function of time, an `Input`, or `(times, values)`.
        grid: Where the state variables sit, for local filters.
        local_parameters: Maps a parameter's name to the state variable at whose place it acts,
            or to a list of the variables that share it: a level, a column or a region.

    Examples:
        >>> decay = ek.ODE(lambda t, x, p: -p * x, ["level"], ["rate"])
        >>> decay.advance(np.array([[1.0]]), np.array([[0.5]]), 0, 2).round(4)
        array([[0.3679]])
    """

    def __init__(
        self,
        rhs: Callable[..., ArrayLike] | Any,
        states: int | Sequence[str],
        parameters: int | Sequence[str] = (),
        step: float | None = None,
        *,
        inputs: Declared = None,
        grid: Grid | ArrayLike | None = None,
        local_parameters: LocalParameters | None = None,
    ) -> None:
        if _compiled_address(rhs) is None and not callable(rhs):
            raise TypeError(f"rhs must be a function of (t, x, p), not {rhs!r}")
        self.rhs = rhs
        name_variables(self, states, parameters)
        place_variables(self, grid, local_parameters)
        self._known_inputs = sources_of(inputs)
        self._set_step(step)

    def _program(self) -> Program:
        address, inputs = _compiled_address(self.rhs), self._known_inputs
        if address is None:
            return Program.learned(python_term(self._call, self.n_parameters), inputs)
        scratch = 2 * self.n_state + len(inputs) + self.n_parameters
        term = Term("compiled", self.n_parameters, scratch=scratch, address=address)
        return Program.learned(term, inputs)

    def _call(self, t: float, x: Floats, p: Floats, u: list[float]) -> object:
        return self.rhs(t, x, p, np.array(u)) if u else self.rhs(t, x, p)

    def __deepcopy__(self, memo: dict[int, Any]) -> ODE:
        """Copies the model but shares a compiled rhs, which cannot be copied."""
        if _compiled_address(self.rhs) is not None:
            memo[id(self.rhs)] = self.rhs
        twin = memo[id(self)] = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(twin), memo))
        return twin

    def __copy__(self) -> ODE:
        twin = object.__new__(type(self))
        vars(twin).update(Flow.__getstate__(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        if _compiled_address(self.rhs) is not None and not hasattr(self.rhs, "ctypes"):
            raise TypeError(
                "an ODE whose rhs is a ctypes function or a LowLevelCallable cannot be pickled: "
                "it is an address in this process. Make the model in each process that uses it"
            )
        return super().__getstate__()


class Map(Correctable):
    """A model that is advanced by the user's own code.

    Args:
        advance: Takes `(x, p, t0, t1)`, with `(members, n_state)` states and
            `(members, n_parameters)` parameters, and returns the states at t1.
        states: The names of the state variables, or their number.
        parameters: The names of the parameters, or their number.
        step: If given, `advance` is called for equal intervals no longer than this.
        grid: Where the state variables sit, for local filters.
        local_parameters: Maps a parameter's name to the state variable at whose place it acts,
            or to a list of the variables that share it: a level, a column or a region.
        repeatable: If False, a filter runs it once a cycle and never again over the past, and does
            not mix its members. That suits a model that is dear, or has a state of its own.

    Adding a model with a tendency, as in `Map(...) + Stencil(...)`, learns a correction.

    Examples:
        >>> halving = ek.Map(lambda x, p, t0, t1: x * 0.5 ** (t1 - t0), ["x"])
        >>> halving.advance([8.0], None, 0, 2)
        array([2.])
    """

    def __init__(
        self,
        advance: Callable[[Floats, Floats, float, float], ArrayLike],
        states: int | Sequence[str],
        parameters: int | Sequence[str] = (),
        step: float | None = None,
        *,
        grid: Grid | ArrayLike | None = None,
        local_parameters: LocalParameters | None = None,
        repeatable: bool = True,
    ) -> None:
        if not callable(advance):
            raise TypeError(f"advance must be a function of (x, p, t0, t1), not {advance!r}")
        self._stepper, self._repeatable = advance, bool(repeatable)
        self.step = None if step is None else _checks.positive("step", step)
        name_variables(self, states, parameters)
        place_variables(self, grid, local_parameters)

    def traits(self) -> Traits:
        return self._traits(step=self.step, repeatable=self._repeatable)

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        state, parameters, shape = self._check_call(x, p)
        t0, t1 = check_interval(t0, t1)
        steps = 0 if t0 == t1 else 1 if self.step is None else count_steps(t0, t1, self.step)
        state = state.copy()
        for start, end in pairwise(np.linspace(t0, t1, steps + 1).tolist()):
            stepped = self._stepper(state, parameters.copy(), start, end)
            state = returned("advance", stepped, state.shape).copy()
        return state.reshape(shape)
