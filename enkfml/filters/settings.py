"""The options that all filters take, checked and with their defaults filled in."""

from __future__ import annotations

import secrets
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Bounds
from enkfml._types import Floats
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


class Settings:
    """The options of one filter, and what follows from them. They never change.

    Attributes:
        noise: Given noise for each row, per square root of time.
        rows: The ensemble's: the state, the parameters, and perhaps a placebo (see forgetting.h).
        parameter_rows: Where the parameters are among those.
        learned_rows: The parameters that this filter does not localise.
        global_rows: Those, and the placebo.
        cold: Whether some parameters have default priors, so that nothing is known of them.
        searches: Whether a run that does badly is challenged by other starts.
        may_grow: Whether the number of members is a default that the first observations may raise.
    """

    def __init__(self, model: Model, options: Options, variant: Variant) -> None:
        if unknown := [name for name in options if name not in Options.__annotations__]:
            raise TypeError(f"unexpected keyword {unknown[0]!r}")
        self.model, self.traits, self.variant = model, model.traits(), variant
        n, count, traits, local = model.n_state, model.n_parameters, self.traits, variant.local
        self.state = state = _state_prior(options.get("state"), model, traits)
        self.parameters = parameters = PriorTable.parse(
            "parameters", options.get("parameters"), count, lambda: model.parameter_names
        )
        self.inflation = check_inflation(options.get("inflation"))
        self.adaptive, self.cold = self.inflation is None, bool(parameters.default.any())
        if isinstance(self.inflation, FiniteSize | Hybrid) and (local or variant.iterative):
            kind = "a local" if local else "an iterative"
            raise ValueError(f"inflation must be adaptive or fixed for {kind} filter")

        noise, self.noise_recipe, self.estimates_noise = _model_noise(
            options.get("model_noise"), n, self.adaptive
        )
        drift = options.get("parameter_noise")
        drift = _checks.deviations("parameter_noise", 0 if drift is None else drift, count)
        uncertain = state.latent_std.any() or parameters.latent_std.any()
        if not (uncertain or noise.any() or drift.any() or self.noise_recipe):
            raise ValueError(
                "state has identical members and nothing else varies, so no observation could "
                "change it; give it some spread, or give model_noise"
            )
        if traits.external and variant.iterative:
            raise ValueError("an iterative filter runs the model again, so it cannot take External")
        if not isinstance(rotate := options.get("rotate"), bool | np.bool_ | None):
            raise TypeError(f"rotate must be True or False, not {rotate!r}")
        self.rotate = None if rotate is None else bool(rotate)

        is_global, shared = (traits.parameter_sites < 0) | (not local), [*traits.parameter_groups]
        usual = _default_members(model, int(is_global.sum()), len(shared), local)
        sizes = _given_sizes(options.get("members"), state, parameters)
        self.members = _checks.integer("members", max(sizes, default=usual), 2, _checks.MAX_MEMBERS)
        unsure = bool((state if local else parameters).default.any())
        self.may_grow = not sizes and unsure and traits.repeatable
        # Localisation loses the correlations between shared parameters, and with them the patterns
        # that the observations hardly see. So they are localised only for want of members.
        is_global[shared] |= self.members > is_global.sum() + len(shared) + ROOM_FOR_STATE // 2
        self.n_global = int(is_global.sum())
        placebo = int(self.adaptive and 0 < self.n_global < self.members - ROOM_FOR_PLACEBO)
        self.rows, self.parameter_rows = n + count + placebo, slice(n, n + count)
        self.learned_rows = (n + np.flatnonzero(is_global)).astype(np.int32)
        self.global_rows = np.append(self.learned_rows, np.full(placebo, n + count, np.int32))
        self.noise = np.concatenate([noise, drift, np.zeros(placebo)])
        self.has_given_noise = bool(self.noise.any() or self.noise_recipe)
        learns = bool(parameters.table[1, is_global].any())
        self.searches = learns and self.adaptive and traits.repeatable

        if (method := options.get("noise_method")) is None:
            method = "stochastic" if local else "sqrt"
        self.noise_method = _checks.choice("noise_method", method, METHODS)
        self.reject = options.get("reject")
        if self.reject is None:
            self.reject = REJECT if traits.external else None
        elif not np.array_equal(self.reject, np.inf):
            self.reject = _checks.positive("reject", self.reject)
        self.time_unit, seed = options.get("time_unit"), options.get("seed")
        seed = secrets.randbits(63) if seed is None else seed
        self.seed = _checks.integer("seed", seed, 0, 2**128)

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
        noise = "auto" if self.estimates_noise else self.noise[: self.model.n_state]
        return {name: getattr(self, name) for name in same.split()} | {
            "model_noise": self.noise_recipe or noise,
            "parameter_noise": self.noise[self.parameter_rows],
        }

    def bounds(self) -> Bounds | None:
        placebo = [[-np.inf], [np.inf]]
        limits = np.hstack([self.state.bounds, self.parameters.bounds, placebo])
        low, high = limits[:, : self.rows]
        return Bounds(low, high) if np.isfinite(low).any() else None

    def warn_if_crowded(self) -> None:
        count = self.n_global
        if self.members <= count + 1:
            warn(
                f"members={self.members} is too few for {count} parameters: they need "
                f"{count + 1}, and the state one more for each of its unstable directions"
            )


def _state_prior(given: Any, model: Model, traits: Traits) -> PriorTable:
    """Parses `state=`, and marks the first values that the model gives from its parameters."""
    state = PriorTable.parse("state", given, model.n_state, lambda: model.state_names)
    if state.members is not None:
        return state
    table = state.table.copy()
    table[:2, traits.started[state.default[traits.started]]] = np.array([[FROM_MODEL], [0]])
    return PriorTable(table)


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


def _given_sizes(members: object, state: PriorTable, parameters: PriorTable) -> list[int]:
    """Returns the numbers of members that the arguments give, which must all be the same."""
    priors = {"state": state.members, "parameters": parameters.members}
    sizes = {name: len(given) for name, given in priors.items() if given is not None}
    if members is not None:
        sizes["members"] = _checks.integer("members", members, 2, _checks.MAX_MEMBERS)
    if len(set(sizes.values())) > 1:
        found = " but ".join(f"{name} gives {size}" for name, size in sizes.items())
        raise ValueError(f"the number of members is ambiguous: {found}")
    return list(sizes.values())
