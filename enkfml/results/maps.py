"""Puts estimates of fields on the user's grid, as an xarray Dataset or as a figure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml._types import Floats
from enkfml.data.fields import Field, FieldLayout
from enkfml.plot import literal, new_figure

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

MEANINGS = {
    "_std": "standard deviation of {}",
    "_low": "lower end of the interval for {}",
    "_high": "upper end of the interval for {}",
}
MOST_FIELDS = 3
SPREAD_COLOURS = {"cmap": "magma_r", "vmin": 0}


def as_dataset(layout: FieldLayout, times: ArrayLike, tables: Mapping[str, Floats]) -> xr.Dataset:
    """Returns a Dataset with a variable for each field in each `(times, columns)` table.

    A table's key is the suffix of its variables' names. Those of the key "" list the others as
    their ancillary variables.
    """
    dataset = layout.to_xarray(tables[""], times)
    others = [suffix for suffix in tables if suffix]
    for suffix in others:
        dataset.update(layout.to_xarray(tables[suffix], times, suffix))
        for name in layout.names:
            dataset[name].attrs["ancillary_variables"] = " ".join(name + s for s in others)
            stated = dataset[name + suffix].attrs
            standard = stated.pop("standard_name", None)
            stated["long_name"] = MEANINGS.get(suffix, "{}").format(stated.get("long_name", name))
            if standard and suffix == "_std":
                stated["standard_name"] = f"{standard} standard_error"
    for along in dataset.coords:
        dataset[along].encoding["_FillValue"] = None  # CF allows no missing coordinates
    return dataset


@dataclass(frozen=True)
class MapPanel:
    """The `(times, columns)` values of one plot. A map shows the last row, and a 1-D field all."""

    title: str
    times: Any
    values: Floats
    spread: bool = False


def _stations(layout: FieldLayout, of: Field) -> list[str]:
    """Returns the names of the x and y coordinates of scattered cells; none for a plain grid."""
    east, north = (layout.geographic(of, kind) for kind in ("longitude", "latitude"))
    if east and north and layout.coordinates[east].dims == layout.coordinates[north].dims:
        return [east, north]
    planar = layout.planar(of)
    return sorted(planar)[:2] if len(planar) > 1 else []


def is_map(layout: FieldLayout) -> bool:
    """Returns whether the first field is drawn at one time, not as a line of cells over time."""
    of = layout.fields[0]
    return bool(_stations(layout, of)) or len(of.extents) > 1


def _along(layout: FieldLayout, of: Field, dim: str) -> Any:
    """Returns where the cells of a dimension are drawn. Longitudes do not jump at a meridian."""
    along = layout.axis(of, dim)
    if dim == layout.geographic(of, "longitude"):
        return np.unwrap(along, period=360)
    return along if along.dtype.kind in "iuf" else np.arange(len(along))


def _draw(
    axes: Any, layout: FieldLayout, of: Field, panel: MapPanel, colours: dict[str, Any]
) -> Any:
    values, dims = panel.values[:, layout.columns(of.name)], list(of.extents)
    if stations := _stations(layout, of):
        x, y = stations
        places = layout.at_cells(of, x), layout.at_cells(of, y)
        size = float(np.clip(12_000 / of.size, 2, 120))
        artist = axes.scatter(*places, size, values[-1], edgecolors="none", **colours)
    elif len(dims) < 2:
        x, y = dims[0] if dims else "", layout.time_name
        # matplotlib cannot draw the dates of another calendar.
        times = np.arange(len(values)) if panel.times.dtype == object else panel.times
        cells = _along(layout, of, x) if dims else np.zeros(1)
        artist = axes.pcolormesh(cells, times, values, rasterized=True, **colours)
    else:
        y, x = dims[-2:]
        image = values[-1].reshape(-1, of.extents[y], of.extents[x])[0]
        if y in (layout.geographic(of, "longitude"), "x"):
            image, x, y = image.T, y, x
        places = _along(layout, of, x), _along(layout, of, y)
        artist = axes.pcolormesh(*places, image, rasterized=True, **colours)
    axes.set(xlabel=literal(x, None), ylabel=literal(y, None), facecolor="0.85")
    axes.set_title(literal(f"{of.name}: {panel.title}", None), fontsize=10, loc="left")
    return artist


def draw(layout: FieldLayout, panels: list[MapPanel]) -> Figure:
    """Draws each field's panels side by side, or one above another if the field is long and thin.

    Panels of values share a colour scale. Of three or more dimensions, the first level is shown.
    """
    fields = layout.fields[:MOST_FIELDS]
    sizes = list(fields[0].extents.values())
    across = 1 if len(sizes) > 1 and sizes[-1] > 4 * sizes[-2] else 2
    rows = -(-len(panels) // across) * len(fields)
    figure = new_figure(11, rows * (2.0 if across == 1 else 3.6))
    every = iter(figure.subplots(rows, across, squeeze=False).ravel())
    for of in fields:
        own, units = layout.columns(of.name), literal(str(of.attributes.get("units", "")), None)
        shown = np.concatenate([panel.values[:, own] for panel in panels if not panel.spread])
        low, high = np.nanpercentile(shown, [0.5, 99.5]) if np.isfinite(shown).any() else (0, 1)
        for panel in panels:
            axes, shared = next(every), {"vmin": low, "vmax": high}
            artist = _draw(axes, layout, of, panel, SPREAD_COLOURS if panel.spread else shared)
            figure.colorbar(artist, ax=axes, label=units, pad=0.01)
    return figure
