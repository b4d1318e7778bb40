"""A fit's estimates and forecasts as pandas and xarray objects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.data.cells import layout_for
from enkfml.models.matching import layout_of
from enkfml.results import maps
from enkfml.results.export import summary, with_errors
from enkfml.validation.skill import LEVEL

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from enkfml.fitting.fitted import Fit


def variables_of(fit: Fit) -> Indices:
    """Returns the state variable that each column of a field sees, or -1."""
    indices = layout_of(fit.model, fit.series[0]).indices
    if indices is None:
        raise ValueError("the observations are not of single cells, so they have no map")
    return indices


def as_columns(fit: Fit, states: Floats) -> Floats:
    """Returns states of a field in the columns of its observations."""
    variables = variables_of(fit)
    return np.where(variables >= 0, states[..., variables], np.nan)


def column_names(fit: Fit) -> list[str]:
    """Returns the observations' names, or else those of the variables that they see."""
    batch = layout_of(fit.model, fit.series[0])
    seen = [-1] * batch.width if batch.indices is None else batch.indices.tolist()
    own = [f"column {k}" if at < 0 else fit.state_names[at] for k, at in enumerate(seen)]
    return list(fit.series[0].names or own)


def _series_labels(fit: Fit) -> Any:
    labels = [str(k) if one.label is None else one.label for k, one in enumerate(fit.series)]
    return np.repeat(labels, [len(one) for one in fit.series])


def to_pandas(fit: Fit) -> pd.DataFrame:
    """Does the work of `Fit.to_pandas`."""
    import pandas as pd

    table = np.stack([fit.state_mean, fit.state_std], axis=2).reshape(len(fit.times), -1)
    index = pd.Index(fit.clock.labels(fit.times), name="time")
    frame = pd.DataFrame(table, index, with_errors(fit.state_names))
    if len(fit.series) > 1:
        frame.insert(0, "series", _series_labels(fit), True)
    return frame


def to_xarray(fit: Fit, times: Any, inputs: Any) -> xr.Dataset:
    """Does the work of `Fit.to_xarray`."""
    xarray, indices = _checks.optional("xarray", "io"), layout_of(fit.model, fit.series[0]).indices
    on_grid = indices is not None and (fit.backend.is_field or fit.series[0].layout is not None)
    if times is None and inputs is not None:
        raise ValueError("inputs is for a forecast, so give times too")
    if times is None:
        when, names = fit.times, fit.state_names
        tables = {"": fit.state_mean, "_std": fit.state_std}
        on_grid &= len(fit.series) == 1
        tables = {k: as_columns(fit, table) if on_grid else table for k, table in tables.items()}
    else:
        when, names = np.atleast_1d(fit.clock.numbers("times", times)), tuple(column_names(fit))
        tables = summary(fit.predict(when, inputs), LEVEL)
    if on_grid:
        return maps.as_dataset(layout_for(fit.series[0]), fit.clock.labels(when), tables)
    columns = np.stack(list(tables.values()), axis=2).reshape(len(when), -1).T
    variables = {
        k: ("time", v) for k, v in zip(with_errors(names, list(tables)), columns, strict=True)
    }
    coordinates = {"time": fit.clock.labels(when)}
    if times is None and len(fit.series) > 1:
        coordinates["series"] = "time", _series_labels(fit)
    dataset: xr.Dataset = xarray.Dataset(variables, coordinates)
    return dataset
