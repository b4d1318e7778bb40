"""An LETKF analysis for a host model whose domain is divided among MPI ranks."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Engine, Ensemble, Observed
from enkfml._types import Floats
from enkfml.analysis.local import LocalAnalysis, check_room
from enkfml.analysis.observing import observe_predicted
from enkfml.analysis.stateless import check_observations
from enkfml.data.grid import Grid, as_grid

__all__ = ["DistributedLETKF", "RankError"]


class RankError(RuntimeError):
    """Another rank failed. That rank raises the error itself."""


class DistributedLETKF:
    """Runs `analysis.letkf` with each rank holding only its own variables and observations.

    Making it and calling it are collective. If any rank fails in either, every rank raises.

    Args:
        comm: The host's mpi4py communicator. Only collective calls are made on it.
        grid: The places of this rank's variables, in the whole domain's coordinates and period.
        half_width, n_global, taper, workers: As for `analysis.letkf`, and the same on all ranks.
    """

    def __init__(
        self,
        comm: Any,
        grid: Grid | ArrayLike,
        half_width: ArrayLike,
        *,
        n_global: int = 0,
        taper: float | None = None,
        workers: int = 1,
    ) -> None:
        _checks.optional("mpi4py", "mpi")
        if not hasattr(comm, "Allreduce"):
            raise TypeError(f"comm must be an mpi4py communicator, not {comm!r}")
        self._comm = comm
        with self._together():
            self._grid, self._n_global = as_grid(grid), _checks.integer("n_global", n_global, 0)
            sites = np.full(n_global, -1, np.int32)
            self._analysis = LocalAnalysis("residual", self._grid, sites, half_width, taper)
            self._engine = Engine(_checks.integer("workers", workers, 1, 256))
        where = self._analysis.localisation
        shared = where.half_width.tolist(), self._grid.period.tolist(), self._grid.radius
        if len(set(comm.allgather(repr((shared, n_global, self._analysis.taper))))) > 1:
            raise ValueError("half_width, n_global, taper and the grid's period differ among ranks")
        self._extent = np.array([where.sites.min(axis=0), where.sites.max(axis=0)])

    def _agree(self, error: BaseException | None) -> None:
        """Raises an error on every rank if any has failed, so that none waits in a later call."""
        failures = np.array([error is not None], np.int32)
        self._comm.Allreduce(failures.copy(), failures)
        if failures[0]:
            told = self._comm.allgather(
                None if error is None else f"{type(error).__name__}: {error}"
            )
            rank, message = next(item for item in enumerate(told) if item[1])
            raise error or RankError(f"rank {rank} failed with {message}")

    @contextmanager
    def _together(self) -> Iterator[None]:
        try:
            yield
        except RankError:
            raise  # the ranks have agreed already
        except BaseException as error:
            self._agree(error)
        self._agree(None)

    def _halo(self, rows: Floats, scaled: Floats, extents: list[Floats]) -> Floats:
        """Sends each rank the rows within reach of its extent, and returns those received."""
        period, shares = self._analysis.localisation.box, []
        with self._together():
            for rank, (low, high) in enumerate(extents):
                offset = np.abs(scaled - (low + high) / 2)
                offset = np.where(period > 0, np.minimum(offset, period - offset), offset)
                near = ~(offset >= (high - low) / 2 + 2).any(axis=1) & (rank != self._comm.rank)
                shares.append(rows[near])
            sent = np.array([share.size for share in shares], np.int64)
            outgoing, counts = np.concatenate(shares), np.empty_like(sent)
        self._comm.Alltoall(sent, counts)
        with self._together():
            received = np.empty(counts.sum())
        self._comm.Alltoallv([outgoing, sent], [received, counts])
        return received.reshape(-1, rows.shape[1])

    def __call__(
        self,
        ensemble: ArrayLike,
        predicted: ArrayLike,
        values: ArrayLike,
        std: ArrayLike,
        locations: ArrayLike,
    ) -> Floats:
        """Returns the analysis of this rank's part of the ensemble.

        Args:
            ensemble: `(members, own variables + n_global)`. The global parameters come last,
                and every rank has the same ones.
            predicted, values, std, locations: This rank's observations, perhaps none. Give each
                observation to exactly one rank, best the one that holds its place.
        """
        with self._together():
            prior, own = _checks.ensemble("ensemble", ensemble), len(self._grid)
            members, variables = prior.shape
            if variables != own + self._n_global:
                raise ValueError(f"ensemble has {variables} columns, not {own} + {self._n_global}")
            check_room(members, self._n_global, self._analysis.taper)
            points = self._grid.locate("locations", locations)
            seen, batch = check_observations(members, predicted, values, std, None, points)
            assert batch.locations is not None
            observed, count = Observed(members), len(batch.values)
            observe_predicted(self._engine, observed, seen, batch)
            rows = np.column_stack([observed.anomalies, observed.innovations, batch.locations])
            scaled = self._analysis.localisation.scaled(batch.locations)
            # A rank also analyses the places of its own observations.
            places = np.vstack([self._extent, scaled])
            extent = np.array([places.min(axis=0), places.max(axis=0)])
            digest = members, hashlib.sha256(prior[:, own:].tobytes()).digest()
        extents, digests = zip(*self._comm.allgather((extent, digest)), strict=True)
        if len(set(digests)) > 1:
            raise ValueError(
                "ensemble must have the same members and global parameters on all ranks"
            )
        halo = self._halo(rows, scaled, list(extents))

        def add_up(reduction: Floats) -> None:
            self._agree(None)
            if self._n_global:
                self._comm.Allreduce(reduction.copy(), reduction)

        with self._together():
            observed.resize(count + len(halo))
            for part, target in ((rows, slice(count)), (halo, slice(count, None))):
                observed.anomalies[target] = part[:, :members]
                observed.innovations[target] = part[:, members]
            everywhere = np.vstack([batch.locations, halo[:, members + 1 :]])
            lanes = Ensemble(count + variables, members)
            lanes.write(count, prior)
            self._analysis.update_extended(self._engine, lanes, observed, everywhere, None, add_up)
            return lanes.read(count, lanes.rows)
