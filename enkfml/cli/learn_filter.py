"""The model and the filter that the flags of `enkfml learn` ask for."""

from __future__ import annotations

import argparse
import hashlib
from pathlib import Path
from typing import Any

from enkfml import _checks
from enkfml.cli.user_model import import_model, read_equations
from enkfml.data.observations import Observations
from enkfml.data.priors import Normal
from enkfml.filters.filter import FILTERS, Filter
from enkfml.fitting.fields import online_filter
from enkfml.io.checkpoint import load_filter
from enkfml.models.model import Model, as_model
from enkfml.models.monomial import Monomial
from enkfml.models.polynomial import Polynomial

FAMILIES = ("polynomial", "monomial", "stencil")
#: The most variables for which a general quadratic is the default.
MOST_NAMED = 12
#: Flags that a checkpoint has settled.
SETTLED = ("equations", "degree", "stencil", "filter", "members", "seed", "reject", "prior")


def settled(options: argparse.Namespace) -> dict[str, str]:
    return {name: repr(value) for name in SETTLED if (value := getattr(options, name)) is not None}


def command(options: argparse.Namespace) -> str:
    """Tells one command from another, whichever folder it writes and however it starts."""
    flags = {k: v for k, v in vars(options).items() if k not in ("out", "resume", "overwrite")}
    return hashlib.sha256(repr(sorted(flags.items())).encode()).hexdigest()[:16]


def _priors(model: Model, given: list[tuple[str, Normal]]) -> dict[str, Any]:
    names = {"state": model.state_names, "parameters": model.parameter_names}
    known = [*model.parameter_names, *model.state_names] if given else []
    if unknown := [name for name, _ in given if name not in known]:
        raise ValueError(
            f"--prior names {unknown[0]!r}, but the model has {_checks.listing(known)}"
        )
    return {kind: {n: p for n, p in given if n in own} or None for kind, own in names.items()}


def _model(options: argparse.Namespace, kind: str, observations: Observations) -> Model:
    names, inputs = list(observations.names or ()), list(observations.inputs)
    if kind == "equations":
        return read_equations(options.equations, inputs)
    if kind == "polynomial":
        if len(names) > MOST_NAMED and options.degree is None:
            raise ValueError(
                f"the file has {len(names)} variables, too many for a general quadratic; choose "
                "--columns, give --degree, or use --model monomial if they lie on a ring"
            )
        degree = 2 if options.degree is None else options.degree
        return Polynomial(names, degree, inputs=inputs or None)
    if kind == "stencil":
        raise ValueError("--model stencil is for a field on a grid, as NetCDF files hold")
    if kind == "monomial":
        return Monomial(len(names), 2 if options.stencil is None else options.stencil)
    return as_model(import_model(kind))


def _is_for_a_field(options: argparse.Namespace, observations: Observations) -> bool:
    """A few stations are variables like any others, unless a stencil is asked for."""
    if observations.layout is None or options.equations:
        return False
    return options.model == "stencil" or (
        not options.model and observations.layout.size > MOST_NAMED
    )


def _method(name: str) -> type[Filter]:
    return next(method for spelling, method in FILTERS.items() if spelling.lower() == name)


def _field_filter(
    options: argparse.Namespace, observations: Observations, keywords: dict[str, Any]
) -> Filter:
    given = {name: value for name, value in keywords.items() if value is not None}
    kf = online_filter(
        observations, options.model == "stencil", options.degree, options.stencil, **given
    )
    if not (options.filter or options.prior):
        return kf
    method = _method(options.filter) if options.filter else type(kf)
    priors = _priors(kf.model, options.prior or [])
    return method(kf.model, model_noise="correlated", **given, **priors)


def new_filter(options: argparse.Namespace, observations: Observations) -> Filter:
    if options.equations and options.model:
        raise ValueError("give --equations or --model, not both")
    kind = "equations" if options.equations else options.model or "polynomial"
    keywords: dict[str, Any] = {
        "members": options.members,
        "seed": options.seed or 0,
        "reject": options.reject,
    }
    if _is_for_a_field(options, observations):
        return _field_filter(options, observations, keywords)
    for flag, owner in {"degree": "polynomial", "stencil": "monomial"}.items():
        if getattr(options, flag) is not None and kind != owner:
            raise ValueError(f"--{flag} is for --model {owner}")
    model = _model(options, kind, observations)
    unused = [name for name in observations.inputs if name not in model.traits().inputs]
    if unused and kind in FAMILIES:
        raise ValueError(f"--model {kind} has no use for the inputs {_checks.listing(unused)}")
    return _method(options.filter or "etkf")(
        model, **keywords, **_priors(model, options.prior or [])
    )


def _loaded(options: argparse.Namespace, checkpoint: Path) -> Filter:
    own = options.model not in (None, *FAMILIES)
    return load_filter(checkpoint, import_model(options.model) if own else None)


def was_given(options: argparse.Namespace, checkpoint: Path) -> bool:
    """Whether this is the command that wrote the checkpoint."""
    try:
        return (_loaded(options, checkpoint).source or {}).get("command") == command(options)
    except (ValueError, FileNotFoundError):
        return False


def resumed_filter(options: argparse.Namespace, checkpoint: Path) -> Filter:
    kf = _loaded(options, checkpoint)
    earlier = (kf.source or {}).get("settled", {})
    if changed := [name for name, value in settled(options).items() if earlier.get(name) != value]:
        raise ValueError(
            f"--{changed[0]} cannot change with --resume; the checkpoint has settled it"
        )
    family = (kf.source or {}).get("model") or type(kf.model).__name__.lower()
    for flag, asked, saved in (
        ("--model", options.model if options.model in FAMILIES else None, family),
        ("--time-unit", options.time_unit, kf.clock.unit or options.time_unit),
    ):
        if asked not in (None, saved):
            raise ValueError(f"{flag} cannot change with --resume; the checkpoint has {saved}")
    return kf
