"""One cycle of an LETKF on the members' own variables, with quality control and inflation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats
from enkfml.analysis.local import check_room
from enkfml.errors import warn
from enkfml.filters.settings import REJECT
from enkfml.offline.bands import BandedLETKF
from enkfml.offline.state import State
from enkfml.offline.table import checked_table, diagnostics, plot_diagnostics

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

#: The inflation moves this share of the way to each cycle's own estimate, and has this limit.
GAIN, MOST_INFLATION = 0.3, 1.5
#: The share of the spread that an analysis takes from a parameter, which is given back.
RELAXATION = 0.5


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `assimilate` returns.

    Attributes:
        members: A copy of each Dataset, in which only the analysed variables have changed.
        parameters: Their analysis, with a row for each member; or None.
        observations: The table, with each row's `fate`, and the `forecast`, its `spread` and the
            `analysis` at its place.
        inflation: The adaptive factor for the next cycle, which `resume` carries on.

    Examples:
        >>> list(ek.offline.Analysis.__dataclass_fields__)
        ['members', 'parameters', 'observations', 'inflation']
    """

    members: list[xr.Dataset]
    parameters: pd.DataFrame | None
    observations: pd.DataFrame
    inflation: float

    def diagnostics(self) -> pd.DataFrame:
        """Returns, by variable and level, the counts, the bias, the errors and the spread."""
        return diagnostics(self.observations)

    def plot(self) -> Figure:
        """Draws the diagnostics, and returns the figure."""
        return plot_diagnostics(self.diagnostics())


@dataclass(frozen=True)
class AnalysisOptions:
    """The keywords of `assimilate`, which describes them."""

    half_width: ArrayLike
    bounds: Mapping[str, tuple[float | None, float | None]]
    reject: float
    inflation: float | None
    workers: int
    #: The adaptive factor that the last cycle left.
    adapted: float


def _parameter_values(parameters: pd.DataFrame | None, count: int) -> Floats:
    """Returns the `(parameters, members)` values. A column named "member" only labels them."""
    if parameters is None:
        return np.zeros((0, count))
    if len(parameters) != count:
        raise ValueError(f"parameters has {len(parameters)} rows, but there are {count} members")
    return _checks.finite("parameters", parameters.drop(columns="member", errors="ignore")).T


def _relaxed(values: Floats, prior: Floats, given: Floats) -> Floats:
    """Relaxes the parameters' spread to the prior's (Whitaker and Hamill 2012).

    One that was given as positive in every member stays so.
    """
    mean, least = values.mean(axis=1, keepdims=True), given.min(axis=1, keepdims=True)
    ratio = prior.std(axis=1, keepdims=True) / (values.std(axis=1, keepdims=True) + 1e-300)
    values = mean + (values - mean) * (1 + RELAXATION * np.maximum(ratio - 1, 0))
    return np.asarray(np.where(least > 0, values.clip(least / 2), values))


class Cycle:
    """Reads the members and analyses them. With a communicator, each rank does its own band.

    Attributes:
        values: The `(rows, members)` analysis of this process's share of the state.
        parameters, table, inflation: As for `Analysis`.
    """

    def __init__(
        self,
        state: State,
        table: pd.DataFrame,
        parameters: pd.DataFrame | None,
        options: AnalysisOptions,
        label: str,
        comm: Any = None,
    ) -> None:
        self._state, self._comm, self._options = state, comm, options
        self.table = checked_table(table, [block.name for block in state.blocks], label)
        given = _parameter_values(parameters, len(state.members))
        check_room(len(state.members), len(given), None)
        whole = np.empty((state.size + len(given), len(state.members)))
        self.values, learned = np.split(whole, [state.size])
        learned[:] = given
        state.replace(whole, self._total(state.read_into(self.values).astype(float)) > 0)
        limits = self._limits()
        self._operator = self._interpolation()
        learned = _relaxed(self._analyse(learned, self._screened(label)), learned, given)
        for block, (low, high) in zip(state.blocks, limits, strict=True):
            np.clip(self.values[block.rows], low, high, out=self.values[block.rows])
        self.table["analysis"] = self._predicted().mean(axis=1)
        self.parameters = None if parameters is None else parameters.copy()
        if self.parameters is not None:
            self.parameters[self.parameters.columns.drop("member", errors="ignore")] = learned.T

    def _total(self, own: Floats) -> Floats:
        return own if self._comm is None else np.asarray(self._comm.allreduce(own))

    def _limits(self) -> list[tuple[float, float]]:
        """Returns the lowest and highest value that each variable may take.

        Those are the user's bounds, or else its valid range as CF states it. With no
        lower end, a variable that is nowhere negative stays so.
        """
        first, limits = next(iter(self._state.members.values())), []
        for name in self._options.bounds:
            _checks.choice("bounds", name, [block.name for block in self._state.blocks])
        for block in self._state.blocks:
            signed = self._total(np.array([self.values[block.rows].min(initial=0) < 0], float))[0]
            # The valid range of a packed variable is in packed units, so it is not used.
            packed = "scale_factor" in first[block.name].encoding
            stated = {} if packed else first[block.name].attrs
            ends = stated.get("valid_min", None if signed else 0), stated.get("valid_max")
            low, high = self._options.bounds.get(block.name, stated.get("valid_range", ends))
            limits.append((-np.inf if low is None else low, np.inf if high is None else high))
        return limits

    def _interpolation(self) -> Any:
        """Returns the matrix from this process's rows to the observations, and sets their fates."""
        from scipy.sparse import csr_array

        table, state, entries = self.table, self._state, []
        downwards = table.attrs["depths"] and len(state.levels) and state.levels.max() <= 0
        self._where = table[["lat", "lon", "level"]].to_numpy() * [1, 1, -1 if downwards else 1]
        outside = np.zeros(len(table), bool)
        for block in state.blocks:
            own = np.flatnonzero(table["variable"] == block.name)
            cells, weights = block.places.stencils(*self._where[own].T)
            outside[own], rows = np.isnan(weights).any(axis=1), block.rows_of(cells)
            kept = (rows >= 0) & (weights > 0)
            # A cell in which all members agree is land too, as in models that fill it with zeros.
            kept[kept] = np.ptp(self.values[rows[kept]], axis=1) > 0
            entries.append((weights[kept], own[np.nonzero(kept)[0]], rows[kept]))
        weights, observations, rows = map(np.concatenate, zip(*entries, strict=True))
        wet = self._total(np.bincount(observations, weights, len(table)).astype(float))
        faults: list[Any] = [table["value"].isna(), outside, wet < 0.5]
        table["fate"] = np.select(faults, np.array(["missing", "outside", "on land"]), "used")
        shape = len(table), state.size
        return csr_array((weights / wet[observations], (observations, rows)), shape)

    def _predicted(self) -> Floats:
        used = np.unique(self._operator.indices)
        predicted = self._total(self._operator[:, used] @ self.values[used])
        predicted[~self.table["fate"].isin(["used", "rejected"])] = np.nan
        return predicted

    def _screened(self, label: str) -> Floats:
        """Inflates the forecast, rejects wild observations, and returns the predicted values."""
        table, options = self.table, self._options
        if not (table["fate"] == "used").any():
            counts = ", ".join(f"{n} {fate}" for fate, n in table["fate"].value_counts().items())
            raise ValueError(
                f"{label} has no row that lies on the grid ({counts or 'it is empty'}); "
                "check lat, lon and the levels"
            )
        if (factor := options.inflation or options.adapted) != 1:
            mean = self.values.mean(axis=1, keepdims=True)
            self.values -= mean
            self.values *= factor
            self.values += mean
        predicted = self._predicted()
        table["forecast"], table["spread"] = predicted.mean(axis=1), predicted.std(axis=1, ddof=1)
        innovations = table["value"] - table["forecast"]
        sizes = innovations.abs() / np.hypot(table["spread"], table["std"])
        # If most of a variable's innovations are too large, it is the forecast that is wrong.
        usual = (sizes.groupby(table["variable"]).transform("median") / 0.67).clip(1, 3)
        table.loc[(table["fate"] == "used") & (sizes > options.reject * usual), "fate"] = "rejected"
        if len(unused := table["fate"].value_counts().drop("used", errors="ignore")):
            counts = ", ".join(f"{n:,} {fate}" for fate, n in unused.items())
            warn(f"of {len(table):,} observations, these were set aside: {counts}")
        # The innovations' variance should be the forecast's plus the errors' (Wang, Bishop 2003).
        used = table[table["fate"] == "used"]
        expected = used["spread"] ** 2 + used["std"] ** 2
        excess = (((used["value"] - used["forecast"]) ** 2 - used["std"] ** 2) / expected).sum()
        ratio = np.clip(excess / ((used["spread"] ** 2 / expected).sum() + 1e-300), 0.5, 4)
        self.inflation = float(np.clip(factor * ratio ** (GAIN / 2), 1, MOST_INFLATION))
        return predicted

    def _analyse(self, parameters: Floats, predicted: Floats) -> Floats:
        """Analyses the values in place, and returns the analysis of the parameters."""
        table, options = self.table, self._options
        used = np.flatnonzero(table["fate"] == "used")
        where = self._where[used, : 3 if len(self._state.levels) else 2]
        seen = predicted[used].T, table["value"].to_numpy()[used], table["std"].to_numpy()[used]
        letkf = BandedLETKF(
            *seen, where, parameters, options.half_width, options.workers, self._comm
        )
        for rows, points in self._state.bands():
            self.values[rows] = letkf.analysed(self.values[rows], points)
        return letkf.parameters


def assimilate(
    members: Sequence[xr.Dataset],
    observations: pd.DataFrame,
    variables: Sequence[str],
    half_width: ArrayLike,
    *,
    grid: xr.Dataset | None = None,
    parameters: pd.DataFrame | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    reject: float = REJECT,
    inflation: float | None = None,
    resume: Analysis | None = None,
    workers: int = 1,
) -> Analysis:
    """Makes one LETKF analysis of a model's members on the sphere, as `enkfml assimilate` does.

    Args:
        members: One Dataset for each member. Cells that are NaN are land.
        observations: A table with the columns variable, lat, lon, value and std, and perhaps depth
            or level. Each row is interpolated from its variable's own grid.
        variables: The names of those to be analysed.
        half_width: In kilometres; and if there are levels, a second one in their units.
        grid: A Dataset with the coordinates, if the members lack them.
        parameters: The model's global parameters, with a row for each member.
        bounds: The least and the greatest value by variable, either of them None. By default a
            variable keeps its valid range, and one that is nowhere negative stays so.
        reject: Drop observations this many standard deviations from their forecast.
        inflation: Multiplies the forecast anomalies. By default it adapts from cycle to cycle.
        resume: The last cycle's analysis, whose inflation and parameters carry on.
        workers: The number of threads.

    Returns:
        The analysed members and parameters, and the diagnostics. The inputs are not changed.

    Examples:
        >>> import pandas as pd, xarray as xr
        >>> axes = {"lat": [0.0, 1.0], "lon": [0.0, 1.0]}
        >>> members = [
        ...     xr.Dataset({"temp": (("lat", "lon"), np.full((2, 2), t))}, axes)
        ...     for t in (9.0, 10.0, 11.0)
        ... ]
        >>> row = {"variable": "temp", "lat": 0.5, "lon": 0.5, "value": 11.0, "std": 1.0}
        >>> found = ek.offline.assimilate(members, pd.DataFrame([row]), ["temp"], 5000)
        >>> found.observations["analysis"].round(2).tolist()
        [10.5]
    """
    if len(members) < 2:
        raise ValueError("members must be a list of two or more Datasets")
    if resume is not None and parameters is None:
        parameters = resume.parameters
    labelled = {f"member {k}": member for k, member in enumerate(members)}
    state = State(labelled, _checks.names("variables", variables), grid, (0, 1))
    adapted = resume.inflation if resume else 1
    options = checked_options(half_width, bounds, reject, inflation, workers, adapted)
    cycle, analysed = Cycle(state, observations, parameters, options, "observations"), []
    for k, member in enumerate(members):
        analysed.append(member.copy())
        for block, values in state.analysed(cycle.values, k):
            array = member[block.name]
            analysed[-1][block.name] = array.copy(data=values.astype(array.dtype))
    return Analysis(analysed, cycle.parameters, cycle.table, cycle.inflation)


def checked_options(
    half_width: ArrayLike,
    bounds: Any,
    reject: float,
    inflation: float | None,
    workers: int,
    adapted: float,
) -> AnalysisOptions:
    """Returns the options, once they have been checked."""
    if inflation is not None and _checks.number("inflation", inflation) < 1:
        raise ValueError(f"inflation must be at least 1, not {inflation}")
    if not reject > 0:
        raise ValueError(f"reject must be positive, not {reject}")
    workers = _checks.integer("workers", workers, 1, 256)
    return AnalysisOptions(half_width, dict(bounds or {}), reject, inflation, workers, adapted)
