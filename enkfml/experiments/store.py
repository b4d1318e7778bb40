"""Keeps the finished runs of a sweep, so that one that was killed can carry on."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
import os
from os import PathLike
from pathlib import Path
from types import MethodType
from typing import Any

import numpy as np

from enkfml.data.archive import replacing
from enkfml.data.packing import fields_of
from enkfml.models import recipes
from enkfml.models.model import Model

FORMAT = 1
MANIFEST = "sweep.json"


def _describe(value: Any) -> Any:
    """Returns JSON data that identify a function, with whatever functools.partial has bound."""
    if isinstance(value, functools.partial):
        return _describe({"partial": [value.func, value.args, value.keywords]})
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return [str(value.dtype), list(value.shape), hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, str | int | float | PathLike | None):
        return repr(os.fspath(value) if isinstance(value, PathLike) else value)
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if isinstance(value, dict):
        return {str(name): _describe(item) for name, item in value.items()}
    if isinstance(value, Model) and (recipe := recipes.recipe(value)):
        return _describe(recipe)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {type(value).__name__: _describe(fields_of(value))}
    if isinstance(value, MethodType):
        return [_describe(value.__self__), value.__name__]
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    raise ValueError(
        f"store cannot tell {value!r} from another of its kind; give a plain function, and make "
        "that object inside it"
    )


class Store:
    """A folder with one small JSON file for each finished run."""

    def __init__(self, folder: str | PathLike[str], function: Any) -> None:
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        ours = {"format": FORMAT, "function": _describe(function)}
        manifest = self._folder / MANIFEST
        if not manifest.exists():
            self._write(manifest, ours)
        elif (theirs := json.loads(manifest.read_text())) != ours:
            raise ValueError(f"store {folder} holds another sweep, {theirs}; use a new folder")

    def _write(self, path: Path, contents: object) -> None:
        try:
            with replacing(path) as draft:
                draft.write_text(json.dumps(contents))
        except FileNotFoundError:
            if not path.exists():  # else another sweep wrote it, and tidied this draft away
                raise

    def _path(self, arguments: dict[str, Any]) -> Path:
        digest = hashlib.sha256(json.dumps(arguments, sort_keys=True).encode()).hexdigest()
        return self._folder / f"run-{digest[:24]}.json"

    def put(self, arguments: dict[str, Any], scores: Any) -> None:
        self._write(self._path(arguments), {"arguments": arguments, "scores": scores})

    def get(self, arguments: dict[str, Any]) -> Any:
        """Returns a run's scores. Raises KeyError if its file is missing or damaged."""
        try:
            return json.loads(self._path(arguments).read_text())["scores"]
        except (FileNotFoundError, ValueError, TypeError):
            raise KeyError(arguments) from None

    def tidy(self) -> None:
        """Removes the drafts that a killed sweep left, of files that have since been written."""
        for draft in self._folder.glob(".*-????????.json"):
            if (self._folder / f"{draft.name[1:].rpartition('-')[0]}.json").exists():
                draft.unlink(missing_ok=True)
