"""Writes a checkpoint. docs/files.md describes the format, and io/checkpoint.py reads it."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from typing import Any

from enkfml.data import packing
from enkfml.models import recipes

FORMAT = 4
HEADER = "enkfml.json"


def save(state: dict[str, Any], probe: Any, path: str | PathLike[str]) -> None:
    """Writes the state of a filter to a checkpoint file.

    `probe` is None, or a time, states and parameters on which to try the model.
    """
    contents, model = dict(state), state["model"]
    contents["source"] = contents.pop("attributes")["source"]
    contents["model"], contents["probe"] = recipes.recipe(model), probe
    contents["signature"] = recipes.signature(model, probe)
    if (columns := state["intake"]["columns"]) is not None and callable(columns.operator):
        contents["intake"] = state["intake"] | {"columns": replace(columns, operator=None)}
    packing.write(path, HEADER, FORMAT, contents)
