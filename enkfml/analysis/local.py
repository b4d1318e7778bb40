"""Sets up a local analysis for the C code, and keeps the geometry while it stays the same."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._native.core import Engine, Ensemble, Observed, Sparse, local_analysis
from enkfml._types import Floats, Indices
from enkfml.analysis import banded
from enkfml.analysis.localisation import Localisation, as_matrix, distinct
from enkfml.analysis.shared_parameters import SharedParameters
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.grid import Grid
from enkfml.errors import warn

LETKF_FORMS = ("residual", "regression")
LENSRF_FORMS = ("auto", "state", "observation")

#: Members that the two-stage update needs for the state, and those that it does well with.
LEAST_ROOM, ENOUGH_ROOM = 2, 8
FEW_PLACES = 1000


def check_room(members: int, n_global: int, taper: float | None) -> None:
    room = members - 1 - n_global
    if taper is not None or not n_global or room >= ENOUGH_ROOM:
        return
    message = (
        f"{members} members are too few for {n_global} global parameter{'s' * (n_global > 1)}: "
        f"use at least {n_global + 1 + ENOUGH_ROOM}"
    )
    if room < LEAST_ROOM:
        raise ValueError(message)
    warn(message)


def grouped(site: Indices, sites: int) -> Sparse:
    """Returns a sparse matrix that lists the rows at each site.

    A row whose site is negative is left out.
    """
    rows = np.flatnonzero(site >= 0)
    start = np.append(0, np.cumsum(np.bincount(site[rows], minlength=sites)))
    rows = rows[np.argsort(site[rows], kind="stable")]
    return Sparse(start, rows, np.zeros(len(rows)), len(site))


@dataclass(frozen=True)
class Network:
    """The geometry of one set of sources. csrc/analysis/local.h explains the terms."""

    #: The indices or points that it was built for.
    key: Any
    site_rows: Sparse
    neighbours: Sparse
    source_site: Indices
    deficit: float


class LocalAnalysis:
    """The analysis of the LETKF or the LEnSRF, according to `form`.

    The ensemble's rows are the grid's variables, and then the parameters. Each parameter is placed
    at the variable in `parameter_sites`, or is global if that is negative.

    Args:
        groups: For each parameter that several variables share, those variables.
    """

    def __init__(
        self,
        form: str,
        grid: Grid,
        parameter_sites: Indices,
        half_width: object,
        taper: object,
        groups: Mapping[int, Indices] | None = None,
    ) -> None:
        self.form, self.by_domain = form, form in LETKF_FORMS
        self.taper = None if taper is None else _checks.number("taper", taper)
        if self.taper is not None and not 0 <= self.taper <= 1:
            raise ValueError(f"taper must be between 0 and 1, not {taper}")
        if form == "regression" and taper is None:
            raise ValueError("form='regression' needs a taper")
        self._grid, self._parameter_sites = grid, parameter_sites
        self._groups = {len(grid) + k: variables for k, variables in (groups or {}).items()}
        self.resize(half_width)

    def resize(self, half_width: object) -> None:
        """Builds the geometry for this half-width, and keeps the half-width as `widths`."""
        self.widths, self.localisation = half_width, Localisation(self._grid, half_width)
        site_of, parameter_sites = self.localisation.site_of, self._parameter_sites
        placed = np.where(parameter_sites < 0, -1, site_of[parameter_sites])
        self._row_site = np.append(site_of, placed)
        self._global_rows = np.flatnonzero(self._row_site < 0).astype(np.int32)
        self._shared = SharedParameters(self._groups, self.localisation) if self._groups else None
        if self._shared is not None:
            self._row_site = np.append(self._row_site, self._shared.sites)
        self._site_rows = grouped(self._row_site, len(self.localisation.sites))
        self._network: Network | None = None
        self._apart: Sparse | None = None

    def _cached(self, key: Any) -> Network | None:
        last = self._network
        return last if last and (last.key is key or np.array_equal(last.key, key)) else None

    def _on_grid(self, variables: Indices) -> Network:
        """Returns the network whose sources are these state variables."""
        if network := self._cached(variables):
            return network
        where = self.localisation
        source_site = where.site_of[variables]
        # A network that keeps changing is cut from the weights between all sites, unless it is
        # so sparse that those would dwarf it.
        if self._network and 10 * len(variables) >= len(where.sites):
            neighbours = where.between_sites.take_columns(source_site)
        else:
            neighbours = where.weights(where.sites, where.sites[source_site])
        deficit = 0.0 if self.by_domain else where.site_deficit
        if deficit:
            deficit *= int(np.bincount(source_site).max())
        self._network = Network(variables, self._site_rows, neighbours, source_site, deficit)
        return self._network

    def _off_grid(self, points: Floats, own: int) -> Network:
        """Returns the network whose sources are at these points.

        The first `own` sources have rows in the ensemble, ahead of its other rows.
        """
        network = self._cached(points)
        if network and len(network.source_site) == own:
            return network
        where = self.localisation
        scaled = where.scaled(points)
        sites = np.concatenate([scaled[:own], where.sites])
        # Merging the places that are the same costs more than it saves, if they are few and apart.
        if len(sites) <= FEW_PLACES and not (where.sites == scaled[:1, None]).all(axis=2).any():
            position = np.arange(len(sites), dtype=np.int32)
            if self._apart is None or self._apart.columns != own + len(self._row_site):
                self._apart = self._rows_at(position, own)
            site_rows = self._apart
        else:
            sites, position = distinct(sites)
            site_rows = self._rows_at(position, own)
        neighbours = where.weights(sites, scaled)
        deficit = 0.0 if self.by_domain else where.deficit(scaled)
        self._network = Network(points.copy(), site_rows, neighbours, position[:own], deficit)
        return self._network

    def _rows_at(self, position: Indices, own: int) -> Sparse:
        """Returns the rows at each site, for an ensemble that starts with `own` sources' rows.

        `position` has the new site of each of those sources, and then of each of the grid's sites.
        """
        moved = np.where(self._row_site < 0, -1, position[own:][self._row_site])
        return grouped(np.concatenate([position[:own], moved]), int(position.max()) + 1)

    def _points(self, batch: CheckedBatch) -> Floats:
        if batch.locations is not None:
            return batch.locations
        variables = batch.indices
        if variables is None and not callable(batch.operator):
            matrix = _sparse(batch.operator[batch.columns])
            variables = matrix.indices if (np.diff(matrix.indptr) == 1).all() else None
        if variables is None:
            raise ValueError(
                "locations is needed: this local filter cannot tell where the observations are "
                "from their operator"
            )
        return self._grid.points[variables]

    def _state_operator(self, batch: CheckedBatch, linear: bool) -> Any:
        """Returns H, whitened and sparse, if the analysis is in state space, and otherwise None."""
        linear = linear and not callable(batch.operator)
        if self.form == "state" and not linear:
            raise ValueError("form='state' needs indices or a matrix as operator, and no bounds")
        suits = linear and batch.indices is None and batch.locations is None
        if not (self.form == "state" or (self.form == "auto" and suits)):
            return None
        if batch.indices is None:
            matrix = _sparse(batch.operator[batch.columns])
        else:
            count = len(batch.indices)
            entries = np.ones(count), batch.indices, np.arange(count + 1)
            matrix = _sparse(entries, (count, len(self._grid)))
        if batch.covariance is not None:
            return _sparse(batch.whitener() @ matrix)
        assert batch.std is not None
        return _sparse(matrix.multiply(1 / batch.std[:, None]))

    def update(
        self,
        engine: Engine,
        ensemble: Ensemble,
        observed: Observed,
        batch: CheckedBatch,
        predicted: Floats | None,
        linear: bool = True,
    ) -> float:
        """Analyses the ensemble in place, and returns the misfit.

        `predicted` is None if the observations are rows of the ensemble. `linear` says that the
        state's rows are the variables themselves, not latent ones.
        """
        whole = ensemble if self._shared is None else self._shared.extended(engine, ensemble)
        before = whole.copy() if self.form == "regression" else None
        matrix = None if self.by_domain else self._state_operator(batch, linear)
        if matrix is not None:
            network = self._on_grid(np.arange(len(self._grid), dtype=np.int32))
            misfit = self._run(engine, whole, observed, network, matrix)
        elif predicted is None and batch.locations is None:
            assert batch.indices is not None
            network = self._on_grid(batch.indices)
            misfit = self._run(engine, whole, observed, network, None, batch.indices, batch.std)
        else:  # the predicted observations are analysed too, as further rows at their own places
            count, points, correlated = len(batch.values), self._points(batch), None
            if batch.covariance is not None and not self.by_domain:
                seen = whole.values[batch.indices].T if predicted is None else predicted
                correlated = seen, batch.whitener()
            extended = Ensemble(count + whole.rows, whole.members)
            extended.values[count:] = whole.values
            misfit = self.update_extended(engine, extended, observed, points, correlated)
            whole.values[:], whole.moments[:] = extended.values[count:], extended.moments[:, count:]
        if before is not None:
            self._regress(engine, before, whole)
        if self._shared is not None:
            followed = self._global_rows[: None if self.taper is None else 0]
            self._shared.collect(engine, ensemble, whole, followed)
        return misfit

    def update_extended(
        self,
        engine: Engine,
        extended: Ensemble,
        observed: Observed,
        points: Floats,
        correlated: tuple[Floats, Floats] | None = None,
        add_up: Callable[[Floats], None] | None = None,
    ) -> float:
        """Analyses an ensemble that has rows for the observations too, and returns the misfit.

        `extended` starts with a blank row for each observation that this process accounts for.
        `correlated` holds predictions and their whitener, for covariances that are to be localised
        before they are whitened.
        """
        own, matrix = extended.rows - len(self._row_site), None
        if correlated is None:
            root = np.sqrt(extended.members - 1)
            np.multiply(observed.anomalies[:own], root, extended.values[:own])
        else:
            extended.values[:own], matrix = correlated[0].T, _sparse(correlated[1])
        extended.update_moments(engine)
        rows, ones = np.arange(len(points), dtype=np.int32), np.ones(len(points))
        rows[own:] = -1
        network = self._off_grid(points, own)
        return self._run(engine, extended, observed, network, matrix, rows, ones, add_up)

    def _run(
        self,
        engine: Engine,
        ensemble: Ensemble,
        observed: Observed,
        network: Network,
        matrix: Any,
        rows: Indices | None = None,
        std: Floats | None = None,
        add_up: Callable[[Floats], None] | None = None,
    ) -> float:
        taper = -1.0 if self.taper is None else 0.0 if self.form == "regression" else self.taper
        extra = ensemble.rows - len(self._row_site)
        return local_analysis(
            engine,
            ensemble,
            observed,
            self.by_domain,
            network.site_rows,
            self._global_rows + np.int32(extra) if extra else self._global_rows,
            taper,
            network.neighbours,
            network.source_site,
            rows,
            std,
            network.deficit,
            None if matrix is None else _native(matrix),
            None if matrix is None else _native(_sparse(matrix.T)),
            add_up,
            None if self.by_domain else partial(_by_bands, network, observed, matrix),
        )

    def _regress(self, engine: Engine, before: Ensemble, after: Ensemble) -> None:
        """Regresses the global parameters on the state, by the paper's pseudo-inverse."""
        n, rows = len(self._grid), self._global_rows
        anomalies = before.values - before.mean[:, None]
        increments = after.values[:n] - before.values[:n]
        weights = np.linalg.lstsq(anomalies[:n], increments, rcond=1e-10)[0]
        after.values[rows] += (self.taper or 0.0) * anomalies[rows] @ weights
        after.update_moments(engine)


def _sparse(entries: Any, shape: tuple[int, int] | None = None) -> Any:
    from scipy.sparse import csr_array

    return csr_array(entries, shape=shape)


def _by_bands(
    network: Network, observed: Observed, operator: Any, covariances: Floats, *rest: Any
) -> Floats | None:
    """Returns the LEnSRF's residuals from the covariances between its sources, or None."""
    matrix = as_matrix(network.neighbours)[network.source_site]
    matrix.data = covariances
    matrix = matrix if operator is None else _sparse(operator @ matrix @ operator.T)
    return banded.residuals(matrix, observed.anomalies, *rest)


def _native(matrix: Any) -> Sparse:
    return Sparse(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])
