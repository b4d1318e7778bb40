"""Puts estimates of fields on the user's grid, as an xarray Dataset or as a figure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml._types import Floats
from enkfml.data.fields import Field, FieldLayout
from enkfml.plot import new_figure

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

MEANINGS = {
    "_std": "standard deviation of {}",
    "_low": "lower end of the interval for {}",
    "_high": "upper end of the interval for {}",
}
MOST_FIELDS = 3


def as_dataset(layout: FieldLayout, times: ArrayLike, tables: Mapping[str, Floats]) -> xr.Dataset:
    """Returns a Dataset with a variable for each field in each `(times, columns)` table.

    A table's key is the suffix of its variables' names. Those of the key "" list the others as
    their ancillary variables.
    """
    dataset = layout.to_xarray(tables[""], times)
    others = [suffix for suffix in tables if suffix]
    for suffix in others:
        dataset.update(layout.to_xarray(tables[suffix], times, suffix))
    for of in layout.fields if others else ():
        dataset[of.name].attrs["ancillary_variables"] = " ".join(of.name + s for s in others)
        for suffix in others:
            stated = dataset[of.name + suffix].attrs
            standard = stated.pop("standard_name", None)
            stated["long_name"] = MEANINGS.get(suffix, "{}").format(
                stated.get("long_name", of.name)
            )
            if standard and suffix == "_std":
                stated["standard_name"] = f"{standard} standard_error"
    for name in dataset.coords:
        dataset[name].encoding["_FillValue"] = None  # CF allows no missing coordinates
    return dataset


@dataclass(frozen=True)
class Panel:
    """The `(times, columns)` values of one plot. A map shows the last row, and a 1-D field all."""

    title: str
    times: Any
    values: Floats
    spread: bool = False


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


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
    return bool(_stations(layout, of)) or sum(size > 1 for size in of.shape) > 1


def _draw(axes: Any, layout: FieldLayout, of: Field, panel: Panel, colours: dict[str, Any]) -> Any:
    values = panel.values[:, layout.columns(of.name)]
    dims = [dim for dim, size in zip(of.dims, of.shape, strict=True) if size > 1]
    if labels := _stations(layout, of):
        places = [layout.at_cells(of, name) for name in labels]
        size = float(np.clip(12_000 / of.size, 2, 120))
        artist = axes.scatter(*places, size, values[-1], edgecolors="none", **colours)
    else:
        along = [layout.axis(of, dim) for dim in dims[-2:]] or [np.zeros(1)]
        # Coordinates that jump, as longitudes can at a meridian, are drawn without the jump.
        along = [
            np.unwrap(a, period=360) if d == layout.geographic(of, "longitude") else a
            for d, a in zip(dims[-2:] or [""], along, strict=True)
        ]
        along = [a if a.dtype.kind in "iuf" else np.arange(len(a)) for a in along]
        if len(dims) < 2:
            image, along, labels = values, [panel.times, *along], [layout.time_name, *dims, ""][:2]
        else:
            image, labels = values[-1].reshape(-1, *map(len, along))[0], dims[-2:]
            if labels[0] in (layout.geographic(of, "longitude"), "x"):
                image, along, labels = image.T, along[::-1], labels[::-1]
        if along[0].dtype == object:  # dates of another calendar
            along[0] = np.arange(len(image))
        artist = axes.pcolormesh(along[1], along[0], image, rasterized=True, **colours)
        labels = labels[::-1]
    axes.set(xlabel=_plain(labels[0]), ylabel=_plain(labels[1]), facecolor="0.85")
    axes.set_title(_plain(f"{of.name}: {panel.title}"), fontsize=10, loc="left")
    return artist


def draw(layout: FieldLayout, panels: list[Panel]) -> Figure:
    """Draws each field's panels side by side, or one above another if the field is long and thin.

    Panels of values share a colour scale. Of three or more dimensions, the first level is shown.
    """
    fields = layout.fields[:MOST_FIELDS]
    sizes = [size for size in fields[0].shape if size > 1]
    across = 1 if len(sizes) > 1 and sizes[-1] > 4 * sizes[-2] else 2
    rows = -(-len(panels) // across) * len(fields)
    figure = new_figure(11, rows * (2.0 if across == 1 else 3.6))
    every = iter(figure.subplots(rows, across, squeeze=False).ravel())
    for of in fields:
        shown = np.concatenate(
            [p.values[:, layout.columns(of.name)] for p in panels if not p.spread]
        )
        low, high = np.nanpercentile(shown, [0.5, 99.5]) if np.isfinite(shown).any() else (0, 1)
        for panel in panels:
            axes = next(every)
            colours = (
                {"cmap": "magma_r", "vmin": 0} if panel.spread else {"vmin": low, "vmax": high}
            )
            artist = _draw(axes, layout, of, panel, colours)
            figure.colorbar(
                artist, ax=axes, label=_plain(str(of.attributes.get("units", ""))), pad=0.01
            )
    return figure
