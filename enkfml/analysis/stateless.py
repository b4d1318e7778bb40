"""The ETKF, LETKF and LEnSRF as single analyses, with nothing kept between calls."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native import core
from enkfml._types import Floats
from enkfml.analysis.local import LocalAnalysis, check_room
from enkfml.analysis.observing import observe_predicted
from enkfml.data.checked_batch import CheckedBatch, checked_batch
from enkfml.data.grid import Grid, as_grid


def check_observations(
    members: int, predicted: ArrayLike, values: object, std: object, covariance: object, places: Any
) -> tuple[Floats, CheckedBatch]:
    """Checks the observations, and returns the predictions and the batch of those not missing."""
    if std is None and covariance is None:
        raise TypeError("give the observation error as std or covariance")
    _checks.integer("the number of members", members, 2, _checks.MAX_MEMBERS)
    array = _checks.floats("predicted", predicted)
    count = _checks.floats("values", values).size
    if array.shape != (members, count):
        raise ValueError(
            f"predicted must have shape (members, values) = {(members, count)}, not {array.shape}"
        )
    batch = checked_batch(0.0, values, std, None, places, covariance, count)[1]
    present = array if len(batch.values) == count else array[:, batch.columns]
    return _checks.finite("predicted", present), batch


def etkf(
    ensemble: ArrayLike,
    predicted: ArrayLike,
    values: ArrayLike,
    std: ArrayLike | None = None,
    *,
    covariance: ArrayLike | None = None,
    out: Floats | None = None,
) -> Floats:
    """Computes the ETKF analysis, with the symmetric square root.

    Args:
        ensemble: `(members, variables)`. To learn parameters, include them as columns.
        predicted: `(members, observations)`: what each member would observe.
        values: The observations. NaN means missing.
        std: Their errors' standard deviations: one number, or one each.
        covariance: Of the errors, in place of `std`.
        out: A C-ordered float64 array for the result. It may be `ensemble` itself, which is
            then updated in place with little extra memory.

    Returns:
        The analysis, in the shape of the ensemble.

    Examples:
        >>> prior = np.array([[9.0], [10.0], [11.0]])
        >>> ek.analysis.etkf(prior, prior, [12.0], std=1.0).mean().round(2).item()
        11.0
    """
    prior = _checks.ensemble("ensemble", ensemble)
    seen, batch = check_observations(len(prior), predicted, values, std, covariance, None)
    if out is None:
        out = np.empty_like(prior)
    elif not (
        isinstance(out, np.ndarray)
        and (out.shape, out.dtype) == (prior.shape, prior.dtype)
        and out.flags.c_contiguous
        and out.flags.writeable
    ):
        raise ValueError(f"out must be a writeable C-ordered float64 array of shape {prior.shape}")
    elif np.may_share_memory(out, prior) and out.ctypes.data != prior.ctypes.data:
        raise ValueError("out must be ensemble itself, or not overlap it")
    observed, errors = batch.values, batch.std
    if not observed.size:
        out[...] = prior
        return out
    if batch.covariance is not None:
        whitener = batch.whitener()
        seen, observed, errors = seen @ whitener.T, whitener @ observed, np.ones(len(observed))
    assert errors is not None
    core.etkf(core.Engine(), prior, seen, observed, errors, out)
    return out


def _local(
    form: str,
    ensemble: ArrayLike,
    observations: tuple[ArrayLike, ArrayLike, ArrayLike | None, ArrayLike | None],
    grid: Grid | ArrayLike,
    locations: ArrayLike,
    half_width: ArrayLike,
    n_global: int,
    taper: float | None,
    workers: int,
) -> Floats:
    prior = _checks.ensemble("ensemble", ensemble)
    members, variables = prior.shape
    located = variables - _checks.integer("n_global", n_global, 0, variables - 1)
    places = as_grid(grid, located)
    points = places.locate("locations", locations)
    seen, batch = check_observations(members, *observations, points)
    analysis = LocalAnalysis(form, places, np.full(n_global, -1, np.int32), half_width, taper)
    check_room(members, n_global, taper)
    engine = core.Engine(_checks.integer("workers", workers, 1, 256))
    if not batch.values.size:
        return prior.copy()
    lanes, observed = core.Ensemble(variables, members), core.Observed(members)
    lanes.write(0, prior)
    lanes.update_moments(engine)
    observe_predicted(engine, observed, seen, batch)
    batch.indices = None
    analysis.update(engine, lanes, observed, batch, seen)
    return lanes.read(0, variables)


def letkf(
    ensemble: ArrayLike,
    predicted: ArrayLike,
    values: ArrayLike,
    std: ArrayLike | None = None,
    *,
    grid: Grid | ArrayLike,
    locations: ArrayLike,
    half_width: ArrayLike,
    n_global: int = 0,
    taper: float | None = None,
    covariance: ArrayLike | None = None,
    workers: int = 1,
) -> Floats:
    """Computes the LETKF analysis. The arguments that `etkf` has mean the same here.

    Args:
        grid: The place of each column of the ensemble, apart from the global ones.
        locations: The place of each observation.
        half_width: Of the Gaspari-Cohn weights: one number, or one per axis.
        n_global: How many of the last columns are global parameters.
        taper: The paper's zeta for them. Leave it out for the two-stage update, which needs none.
        workers: The number of threads.

    Returns:
        The analysis, in the shape of the ensemble.

    Examples:
        >>> prior = np.array([[9.0, 9.0], [10.0, 10.0], [11.0, 11.0]])
        >>> where = {"grid": [0, 50], "locations": [0], "half_width": 5}
        >>> ek.analysis.letkf(prior, prior[:, :1], [12.0], 1.0, **where).mean(axis=0).round(2)
        array([11., 10.])
    """
    observations = predicted, values, std, covariance
    localisation = grid, locations, half_width, n_global, taper
    return _local("residual", ensemble, observations, *localisation, workers)


def lensrf(
    ensemble: ArrayLike,
    predicted: ArrayLike,
    values: ArrayLike,
    std: ArrayLike | None = None,
    *,
    grid: Grid | ArrayLike,
    locations: ArrayLike,
    half_width: ArrayLike,
    n_global: int = 0,
    taper: float | None = None,
    covariance: ArrayLike | None = None,
    workers: int = 1,
) -> Floats:
    """Computes the LEnSRF analysis, in observation space. It takes the arguments of `letkf`.

    Returns:
        The analysis, in the shape of the ensemble.

    Examples:
        >>> prior = np.array([[9.0, 9.0], [10.0, 10.0], [11.0, 11.0]])
        >>> where = {"grid": [0, 50], "locations": [0], "half_width": 5}
        >>> ek.analysis.lensrf(prior, prior[:, :1], [12.0], 1.0, **where).mean(axis=0).round(2)
        array([11., 10.])
    """
    observations = predicted, values, std, covariance
    localisation = grid, locations, half_width, n_global, taper
    return _local("observation", ensemble, observations, *localisation, workers)
