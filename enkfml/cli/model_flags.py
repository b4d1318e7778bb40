"""The flags that `fit` and `learn` share: the file, the model and its priors, and the folder."""

from __future__ import annotations

import argparse
import importlib
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml.cli.reading_flags import add_reading_flags, number_list, number_or_text
from enkfml.data.observations import Observations
from enkfml.data.priors import LogNormal, LogUniform, Normal, Prior, Uniform
from enkfml.models.equations import Equations
from enkfml.models.model import Model, as_model

#: The kinds of prior, by the word before their numbers.
PRIORS = {"": Normal, "log": LogNormal, "uniform": Uniform, "loguniform": LogUniform}
#: The flags that say more about a model.
ABOUT_A_MODEL = ("prior", "start", "start_time", "model_noise")


def _prior(text: str) -> tuple[str, Prior]:
    name, _, value = text.rpartition("=")
    kind, _, numbers = value.rpartition(":")
    try:
        first, second = map(float, numbers.split(","))
        make = PRIORS[kind.strip()]
    except (KeyError, ValueError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like k=1,0.5, k=log:0.1,2 or k=uniform:0,1"
        ) from None
    try:
        return name.strip(), make(first, second)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"in {text!r}, {error}") from None


def _start(text: str) -> dict[str, str]:
    pairs = [item.rpartition("=") for item in text.split(",")]
    if not all(name and value for name, _, value in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not like gut=Dose,conc=0")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _noise(text: str) -> Any:
    return number_list(text) if "," in text else number_or_text(text)


def add_shared_flags(parser: argparse.ArgumentParser, families: str = "") -> Any:
    """Adds the flags for the file and the model. Returns the function that adds to the latter."""
    add_reading_flags(parser)
    add = parser.add_argument_group("the model").add_argument
    add(
        "--equations", metavar="FILE_OR_TEXT", help="such as \"x' = a*x - b*x*y; y' = c*x*y - d*y\""
    )
    add("--model", help=f"{families}your own, in Python, as module:name")
    add(
        "--prior",
        type=_prior,
        action="append",
        metavar="NAME=MEAN,STD",
        help="for a parameter or a first state; or NAME=log:MEDIAN,STD, which keeps it positive; "
        "or NAME=uniform:LOW,HIGH, or loguniform; may be repeated",
    )
    add(
        "--start",
        type=_start,
        metavar="NAME=VALUE",
        help="first states that are known: x=100,y=0; with --group, a value may be a column",
    )
    add("--start-time", metavar="TIME", help="when they hold (default: at the first row)")
    add("--model-noise", type=_noise, metavar="STD", help="0 if exact (default: estimated)")
    return add


def add_folder_flags(parser: argparse.ArgumentParser, ending: str) -> Any:
    """Adds the flags for the output, and returns the function that adds more beside them."""
    add = parser.add_argument_group("the output").add_argument
    add("--out", type=Path, metavar="DIR", help=f"default: the file's name with {ending}, here")
    add("--overwrite", action="store_true", help="replace the earlier results in DIR")
    return add


def given_flags(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Returns the values of those of these flags that were given."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def import_model(spec: str) -> Any:
    """Imports module:name, which is a model, or a function that returns one."""
    module, _, name = spec.rpartition(":")
    if not module or not name:
        raise ValueError(
            f"--model must be like module:name, or one that --help lists, not {spec!r}"
        )
    path = Path(module)
    folder, module = (path.parent, path.stem) if path.suffix == ".py" else (Path(), module)
    sys.path.insert(0, str(folder.resolve()))
    try:
        found = getattr(importlib.import_module(module), name)
        return found() if callable(found) and not hasattr(found, "n_state") else found
    except Exception as error:
        raise ValueError(f"--model {spec} failed with {type(error).__name__}: {error}") from None


def _equations(file_or_text: str, inputs: list[str]) -> Equations:
    """Reads equations from a file, or from the text itself."""
    source, text = "--equations", file_or_text.replace("\\n", "\n")
    if "=" not in file_or_text or os.path.isfile(file_or_text):
        from enkfml.io.text import decode

        source, text = file_or_text, decode(Path(file_or_text).read_bytes(), None)
    try:
        return Equations(text, inputs=inputs or None)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def given_model(
    options: argparse.Namespace, series: Observations, families: Iterable[str] = ()
) -> Model | None:
    """Returns the user's own model, or None if there is none, or only the name of a family."""
    if options.equations and options.model:
        raise ValueError("give --equations or --model, not both")
    if options.equations:
        return _equations(options.equations, list(series.inputs))
    return None if options.model in (None, *families) else as_model(import_model(options.model))


def _known_start(series: Observations, name: str, value: str) -> Normal:
    try:
        return Normal(series.constants[value] if value in series.constants else float(value), 0)
    except ValueError:
        constants = _checks.listing(list(series.constants)) or "none"
        raise ValueError(
            f"--start gives {name} as {value!r}, which is neither a number nor a column that is "
            f"constant within each series of --group (those are: {constants})"
        ) from None


def state_prior(
    options: argparse.Namespace, model: Model, series: Observations
) -> dict[str, Prior] | None:
    """Returns the prior of one series' first state, from --prior and --start."""
    priors = {name: prior for name, prior in options.prior or () if name in model.state_names}
    starts = {name: _known_start(series, name, v) for name, v in (options.start or {}).items()}
    return priors | starts or None


def start_time(options: argparse.Namespace, series: Observations) -> Any:
    """Returns --start-time as a number or a date, or None."""
    text = options.start_time
    try:
        return text and (np.datetime64(text) if series.clock.dated else float(text))
    except ValueError:
        kind = "a date like 2024-01-31" if series.clock.dated else "a number"
        raise ValueError(f"--start-time must be {kind}, not {text!r}") from None


def keywords(options: argparse.Namespace, model: Model, series: Observations) -> dict[str, Any]:
    """Returns the keywords that the flags give, which `fit` and the filters both take."""
    priors = dict(options.prior or ())
    known = [*model.parameter_names, *model.state_names] if priors else []
    if unknown := [name for name in priors if name not in known]:
        raise ValueError(
            f"--prior names {unknown[0]!r}, but the model has {_checks.listing(known)}"
        )
    found = {
        "state": state_prior(options, model, series),
        "parameters": {n: p for n, p in priors.items() if n not in model.state_names} or None,
        "model_noise": options.model_noise,
        "time": start_time(options, series),
    }
    return {name: value for name, value in found.items() if value is not None}
