"""Fits `Modes`, which is a regression of the amplitudes on their earlier values."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from enkfml._types import Floats
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales
from enkfml.fitting.fields.linear import Regressed
from enkfml.fitting.fields.record import FieldRecord
from enkfml.fitting.fields.regression import Recipe
from enkfml.fitting.fields.tracking import estimates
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
    model: Modes, series: Observations, prior: Floats, select: bool, bounded: PriorTable | None
) -> Fit:
    from scipy.linalg import block_diag
    from scipy.sparse import eye_array

    record = FieldRecord.of(series, ())
    seen = layout_of(model, series).indices
    if seen is None or not np.array_equal(seen[record.cells.columns], np.arange(model.n_state)):
        raise ValueError("observations must have the cells of the record that the Modes came from")
    record = replace(record, frequencies=model.climate.frequencies, forcings=[]).kriged()
    anomalies = record.filled - model.climate.at(record.times)
    amplitudes = anomalies @ model.projection.T
    rest = anomalies - amplitudes @ model.patterns.T
    present = record.measured.sum(axis=1) > 0
    pairs, modes = np.flatnonzero(present[:-1] & present[1:]), amplitudes.shape[1]
    if not len(pairs):
        raise ValueError("no two successive times have values; leave out the times that have none")
    rows = [
        _row(amplitudes[pairs], later, own, select, len(pairs))
        for later, own in zip(amplitudes[pairs + 1].T, np.hsplit(prior[:, :-1], modes), strict=True)
    ]
    # The cells of one map are not independent, so the rest counts for one value a time.
    before, after = rest[pairs].reshape(-1, 1), rest[pairs + 1].ravel()
    means, blocks = zip(*rows, _row(before, after, prior[:, -1:], False, len(pairs)), strict=True)
    mean, covariance = np.concatenate(means), block_diag(*blocks)
    if bounded is not None:
        mean, covariance = with_prior(mean, covariance, bounded)
    weights = (mean[:-1].reshape(modes, modes) - mean[-1] * np.eye(modes)) @ model.projection
    damping = (mean[-1] * eye_array(model.n_state)).tocsr()
    step = Recurrence((NOW,), damping, model.patterns, weights)
    residuals = anomalies[pairs + 1] - step.next(anomalies[pairs].T[None]).T
    residuals[~record.measured[pairs + 1]] = np.nan
    # These residuals were fitted, so they are smaller than those to come.
    residuals *= np.sqrt((len(pairs) + modes) / max(1, len(pairs) - modes))
    linear, noise, fields = estimates(record, model.climate, step, residuals)
    terms: dict[str, list[str]] = {}
    for name, _, term in (name.partition(": ") for name in model.parameter_names):
        terms.setdefault(name, []).append(term)
    return Fit(
        model=model,
        parameter_mean=mean,
        parameter_covariance=covariance,
        periods=tuple(1 / record.frequencies[:1]),
        backend=ByModes(
            linear=linear.traits().arguments or {},
            noise=noise,
            recipe=Recipe(modes=modes),
            terms=terms,
            prior=prior,
            select=select,
            bounded=bounded,
        ),
        **fields,
    )


def fit_modes(model: Modes, observations: Observations, prior: PriorTable, select: bool) -> Fit:
    """Returns the fit with the priors that are given, and the model's own for the rest."""
    ones = np.ones(model.n_state)
    normals = np.array([np.zeros(model.n_parameters), np.ones(model.n_parameters)])
    centre, edge = model.traits().default_parameters(
        Scales(ones, ones, ones, ones, observations.times), normals
    )
    free = np.isinf(prior.bounds).all(axis=0)
    moments = np.where(prior.default | ~free, [centre, edge - centre], prior.moments())
    # A centre that is not exactly zero keeps a bounded term from being dropped.
    moments[0, ~free] += 1e-300
    bounded = PriorTable(np.where(free, [[np.nan], [np.nan], [-np.inf], [np.inf]], prior.table))
    return _fitted(model, observations, moments, select, None if free.all() else bounded)
