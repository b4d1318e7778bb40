"""The options that all filters take, checked and with their defaults filled in."""

from __future__ import annotations

import secrets
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.adaptation import noise
from enkfml.adaptation.inflation import FiniteSize, Hybrid, InflationLike, check_inflation
from enkfml.analysis.bounds import Bounds
from enkfml.data.priors import PriorLike, PriorTable
from enkfml.errors import warn
from enkfml.models.model import Model

ROOM_FOR_PLACEBO = 8


class Options(TypedDict, total=False):
    """The keywords of `Filter`, which describes them."""

    members: int | None
    state: PriorLike | None
    parameters: PriorLike | None
    inflation: InflationLike
    model_noise: ArrayLike | str | None
    parameter_noise: ArrayLike | None
    noise_method: str | None
    rotate: bool | None
    reject: float | None
    time: Any
    time_unit: str | None
    seed: int | None


@dataclass(frozen=True)
class Settings:
    members: int
    state: PriorTable
    parameters: PriorTable
    inflation: tuple[float, float] | FiniteSize | Hybrid | None
    #: Given noise for the state and the parameters, or None if it is all zero.
    noise: Floats | None
    estimates_noise: bool
    noise_method: str
    rotate: bool | None
    reject: float | None
    time_unit: str | None
    seed: int
    #: The ensemble's rows: the state, the parameters, and perhaps a placebo (see forgetting.py).
    rows: int
    #: The parameters that this filter does not localise, and the placebo.
    global_rows: Indices
    n_global: int

    @classmethod
    def check(cls, model: Model, options: Options, local: bool) -> Settings:
        if unknown := [name for name in options if name not in Options.__annotations__]:
            raise TypeError(f"unexpected keyword {unknown[0]!r}")
        n, learned = model.n_state, model.n_parameters
        state = PriorTable.parse("state", options.get("state"), n, lambda: model.state_names)
        parameters = PriorTable.parse(
            "parameters", options.get("parameters"), learned, lambda: model.parameter_names
        )
        is_global = model.traits().parameter_sites < 0 if local else np.ones(learned, bool)
        global_rows = (n + np.flatnonzero(is_global)).astype(np.int32)
        inflation = check_inflation(options.get("inflation"))

        model_noise, drift = options.get("model_noise"), options.get("parameter_noise")
        estimates = inflation is None and model_noise is None
        if isinstance(model_noise, str):
            estimates, model_noise = (
                bool(_checks.choice("model_noise", model_noise, ["auto"])),
                None,
            )
        given = np.append(
            _checks.deviations("model_noise", 0 if model_noise is None else model_noise, n),
            _checks.deviations("parameter_noise", 0 if drift is None else drift, learned),
        )
        if not (given.any() or (state.table[1] != 0).any() or (parameters.table[1] != 0).any()):
            raise ValueError(
                "state has identical members and nothing else varies, so no observation could "
                "change it; give it some spread, or give model_noise"
            )

        method, reject, seed = (options.get(k) for k in ("noise_method", "reject", "seed"))
        rotate = options.get("rotate")
        if not isinstance(rotate, bool | np.bool_ | None):
            raise TypeError(f"rotate must be True or False, not {rotate!r}")
        n_global = len(global_rows)
        default_members = _default_members(model, n_global, local)
        members = _members(options.get("members"), state, parameters, default_members)
        if inflation is None and 0 < n_global < members - ROOM_FOR_PLACEBO:
            global_rows, given = np.append(global_rows, np.int32(n + learned)), np.append(given, 0)
        return cls(
            members=members,
            rows=len(given),
            n_global=n_global,
            state=state,
            parameters=parameters,
            inflation=inflation,
            noise=given if given.any() else None,
            estimates_noise=estimates,
            noise_method=_checks.choice(
                "noise_method", method or ("stochastic" if local else "sqrt"), noise.METHODS
            ),
            rotate=None if rotate is None else bool(rotate),
            reject=None if reject is None else _checks.positive("reject", reject),
            time_unit=options.get("time_unit"),
            seed=secrets.randbits(63) if seed is None else _checks.integer("seed", seed, 0, 2**128),
            global_rows=global_rows,
        )

    def bounds(self) -> Bounds | None:
        placebo = [[-np.inf], [np.inf]]
        limits = np.hstack([self.state.table[2:], self.parameters.table[2:], placebo])
        low, high = limits[:, : self.rows]
        return Bounds(low, high) if np.isfinite(low).any() else None

    def warn_if_crowded(self) -> None:
        count = self.n_global
        if self.members <= count + 1:
            warn(
                f"members={self.members} is too few for {count} parameters: they need "
                f"{count + 1}, and the state one more for each of its unstable directions"
            )


def _default_members(model: Model, n_global: int, local: bool) -> int:
    """Room for every parameter and for the state, or for a neighbourhood of it, with a margin
    against sampling error. Multiples of 8 fill the vector registers."""
    wanted = n_global + 1 + 28 if local else 8 + 1.2 * (n_global + min(model.n_state, 160))
    return max(32, 8 * int(np.ceil(wanted / 8)))


def _members(members: object, state: PriorTable, parameters: PriorTable, default: int) -> int:
    sizes = {
        name: len(prior.members)
        for name, prior in {"state": state, "parameters": parameters}.items()
        if prior.members is not None
    }
    if members is not None:
        sizes["members"] = _checks.integer("members", members, 2, _checks.MAX_MEMBERS)
    if len(set(sizes.values())) > 1:
        found = " but ".join(f"{name} gives {size}" for name, size in sizes.items())
        raise ValueError(f"the number of members is ambiguous: {found}")
    return _checks.integer("members", next(iter(sizes.values()), default), 2, _checks.MAX_MEMBERS)
