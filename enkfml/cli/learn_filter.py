"""Builds the model and the filter that the flags of `enkfml learn` ask for."""

from __future__ import annotations

import argparse
import hashlib
from pathlib import Path

from enkfml import _checks
from enkfml.cli import model_flags
from enkfml.cli.printing import flag_of
from enkfml.data.observations import Observations
from enkfml.filters.filter import FILTERS, Filter
from enkfml.fitting.fields import online_filter
from enkfml.io.checkpoint import load_filter
from enkfml.models.model import Model
from enkfml.models.monomial import Monomial
from enkfml.models.polynomial import Polynomial

FAMILIES = ("polynomial", "monomial", "stencil")
#: The most variables for which a general quadratic is the default.
MOST_NAMED = 12
METHODS = {
    name.lower(): FILTERS[name] for name in FILTERS if name not in ("FieldFilter", "CalibratedETKF")
}
#: Flags that a checkpoint has settled.
SETTLED = (
    *("equations", "degree", "stencil", "filter", "members", "seed", "reject"),
    *model_flags.ABOUT_A_MODEL,
)
#: Flags that the first checkpoints lack. They enter a command's digest only where they are given.
ADDED = ("start", "start_time", "model_noise")


def settled(options: argparse.Namespace) -> dict[str, str]:
    return {name: repr(value) for name, value in model_flags.given_flags(options, SETTLED).items()}


def command(options: argparse.Namespace) -> str:
    """Returns a digest of the command, whichever folder it writes and however it starts."""
    flags = {k: v for k, v in vars(options).items() if k not in ("out", "resume", "overwrite")}
    flags = {k: v for k, v in flags.items() if v is not None or k not in ADDED}
    return hashlib.sha256(repr(sorted(flags.items())).encode()).hexdigest()[:16]


def _surrogate(options: argparse.Namespace, observations: Observations) -> Model:
    names, inputs = list(observations.names or ()), list(observations.inputs)
    if options.model == "stencil":
        raise ValueError("--model stencil is for a field on a grid, as NetCDF files hold")
    if options.model == "monomial":
        if inputs:
            raise ValueError(
                f"--model monomial has no use for the inputs {_checks.listing(inputs)}"
            )
        return Monomial(len(names), 2 if options.stencil is None else options.stencil)
    if len(names) > MOST_NAMED and options.degree is None:
        raise ValueError(
            f"the file has {len(names)} variables, too many for a general quadratic; choose "
            "--columns, give --degree, or use --model monomial if they lie on a ring"
        )
    return Polynomial(names, 2 if options.degree is None else options.degree, inputs=inputs or None)


def _is_for_a_field(options: argparse.Namespace, observations: Observations) -> bool:
    """Tells a field from a few stations, which are variables like any others."""
    if observations.layout is None or options.equations:
        return False
    return options.model == "stencil" or (
        not options.model and observations.layout.size > MOST_NAMED
    )


def new_filter(options: argparse.Namespace, model: Model | None, series: Observations) -> Filter:
    """Returns a filter for the user's own model, or else for the family that the flags name."""
    keywords = model_flags.given_flags(options, ("members", "reject"))
    keywords["seed"] = options.seed or 0
    method = METHODS[options.filter or "etkf"]
    if _is_for_a_field(options, series):
        stencil = options.model == "stencil"
        kf = online_filter(series, stencil, options.degree, options.stencil, **keywords)
        if not (options.filter or model_flags.keywords(options, kf.model, series)):
            return kf
        model, method = kf.model, method if options.filter else type(kf)
        keywords["model_noise"] = "correlated"
    else:
        family = None if model else options.model or "polynomial"
        for flag, owner in {"degree": "polynomial", "stencil": "monomial"}.items():
            if getattr(options, flag) is not None and family != owner:
                raise ValueError(f"--{flag} is for --model {owner}")
        model = model or _surrogate(options, series)
    keywords |= model_flags.keywords(options, model, series)
    if "time" in keywords:
        keywords["time_unit"] = series.time_unit
    return method(model, **keywords)


def _loaded(options: argparse.Namespace, checkpoint: Path) -> Filter:
    own = options.model not in (None, *FAMILIES)
    return load_filter(checkpoint, model_flags.import_model(options.model) if own else None)


def was_given(options: argparse.Namespace, checkpoint: Path) -> bool:
    """Returns whether this is the command that wrote the checkpoint."""
    try:
        return (_loaded(options, checkpoint).source or {}).get("command") == command(options)
    except (ValueError, FileNotFoundError):
        return False


def resumed_filter(options: argparse.Namespace, checkpoint: Path) -> Filter:
    kf = _loaded(options, checkpoint)
    source = kf.source or {}
    earlier = source.get("settled", {})
    if changed := [name for name, value in settled(options).items() if earlier.get(name) != value]:
        raise ValueError(
            f"{flag_of(changed[0])} cannot change with --resume; the checkpoint has settled it"
        )
    if "groups" in source and {"start", "start_time"} & set(earlier):
        for name in ("start", "start_time", "prior"):
            if name in earlier and getattr(options, name) is None:
                raise ValueError(
                    f"give {flag_of(name)} again, since it says how each series starts"
                )
    family = source.get("model") or type(kf.model).__name__.lower()
    for flag, asked, saved in (
        ("--model", options.model if options.model in FAMILIES else None, family),
        ("--time-unit", options.time_unit, kf.clock.unit or options.time_unit),
    ):
        if asked not in (None, saved):
            raise ValueError(f"{flag} cannot change with --resume; the checkpoint has {saved}")
    return kf
