"""The table of observations for a restart file's analysis, and the diagnostics of its rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml import _checks
from enkfml.offline.places import MOST_LONGITUDE
from enkfml.plot import literal, new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SPELLINGS = {"latitude": "lat", "longitude": "lon"}
NEEDED = ("variable", "lat", "lon", "value", "std")
#: What can become of an observation.
FATES = ("used", "rejected", "on land", "outside", "missing")
MOST_LEVELS = 16
STYLES = {"error before": "o-", "error after": "s-", "spread": ".--", "bias": ".:"}


def checked_table(table: pd.DataFrame, variables: Sequence[str], label: str) -> pd.DataFrame:
    """Returns the table with numbers in lat, lon, level, value and std.

    Its attribute "depths" says whether the levels were given as depths.
    """
    import pandas as pd

    table = table.rename(columns=lambda name: str(name).strip().lower()).rename(columns=SPELLINGS)
    if missing := [name for name in NEEDED if name not in table]:
        raise ValueError(
            f"{label} has no column {missing[0]!r}; it needs {_checks.listing(NEEDED)}"
        )
    if table.columns.has_duplicates or {"depth", "level"} <= {*table}:
        raise ValueError(f"{label} must have each column once, and only one of depth and level")
    table = table.assign(level=table.get("depth", table.get("level", np.nan)))
    found = pd.DataFrame({"variable": table["variable"].astype(str).str.strip().to_numpy()})
    for name in ("lat", "lon", "level", "value", "std"):
        found[name] = pd.to_numeric(table[name], errors="coerce").to_numpy(float)
        bad = found[name].isna().to_numpy() & table[name].notna().to_numpy()
        bad |= np.isinf(found[name]) | (found[name].isna() & (name in ("lat", "lon")))
        bad |= found[name].abs() > {"lat": 90, "lon": MOST_LONGITUDE}.get(name, np.inf)
        if name == "std":
            bad |= ~(found["std"] > 0) & found["value"].notna()
        if bad.any():
            row = int(np.argmax(bad))
            raise ValueError(
                f"{label}: row {row + 1} has {str(table[name].iloc[row])!r} as its {name}"
            )
    if unknown := sorted(set(found["variable"]) - set(variables)):
        raise ValueError(
            f"{label} observes {_checks.listing(unknown)}, but the variables to be analysed are "
            f"{_checks.listing(variables)}"
        )
    found.attrs["depths"] = "depth" in table
    return found


def diagnostics(table: pd.DataFrame) -> pd.DataFrame:
    """Returns, by variable and level, what became of the observations and how well they fit.

    The table has the columns fate, forecast, spread and analysis too.
    """
    import pandas as pd

    level = table["level"]
    if level.nunique() > MOST_LEVELS:
        layers = (level.rank(method="dense") - 1) * MOST_LEVELS // level.nunique()
        level = level.groupby(layers).transform("median")
    used = table["fate"] == "used"
    before, after = ((table["value"] - table[k]).where(used) for k in ("forecast", "analysis"))
    sizes = {"error before": before, "error after": after, "spread": table["spread"].where(used)}
    keys = [table["variable"], level.rename("level")]
    fates = pd.DataFrame({fate: table["fate"] == fate for fate in FATES})
    means = pd.DataFrame({"bias": -before} | {k: v**2 for k, v in sizes.items()})
    means = means.groupby(keys, dropna=False).mean()
    means[list(sizes)] **= 0.5
    return pd.concat([fates.groupby(keys, dropna=False).sum(), means], axis=1).reset_index()


def plot_diagnostics(found: pd.DataFrame) -> Figure:
    """Draws the errors, the bias and the spread of each variable, level by level."""
    groups = list(found.groupby("variable"))
    figure = new_figure(3.6 * len(groups) + 1, 4.5)
    panels: Any = figure.subplots(1, len(groups), squeeze=False)[0]
    for axes, (name, own) in zip(panels, groups, strict=True):
        for column, style in STYLES.items():
            axes.plot(own[column], range(len(own)), style, label=column)
        rows = zip(own["level"], own["used"], strict=True)
        labels = [f"{level:.4g} ({used})".replace("nan", "none") for level, used in rows]
        axes.set_yticks(range(len(own)), labels)
        axes.axvline(0, color="0.6", linewidth=0.8)
        axes.invert_yaxis()
        axes.set_title(literal(str(name)), loc="left")
    panels[0].set_ylabel("level (observations used)")
    lines, names = panels[0].get_legend_handles_labels()
    figure.legend(lines, names, loc="outside lower center", ncols=2 * len(groups), frameon=False)
    return figure
