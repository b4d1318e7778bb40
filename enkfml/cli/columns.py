"""Chooses the columns that `fit` and `learn` use, where the user has not."""

from __future__ import annotations

from typing import Any

import numpy as np

from enkfml import _checks
from enkfml.data.observations import Observations
from enkfml.errors import warn
from enkfml.models.model import Model


def useful_columns(
    series: list[Observations], model: Model | None, reading: dict[str, Any]
) -> list[Observations]:
    """Leaves out the columns that a given model does not name, or with no model the constant ones.

    The options in `reading` are changed so that a later file loses those columns too.
    """
    names = np.array(series[0].names)
    if reading["columns"] or series[0].layout is not None:
        return series
    if model is None:
        values = np.concatenate([one.values for one in series])
        keep, why = np.fmax.reduce(values) > np.fmin.reduce(values), "which never change"
        if not keep.any():
            raise ValueError("no column of the file ever changes")
    else:
        if driving := [name for name in names.tolist() if name in model.parameter_names]:
            raise ValueError(
                f"{driving[0]!r} is a column of the file and a parameter of the model. Is it an "
                f"input? Then give --inputs {driving[0]}; if not, choose the others with --columns"
            )
        readout = model.traits().readout
        known = {
            name.casefold() for name in (*model.state_names, *(readout.names if readout else ()))
        }
        keep = np.array([name.casefold() in known for name in names])
        why = "which the model does not name"
    if keep.all() or not keep.any():
        return series
    warn(f"left out {_checks.listing(names[~keep].tolist())}, {why}")
    reading["columns"] = names[keep].tolist()
    series = [one.select(keep) for one in series]
    first = series[0]
    stated = {"std": None if first.std is None else first.std[0].tolist()}
    if first.kinds is not None:
        kinds = first.kinds.rows(0).arguments()
        limits = [np.where(np.isinf(side), np.nan, side).tolist() for side in kinds["limits"]]
        stated |= kinds | {"limits": limits}
    for name in ("std", "errors", "limits", "window"):
        if isinstance(reading[name], list | dict):
            reading[name] = stated.get(name)
    return series
