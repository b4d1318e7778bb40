"""The options that all filters take, checked and with their defaults filled in."""

from __future__ import annotations

import secrets
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Bounds
from enkfml._types import Floats, Indices
from enkfml.adaptation.correlated_noise import CorrelatedNoise
from enkfml.adaptation.inflation import FiniteSize, Hybrid, InflationLike, check_inflation
from enkfml.adaptation.noise import METHODS, Covariance, NoiseRecipe
from enkfml.data.priors import PriorLike, PriorTable
from enkfml.errors import warn
from enkfml.models.model import Model
from enkfml.models.traits import Traits

ROOM_FOR_PLACEBO, MOST_GROWN = 8, 192
#: A local filter's default members: for the state, and at most for parameters that sites share.
ROOM_FOR_STATE, MOST_SHARED = 28, 96
#: A local filter's least members for a small state of which at most half is observed.
SPARSE_LOCAL, SMALL_STATE = 48, 160
#: Where quality control is on by default, it rejects values this many standard deviations out.
REJECT = 5.0
#: Stands in a prior for a first value that the model gives.
FROM_MODEL = 1e-300


class Options(TypedDict, total=False):
    """The keywords of `Filter`, which describes them."""

    members: int | None
    state: PriorLike | PriorTable | None
    parameters: PriorLike | PriorTable | None
    inflation: InflationLike
    model_noise: ArrayLike | str | NoiseRecipe | None
    parameter_noise: ArrayLike | None
    noise_method: str | None
    rotate: bool | None
    reject: float | None
    time: Any
    time_unit: str | None
    seed: int | None


@dataclass(frozen=True)
class Variant:
    """The ways in which a kind of filter differs from the others, apart from its analysis."""

    local: bool = False
    #: Whether the analysis makes its own forecast.
    iterative: bool = False
    #: How many past times a smoother updates.
    lag: int = 0
    workers: int = 1


@dataclass(frozen=True)
class Settings:
    model: Model
    traits: Traits
    variant: Variant
    members: int
    state: PriorTable
    parameters: PriorTable
    inflation: tuple[float, float] | FiniteSize | Hybrid | None
    #: Given noise for each row, per square root of time.
    noise: Floats
    noise_recipe: NoiseRecipe | None
    estimates_noise: bool
    noise_method: str
    rotate: bool | None
    reject: float | None
    time_unit: str | None
    seed: int
    #: The ensemble's rows: the state, the parameters, and perhaps a placebo (see forgetting.h).
    rows: int
    #: The parameters that this filter does not localise, and the placebo.
    global_rows: Indices
    n_global: int
    #: Whether the number of members is a default that the first observations may raise.
    may_grow: bool

    @classmethod
    def check(cls, model: Model, options: Options, variant: Variant) -> Settings:
        if unknown := [name for name in options if name not in Options.__annotations__]:
            raise TypeError(f"unexpected keyword {unknown[0]!r}")
        n, learned, traits, local = model.n_state, model.n_parameters, model.traits(), variant.local
        state = PriorTable.parse("state", options.get("state"), n, lambda: model.state_names)
        parameters = PriorTable.parse(
            "parameters", options.get("parameters"), learned, lambda: model.parameter_names
        )
        if state.members is None:  # the model gives these, once the parameters have been drawn
            table = state.table.copy()
            table[:2, traits.started[state.default[traits.started]]] = np.array([[FROM_MODEL], [0]])
            state = PriorTable(table)
        inflation = check_inflation(options.get("inflation"))
        if isinstance(inflation, FiniteSize | Hybrid) and (local or variant.iterative):
            kind = "a local" if local else "an iterative"
            raise ValueError(f"inflation must be adaptive or fixed for {kind} filter")

        given, recipe, estimates = _model_noise(options.get("model_noise"), n, inflation is None)
        drift = options.get("parameter_noise")
        given = np.append(
            given, _checks.deviations("parameter_noise", 0 if drift is None else drift, learned)
        )
        varies = (state.table[1] != 0).any() or (parameters.table[1] != 0).any()
        if not (varies or given.any() or recipe):
            raise ValueError(
                "state has identical members and nothing else varies, so no observation could "
                "change it; give it some spread, or give model_noise"
            )

        method, reject, seed = (options.get(k) for k in ("noise_method", "reject", "seed"))
        rotate = options.get("rotate")
        if reject is None and traits.external:
            reject = REJECT
        if traits.external and variant.iterative:
            raise ValueError("an iterative filter runs the model again, so it cannot take External")
        if not isinstance(rotate, bool | np.bool_ | None):
            raise TypeError(f"rotate must be True or False, not {rotate!r}")
        is_global, shared = (traits.parameter_sites < 0) | (not local), [*traits.parameter_groups]
        default_members = _default_members(model, int(is_global.sum()), len(shared) * local, local)
        members = _members(options.get("members"), state, parameters, default_members)
        # Localisation loses the correlations between shared parameters, and with them the patterns
        # that the observations hardly see. So they are localised only for want of members.
        is_global[shared] |= members > is_global.sum() + len(shared) + ROOM_FOR_STATE // 2
        global_rows = (n + np.flatnonzero(is_global)).astype(np.int32)
        n_global = len(global_rows)
        if inflation is None and 0 < n_global < members - ROOM_FOR_PLACEBO:
            global_rows, given = np.append(global_rows, np.int32(n + learned)), np.append(given, 0)
        return cls(
            model=model,
            traits=traits,
            variant=variant,
            members=members,
            rows=len(given),
            n_global=n_global,
            state=state,
            parameters=parameters,
            inflation=inflation,
            noise=given,
            noise_recipe=recipe,
            estimates_noise=estimates,
            noise_method=_checks.choice(
                "noise_method", method or ("stochastic" if local else "sqrt"), METHODS
            ),
            rotate=None if rotate is None else bool(rotate),
            reject=reject
            if reject is None or reject == np.inf
            else _checks.positive("reject", reject),
            time_unit=options.get("time_unit"),
            seed=secrets.randbits(63) if seed is None else _checks.integer("seed", seed, 0, 2**128),
            global_rows=global_rows,
            may_grow=options.get("members") is None
            and state.members is None
            and parameters.members is None
            and bool((state if local else parameters).default.any())
            and traits.repeatable,
        )

    def members_for(self, seen: int) -> int:
        """Returns the default ensemble size for a run whose first batch has `seen` values.

        Variables that are not observed are found through the members' correlations alone. Those
        need more members, which then cost less than the searches that they spare.
        """
        if self.variant.local:  # its members are cheap only while the state is small
            sparse = 0 < 2 * seen <= self.model.n_state <= SMALL_STATE
            return max(self.members, SPARSE_LOCAL * sparse)
        sparse = 0 < 3 * seen < self.model.n_state
        return max(self.members, min(2 * self.members, MOST_GROWN) * sparse)

    def options(self) -> dict[str, Any]:
        """Returns the keywords that give these settings again."""
        same = "members state parameters inflation noise_method rotate reject time_unit seed"
        n = self.model.n_state
        return {
            **{name: getattr(self, name) for name in same.split()},
            "model_noise": self.noise_recipe
            or ("auto" if self.estimates_noise else self.noise[:n]),
            "parameter_noise": self.noise[n : n + self.model.n_parameters],
        }

    @property
    def searches(self) -> bool:
        """Whether a run that does badly is challenged by other starts."""
        learned = self.global_rows[: self.n_global] - self.model.n_state
        varies = (self.parameters.table[1, learned] != 0).any()
        return bool(varies) and self.inflation is None and self.traits.repeatable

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


def _model_noise(given: Any, n: int, adaptive: bool) -> tuple[Floats, NoiseRecipe | None, bool]:
    """Parses `model_noise=`.

    It returns the standard deviations of the independent noise, the recipe for any other noise, and
    whether the noise is estimated.
    """
    if given is None:
        return np.zeros(n), None, adaptive
    if isinstance(given, str):
        smooth = _checks.choice("model_noise", given, ["auto", "correlated"]) == "correlated"
        return np.zeros(n), CorrelatedNoise() if smooth else None, True
    if not isinstance(given, NoiseRecipe) and _checks.floats("model_noise", given).ndim == 2:
        given = Covariance.check(given, n)
    if isinstance(given, NoiseRecipe):
        return np.zeros(n), given, given.estimated
    return _checks.deviations("model_noise", given, n), None, False


def _default_members(model: Model, n_global: int, shared: int, local: bool) -> int:
    """Returns the default ensemble size.

    It has room for every parameter and for the state, or for a neighbourhood of it, with a margin
    against sampling error. Multiples of 8 fill the vector registers.
    """
    wanted = 8 + 1.2 * (n_global + min(model.n_state, 160))
    if local:
        wanted = n_global + 1 + ROOM_FOR_STATE + 1.25 * min(shared, MOST_SHARED)
    elif n_global:  # members are cheap while the state is small
        wanted = max(wanted, min(3 * (n_global + model.n_state), 512 / model.n_state))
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
