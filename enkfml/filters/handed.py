"""Checks the forecast that a host hands to a filter."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats
from enkfml.errors import warn
from enkfml.filters.settings import Settings


def checked_forecast(settings: Settings, forecast: ArrayLike, time: object) -> Floats:
    """Returns the `(members, n_state)` forecast, and warns of members that are not finite."""
    if not settings.traits.external:
        raise ValueError("forecast is for an External model; the filter runs this one itself")
    if np.ndim(time):  # type: ignore[arg-type]
        raise ValueError("forecast is for one time, so time must be one too")
    members = _checks.floats("forecast", forecast)
    shape = settings.members, settings.model.n_state
    if members.shape != shape:
        raise ValueError(
            f"forecast must have shape (members, n_state) = {shape}, not {members.shape}"
        )
    if (crashed := np.flatnonzero(~np.isfinite(members).all(axis=1))).size:
        listed = ", ".join(map(str, crashed.tolist()))
        warn(f"members of the forecast that are not finite are replaced from the others: {listed}")
    return np.ascontiguousarray(members)
