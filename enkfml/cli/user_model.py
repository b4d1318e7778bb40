"""The user's own model: equations as text, or an object named as module:name."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from enkfml.models.equations import Equations


def import_model(spec: str) -> Any:
    """name is a model, or a function with no arguments that returns one."""
    module, _, name = spec.rpartition(":")
    if not module or not name:
        raise ValueError(
            f"--model must be polynomial, monomial, stencil or module:name, not {spec!r}"
        )
    path = Path(module)
    sys.path.insert(0, str(path.parent.resolve()) if path.suffix == ".py" else str(Path.cwd()))
    try:
        found = getattr(
            importlib.import_module(path.stem if path.suffix == ".py" else module), name
        )
        return found() if callable(found) and not hasattr(found, "n_state") else found
    except Exception as error:
        raise ValueError(f"--model {spec} failed with {type(error).__name__}: {error}") from None


def read_equations(file_or_text: str, inputs: Iterable[str] | None = None) -> Equations:
    """From a file, or from the text itself."""
    from enkfml.io.text import decode

    source, text = "--equations", file_or_text
    if "=" not in file_or_text or os.path.isfile(file_or_text):
        source, text = file_or_text, decode(Path(file_or_text).read_bytes(), None)
    else:
        text = text.replace("\\n", "\n")
    try:
        return Equations(text, inputs=list(inputs or ()) or None)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
