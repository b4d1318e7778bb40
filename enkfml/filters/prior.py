"""From the `state=` and `parameters=` arguments to a first ensemble."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._native.core import Engine, Ensemble
from enkfml._types import Floats, Indices, Mask
from enkfml.analysis.noise import free_directions
from enkfml.analysis.sampling import centred_basis, standard_anomalies
from enkfml.models.model import Model
from enkfml.priors import Prior
from enkfml.reading import Reading
from enkfml.scales import Scales


@dataclass(frozen=True)
class PriorTable:
    """A prior for the state, or for the parameters."""

    #: Rows of latent mean, latent std, lower and upper bound. The mean is NaN for a default.
    table: Floats
    #: The `(members, n)` ensemble, if one was given.
    members: Floats | None = None

    @classmethod
    def parse(
        cls, argument: str, prior: Any, size: int, names: Callable[[], Sequence[str]]
    ) -> PriorTable:
        if isinstance(prior, PriorTable):
            return prior
        table = np.repeat([[np.nan], [np.nan], [-np.inf], [np.inf]], size, axis=1)
        if isinstance(prior, list | tuple) and any(isinstance(item, Prior) for item in prior):
            if len(prior) != size:
                raise ValueError(f"{argument} has {len(prior)} priors for {size} variables")
            prior = dict(zip(names(), prior, strict=True))
        if isinstance(prior, Prior):
            if not size:
                raise ValueError(f"{argument} was given, but the model has none to learn")
            for row, values in zip(table, prior._latent(), strict=True):
                row[:] = _checks.spread_to(argument, np.asarray(values), (size,))
        elif isinstance(prior, Mapping):
            position = {name: k for k, name in enumerate(names())}
            for name, item in prior.items():
                if name not in position:
                    known = _checks.listing(names())
                    raise ValueError(f"{argument} has {name!r}, but the model's names are {known}")
                if not isinstance(item, Prior):
                    raise TypeError(f"{argument}[{name!r}] must be a prior, not {item!r}")
                table[:, [position[name]]] = cls.parse(
                    f"{argument}[{name!r}]", item, 1, names
                ).table
        elif prior is not None:
            members = _checks.ensemble(argument, prior).copy()
            if members.shape[1] != size:
                raise ValueError(f"{argument} must have {size} columns, not {members.shape[1]}")
            table[:2] = members.mean(axis=0), members.std(axis=0, ddof=1)
            table[1, (members == members[0]).all(axis=0)] = 0
            return cls(table, members)
        return cls(table)

    @property
    def default(self) -> Mask:
        return np.asarray(np.isnan(self.table[0]))

    def moments(self) -> tuple[Floats, Floats]:
        """A rough mean and spread of the variables themselves; NaN for a default."""
        mean, std, low, high = self.table.copy()
        positive, between = np.isfinite(low) & np.isinf(high), np.isfinite(high)
        mean[positive] = np.exp(mean[positive])
        std[positive] *= mean[positive]
        mean[between] = (low[between] + high[between]) / 2
        std[between] = (high[between] - low[between]) / np.sqrt(12)
        return mean, std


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
        local = model._parameter_sites() >= 0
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
        learned = (n + np.flatnonzero(model._parameter_sites() < 0)).astype(np.int32)
        ensemble.values[end:] = standard_anomalies(
            rng, 1, ensemble.free_directions(engine, learned)
        )
    ensemble.update_moments(engine)


def _defaults(model: Model, prior: PriorTable, scales: Scales, normals: Floats) -> Floats:
    """Default parameters, with those that have a prior held at its centre."""
    rest = model if prior.default.all() else model.fix(prior.moments()[0])
    return rest._default_parameters(scales, normals)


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
