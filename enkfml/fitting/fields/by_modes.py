"""Fits `Modes`, which is a regression of the amplitudes on their earlier values."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from enkfml._types import Floats
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales
from enkfml.fitting.fields.linear import Regressed, common_fields, estimates, kriged
from enkfml.fitting.fields.record import Record
from enkfml.fitting.fields.regression import Recipe
from enkfml.fitting.fitted import Fit
from enkfml.models.matching import layout_of
from enkfml.models.modes import Modes
from enkfml.models.recurrence import NOW, Recurrence
from enkfml.models.weak_form import least_squares
from enkfml.statespace.priors import with_prior
from enkfml.statespace.selection import supported_terms, term_penalty


@dataclass(frozen=True, kw_only=True, eq=False)
class ByModes(Regressed):
    """The estimator of a fit of `Modes`.

    `prior` has the mean and the standard deviation of each parameter that has no bounds.
    """

    prior: Floats
    select: bool
    #: The priors of those that have.
    bounded: PriorTable | None = None

    def refitted(self, fit: Fit, count: int) -> Fit:
        assert isinstance(fit.model, Modes)
        earlier = fit.series[0][:count]
        model = Modes(earlier, len(fit.model.projection), fit.periods or None)
        return _fitted(model, earlier, self.prior, self.select, self.bounded)


def _row(
    reads: Floats, target: Floats, prior: Floats, select: bool, count: int
) -> tuple[Floats, Floats]:
    """Returns one equation's coefficients and their covariance, by regression with a normal prior.

    The rows count as `count` independent values.
    """
    left = target - reads @ np.linalg.lstsq(reads, target, rcond=None)[0]
    error = np.sqrt(left @ left / max(1, count - reads.shape[1])) + 1e-150
    widths = np.maximum(prior[1], 1e-9)
    design = np.vstack([reads / error, np.diag(1 / widths)])
    wanted, kept = np.append(target / error, prior[0] / widths), np.ones(len(widths), bool)
    if select:
        kept = supported_terms(design, wanted, term_penalty(count, len(kept)), prior[0] == 0)
    mean, root = least_squares(design, wanted, kept)
    return mean, root @ root.T


def _fitted(
    model: Modes,
    observations: Observations,
    prior: Floats,
    select: bool,
    bounded: PriorTable | None,
) -> Fit:
    from scipy.linalg import block_diag
    from scipy.sparse import eye_array

    record = Record.of(observations, ())
    seen = layout_of(model, observations).indices
    if seen is None or not np.array_equal(seen[record.cells.columns], np.arange(model.n_state)):
        raise ValueError("observations must have the cells of the record that the Modes came from")
    record = kriged(replace(record, frequencies=model.climate.frequencies, forcings=[]))
    whole = record.values if record.guesses is None else record.guesses
    anomalies = whole - model.climate.at(record.times)
    amplitudes = anomalies @ model.projection.T
    rest = anomalies - amplitudes @ model.patterns.T
    present = record.measured.sum(axis=1) > 0
    pairs, modes = np.flatnonzero(present[:-1] & present[1:]), amplitudes.shape[1]
    rows = [
        _row(
            amplitudes[pairs],
            amplitudes[pairs + 1, k],
            prior[:, k * modes : (k + 1) * modes],
            select,
            len(pairs),
        )
        for k in range(modes)
    ]
    # The cells of one map are not independent, so the rest counts for one value a time.
    rows.append(
        _row(rest[pairs].reshape(-1, 1), rest[pairs + 1].ravel(), prior[:, -1:], False, len(pairs))
    )
    mean, covariance = np.concatenate([row[0] for row in rows]), block_diag(*(r[1] for r in rows))
    if bounded is not None:
        mean, covariance = with_prior(mean, covariance, bounded)
    weights = (mean[:-1].reshape(modes, modes) - mean[-1] * np.eye(modes)) @ model.projection
    step = Recurrence(
        (NOW,), (mean[-1] * eye_array(model.n_state)).tocsr(), model.patterns, weights
    )
    # These residuals were fitted, so they are smaller than those to come.
    residuals = np.where(
        record.measured[pairs + 1],
        anomalies[pairs + 1] - step.next(anomalies[pairs].T[None]).T,
        np.nan,
    )
    residuals *= np.sqrt((len(pairs) + modes) / max(1, len(pairs) - modes))
    linear, noise, state, std = estimates(record, model.climate, step, residuals)
    terms: dict[str, list[str]] = {}
    for name, _, term in (name.partition(": ") for name in model.parameter_names):
        terms.setdefault(name, []).append(term)
    frequencies = model.climate.frequencies
    return Fit(
        model=model,
        parameter_mean=mean,
        parameter_covariance=covariance,
        state_mean=state[record.rows],
        state_std=std[record.rows],
        periods=tuple(1 / frequencies[:1]),
        backend=ByModes(
            linear=linear.traits().arguments or {},
            noise=noise,
            recipe=Recipe(modes=modes),
            terms=terms,
            prior=prior,
            select=select,
            bounded=bounded,
        ),
        **common_fields(record, linear, noise),
    )


def fit_modes(model: Modes, observations: Observations, prior: PriorTable, select: bool) -> Fit:
    ones = np.ones(model.n_state)
    normals = np.array([np.zeros(model.n_parameters), np.ones(model.n_parameters)])
    centre, edge = model.traits().default_parameters(
        Scales(ones, ones, ones, ones, observations.times), normals
    )
    free = np.isinf(prior.table[2])
    moments = np.where(prior.default | ~free, [centre, edge - centre], prior.moments())
    # A centre that is not exactly zero keeps a bounded term from being dropped.
    moments[0, ~free] += 1e-300
    bounded = PriorTable(np.where(free, [[np.nan], [np.nan], [-np.inf], [np.inf]], prior.table))
    return _fitted(model, observations, moments, select, None if free.all() else bounded)
