"""From the `state=` and `parameters=` arguments to a first ensemble."""

from __future__ import annotations

import numpy as np

from enkfml._native.core import Engine, Ensemble
from enkfml._types import Floats, Indices
from enkfml.adaptation.noise import free_directions
from enkfml.analysis.sampling import centred_basis, standard_anomalies
from enkfml.data.priors import PriorTable
from enkfml.data.reading import Reading
from enkfml.data.scales import Scales
from enkfml.models.model import Model


def draw_parameters(
    engine: Engine,
    ensemble: Ensemble,
    model: Model,
    prior: PriorTable,
    scales: Scales | None,
    rng: np.random.Generator,
) -> None:
    n, end, members = model.n_state, model.n_state + model.n_parameters, ensemble.members
    if prior.members is not None:
        ensemble.write(n, prior.members)
    elif model.n_parameters:
        rows = np.arange(n, end, dtype=np.int32)
        local = model.traits().parameter_sites >= 0
        ensemble.values[rows[~local]] = standard_anomalies(
            rng, int((~local).sum()), centred_basis(members)
        )
        if local.any():
            ensemble.update_moments(engine)
            free = free_directions(engine, ensemble, rows[~local], int(local.sum()))
            ensemble.values[rows[local]] = standard_anomalies(rng, int(local.sum()), free)
        normals = ensemble.read(n, end)
        draws = prior.table[0] + prior.table[1] * normals
        if prior.default.any():
            assert scales is not None
            draws[:, prior.default] = _defaults(model, prior, scales, normals[:, prior.default])
        ensemble.write(n, draws)
    if ensemble.rows > end:
        ensemble.update_moments(engine)
        learned = (n + np.flatnonzero(model.traits().parameter_sites < 0)).astype(np.int32)
        ensemble.values[end:] = standard_anomalies(
            rng, 1, ensemble.free_directions(engine, learned)
        )
    ensemble.update_moments(engine)


def _defaults(model: Model, prior: PriorTable, scales: Scales, normals: Floats) -> Floats:
    """Default parameters, with those that have a prior held at its centre."""
    rest = model if prior.default.all() else model.fix(prior.moments()[0])
    return rest.traits().default_parameters(scales, normals)


def draw_state(
    engine: Engine,
    ensemble: Ensemble,
    prior: PriorTable,
    kept: Indices,
    scales: Scales | None,
    reading: Reading | None,
    rng: np.random.Generator,
) -> Reading | None:
    """Draws the state uncorrelated with the kept rows. Returns what is left of the reading.

    A variable with no prior starts from its first observation, which is exact for a flat prior
    and uses that observation up.
    """
    mean, std = prior.table[:2].copy()
    if prior.default.any():
        assert scales is not None
        mean[prior.default], std[prior.default] = (
            scales.centre[prior.default],
            scales.spread[prior.default],
        )
        if reading is not None and reading.indices is not None:
            assert reading.std is not None
            first = np.unique(reading.indices, return_index=True)[1]
            first = first[prior.default[reading.indices[first]]]
            variables = reading.indices[first]
            mean[variables], std[variables] = reading.values[first], reading.std[first]
            left = np.ones(len(reading.values), bool)
            left[first] = False
            reading = reading.only(left)
    if prior.members is not None:
        ensemble.write(0, prior.members)
    else:
        draws = standard_anomalies(
            rng, len(mean), free_directions(engine, ensemble, kept, len(mean))
        )
        draws *= std[:, None]
        np.add(draws, mean[:, None], out=ensemble.values[: len(mean)])
    ensemble.update_moments(engine)
    return reading
