"""The conditions under which the numerical work of a fit runs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from enkfml.errors import DivergenceError


@contextmanager
def numerical_guard() -> Iterator[None]:
    """Silences floating-point warnings, and turns a `LinAlgError` into a `DivergenceError`.

    A search tries points at which the model overflows, and deals with those itself.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise DivergenceError(
            "the fit failed: the model's derivatives overflow. Try narrower priors, fewer terms, "
            "or other units for very large or small values"
        ) from None
