"""Imports the model that the user names as module:name."""

from __future__ import annotations

import importlib
import sys
from pathlib import Path
from typing import Any


def import_model(spec: str) -> Any:
    """name is a model, or a function with no arguments that returns one."""
    module, _, name = spec.rpartition(":")
    if not module or not name:
        raise ValueError(f"--model must be polynomial, monomial or module:name, not {spec!r}")
    path = Path(module)
    sys.path.insert(0, str(path.parent.resolve()) if path.suffix == ".py" else str(Path.cwd()))
    try:
        found = getattr(
            importlib.import_module(path.stem if path.suffix == ".py" else module), name
        )
        return found() if callable(found) and not hasattr(found, "n_state") else found
    except Exception as error:
        raise ValueError(f"--model {spec} failed with {type(error).__name__}: {error}") from None
