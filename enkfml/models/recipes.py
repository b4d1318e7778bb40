"""Describes a model in a checkpoint, without storing any code."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from enkfml.data.inputs import Input
from enkfml.models.convnet import ConvNet
from enkfml.models.corrected import Corrected
from enkfml.models.equations import Equations
from enkfml.models.external import External
from enkfml.models.flow import FixedFlow, Flow, Sum
from enkfml.models.linear_field import LinearField
from enkfml.models.local_forcing import LocalForcing
from enkfml.models.lorenz import Lorenz05III, Lorenz63, Lorenz96
from enkfml.models.model import Fixed, Model
from enkfml.models.modes import Modes
from enkfml.models.monomial import Monomial
from enkfml.models.pde import PDE
from enkfml.models.polynomial import Polynomial
from enkfml.models.recursion import Recursion
from enkfml.models.stencil import Stencil

_LORENZ = Lorenz63, Lorenz96, Lorenz05III
_FLOWS = Monomial, Polynomial, Stencil, PDE, ConvNet, LocalForcing, Equations
_STEPPERS = Modes, LinearField, Recursion, External
_COMBINED = Sum, Corrected, Fixed, FixedFlow
#: The names of these classes are part of the stored formats.
BUILT_IN = {kind.__name__: kind for kind in (*_LORENZ, *_FLOWS, *_STEPPERS, *_COMBINED)}


def recipe(model: Model) -> dict[str, Any] | None:
    """Returns the specification that `build` takes, or None if the model has any user's code."""
    kind, arguments = type(model).__name__, model.traits().arguments
    if BUILT_IN.get(kind) is not type(model) or arguments is None:
        return None
    parts = {name: recipe(part) for name, part in arguments.items() if isinstance(part, Model)}
    plain = {name: value for name, value in arguments.items() if name not in parts}
    return None if None in parts.values() else {"kind": kind, "arguments": plain, "parts": parts}


def build(spec: dict[str, Any], n_state: int) -> Model:
    arguments = spec["arguments"]
    sizes = [arguments.get("size", 1), arguments.get("fast", 1), *arguments.get("shape", [])]
    sizes += arguments.get("lattice", {}).get("shape", [])
    cells = max(n_state, np.size(arguments.get("mask", 0)) * len(arguments.get("fields", "x")))
    if math.prod(sizes) * len(arguments.get("fields", "x")) > cells:
        raise ValueError("its model is larger than its arrays")
    parts = {name: build(part, n_state) for name, part in spec["parts"].items()}
    kind: Any = BUILT_IN[spec["kind"]]
    # A model that is made from a record has another way in.
    model: Model = getattr(kind, "rebuilt", kind)(**arguments, **parts)
    return model


def signature(model: Model, probe: Any) -> dict[str, Any]:
    """Returns the properties that a model passed to `load` must share with the saved one.

    `probe` is the (time, x, p) at which to compare tendencies, or None.
    """
    traits = model.traits()
    step = traits.step if isinstance(model, Flow) else getattr(model, "step", None)
    found = {
        "state variables": list(model.state_names),
        "parameters": list(model.parameter_names),
        "local parameters": traits.parameter_sites,
        "grid": np.empty(0) if model.grid is None else model.grid.points,
        "step": np.array([step or np.nan]),
    }
    if groups := traits.parameter_groups:
        found["shared parameters"] = np.concatenate([groups[k] for k in sorted(groups)])
    # A time stepper may be costly, random or stateful, so only a tendency is tried out.
    if probe is not None and isinstance(model, Flow):
        ones = {name: Input(0.0, 1.0) for name in traits.inputs}
        time, x, p = probe
        found["equations"] = model.tendency(time, x, p, **({"inputs": ones} if ones else {}))
    return found


def check_same(stored: dict[str, Any], model: Model, probe: Any) -> None:
    for name, count in ("state variables", model.n_state), ("parameters", model.n_parameters):
        if count != len(stored[name]):
            raise ValueError(
                f"model has {count} {name}, but the checkpoint has {len(stored[name])}"
            )
    for name, value in signature(model, probe).items():
        saved = stored.get(name, value)
        if isinstance(value, list):
            same = saved == value
        else:
            slack = 1e-9 * np.abs(np.nan_to_num(saved)).max(initial=0)
            same = saved.shape == value.shape and np.allclose(value, saved, 1e-9, slack, True)
        if not same:
            raise ValueError(f"model differs from the checkpoint's in its {name}")
