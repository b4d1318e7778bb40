"""Fits equations on a grid: a PDE by its weak form, and other models by two passes of a filter."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices, Mask
from enkfml.data.lattice import Lattice
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.errors import DivergenceError, held_warnings
from enkfml.filters.etkf import ETKF
from enkfml.filters.filter import Filter
from enkfml.filters.letkf import LETKF
from enkfml.filters.warm_start import carry_on
from enkfml.fitting.export import variables_of
from enkfml.fitting.fields.averaging import averaged
from enkfml.fitting.fields.derivatives import chosen_terms
from enkfml.fitting.fields.field_fit import OnField
from enkfml.fitting.fitted import Fit
from enkfml.models.matching import layout_of
from enkfml.models.model import Model
from enkfml.models.pde import PDE
from enkfml.models.weak_form import Waves, WeakForm
from enkfml.statespace.priors import with_prior
from enkfml.statespace.record import medians
from enkfml.statespace.selection import supported_terms, term_penalty

#: Past this many directions in the state, the filter is a local one.
MOST_GLOBAL = 160
#: A filter that carries on from a fit starts this many times before the record's end.
RUN_UP = 40
#: The second pass starts from the first one's estimates, made so much vaguer that they hardly
#: count twice.
WIDENING = 5.0
#: If noise makes up this share of a field's spread, a filter refines the weak form's estimates.
#: It starts so many times as wide, and runs through at most so many of the last values.
NOISY, REFINING, MOST_REFINED = 0.25, 2.0, 40_000
#: A PDE that leaves this share of the time derivative's power is pointed out.
MOST_UNEXPLAINED = 0.25


def suited_filter(model: Model, **options: Any) -> Filter:
    local = model.n_state > MOST_GLOBAL // 2 and model.grid is not None
    return (LETKF if local else ETKF)(model, **options)


def _without(model: Model, values: Floats, held: Mask) -> Model:
    names = model.parameter_names
    return model.fix({names[k]: values[k] for k in np.flatnonzero(held)}) if held.any() else model


def _low_passed(lattice: Lattice, values: Floats, band: Floats) -> Floats:
    return lattice.values(lattice.transform(values) * lattice.low_pass(band))


@dataclass(frozen=True, kw_only=True, eq=False)
class OnGrid(OnField):
    """Equations on a grid.

    Attributes:
        prior, select, given_noise: What `fit` was given.
        band: For a PDE, the share of the highest wavenumbers up to which there is a signal.
    """

    prior: PriorTable
    select: bool
    given_noise: Any = None
    band: Floats | None = None

    def method(self) -> str:
        return "filter" if self.band is None else "weak form"

    def refitted(self, fit: Fit, count: int) -> Fit:
        estimator = fit_by_filter if self.band is None else fit_pde
        earlier = fit.series[0][:count]
        return estimator(fit.model, earlier, self.prior, self.select, self.given_noise)

    def summary(self, fit: Fit) -> str:
        errors = fit.observation_std[variables_of(fit) >= 0]
        return f"Observation error: {np.sqrt(np.mean(errors**2)):.3g}"

    def filter(self, fit: Fit, options: dict[str, Any]) -> Filter:
        """Returns a filter that has the dropped terms fixed at zero, and learns the others."""
        return self._filter_from(fit, max(1, len(fit.series[0]) - RUN_UP), 1.0, options)

    def refined(self, fit: Fit) -> Fit:
        """Returns the fit with the estimates of a filter that starts near its own.

        Unlike the weak form, a filter takes all that noisy values have to tell.
        """
        first = max(1, len(fit.series[0]) - max(RUN_UP, MOST_REFINED // fit.model.n_state))
        free, mean = fit.parameter_std > 0, fit.parameter_mean.copy()
        with held_warnings():
            try:
                members = self._filter_from(fit, first, REFINING, {"seed": 0}).parameters
            except DivergenceError:
                if not free.all():
                    raise
                # Loose estimates give ill-posed equations, and the default prior is steadier.
                kf = suited_filter(fit.model, model_noise=self.given_noise, seed=0)
                kf.run(fit.series[0][first:])
                members = kf.parameters
        covariance = np.zeros_like(fit.parameter_covariance)
        mean[free], covariance[np.ix_(free, free)] = members.mean(axis=0), np.cov(members.T)
        if np.trace(covariance) > np.trace(fit.parameter_covariance) and not fit.model_noise.any():
            return fit
        return replace(fit, parameter_mean=mean, parameter_covariance=covariance)

    def _filter_from(
        self, fit: Fit, start: int, widening: float, options: dict[str, Any]
    ) -> Filter:
        series = copy.copy(fit.series[0])
        if series.std is not None:  # a column may state none
            series.std = np.where(np.isnan(series.std), fit.observation_std, series.std)
        free, rng = fit.parameter_std > 0, np.random.default_rng(options.get("seed"))
        model = _without(fit.model, fit.parameter_mean, ~free)
        directions = model.n_state if self.band is None else model.n_state * np.prod(self.band)
        most = MOST_GLOBAL // 2 if self.band is None else MOST_GLOBAL
        local = directions > most and model.grid is not None
        wanted = free.sum() + (48 if local else 24 + min(directions, 96))
        members = options.pop("members", None) or 8 * int(np.ceil(wanted / 8))

        def draws(count: int) -> Floats:
            normals = rng.standard_normal((members, count))
            return np.asarray(normals - normals.mean(axis=0))

        state = draws(model.n_state)
        if isinstance(fit.model, PDE) and self.band is not None:
            lattice = fit.model.lattice
            state = _low_passed(lattice, state.reshape(-1, *lattice.shape), self.band)
            state = state.reshape(members, -1)
        state = fit.state_mean[start] + 2 * fit.state_std[start] * state / state.std()
        if free.any():
            variances, axes = np.linalg.eigh(fit.parameter_correlation[np.ix_(free, free)])
            root = widening * fit.parameter_std[free, None] * axes * np.sqrt(variances.clip(0))
            options.setdefault("parameters", fit.parameter_mean[free] + draws(free.sum()) @ root.T)
        options.setdefault("model_noise", self.given_noise)
        kf = (LETKF if local else ETKF)(model, state=state, **options)
        carry_on(kf, series[: start + 1], fit.observation_std if series.std is None else None)
        for k in range(start + 1, len(series)):
            std = None if series.std is None or series.covariance is not None else series.std[k]
            kf.assimilate(float(series.times[k]), series.values[k], std)
        return kf


def _on_lattice(model: PDE, observations: Observations) -> tuple[Indices, Floats]:
    """Returns the variable of each column, and the `(times, variables)` values with their gaps."""
    from scipy.ndimage import binary_erosion

    seen = layout_of(model, observations).indices
    if seen is None or len(np.unique(seen)) < len(seen):
        raise ValueError(
            "a PDE is fitted to values of single cells; with an operator, run a filter"
        )
    values = np.full((len(observations), model.n_state), np.nan)
    values[:, seen] = observations.values
    never = np.isnan(values).all(axis=0).reshape(-1, *model.lattice.shape)
    if any(binary_erosion(field, iterations=2).any() for field in never):
        raise ValueError(
            "a region of the grid, or a whole field, has no values, and a PDE cannot be fitted "
            "across it; choose a part without one, or use discover"
        )
    return seen, values


def _interpolated(rows: Floats, times: Floats) -> Floats:
    """Returns, at these times, rows that are evenly spaced from the first of them to the last."""
    places = np.interp(times, np.linspace(times[0], times[-1], len(rows)), np.arange(len(rows)))
    below = np.minimum(places.astype(int), len(rows) - 2)
    share = (places - below)[:, None]
    return np.asarray((1 - share) * rows[below] + share * rows[below + 1])


def fit_pde(
    model: Model, observations: Observations, prior: PriorTable, select: bool, noise: Any = None
) -> Fit:
    """Returns the fit by the weak form, which a filter refines if there is much noise."""
    from scipy.linalg import block_diag

    assert isinstance(model, PDE)
    seen, values = _on_lattice(model, observations)
    waves = Waves(model.lattice, observations.times, values)
    form, means, covariances, notes = WeakForm(waves, model.terms), [], [], []
    for field, required in enumerate(~prior.default.reshape(len(model.fields), -1)):
        kept = np.ones_like(required)
        if select:
            kept = chosen_terms(form, field, model.terms, required)
        mean, root = form.solved(field, kept)
        means.append(mean)
        covariances.append(root @ root.T)
        if (left := form.unexplained(field, mean)) > MOST_UNEXPLAINED:
            notes.append(
                f"The terms leave {left:.0%} of the change in {model.fields[field]} unexplained."
            )
    mean, covariance = np.concatenate(means), block_diag(*covariances)
    smooth = _low_passed(model.lattice, waves.block, waves.band).swapaxes(0, 1)
    errors = np.maximum(waves.noise, 1e-4 * waves.block.std()).repeat(np.prod(model.lattice.shape))
    if observations.std is not None:
        errors[seen] = medians(np.where(np.isnan(observations.values), np.nan, observations.std))
        errors = np.where(np.isnan(errors), np.nanmedian(errors), errors)
    given = np.zeros(model.n_state)
    if not (noise is None or isinstance(noise, str)):
        given = _checks.deviations("model_noise", noise, model.n_state)
    passed = min(1, np.prod(1.2 * waves.band) / np.mean(~np.isnan(values)))  # of the errors' power
    backend = OnGrid(prior=prior, select=select, given_noise=noise, band=waves.band)
    found = Fit(
        model=model,
        series=(observations,),
        parameter_mean=mean,
        parameter_covariance=covariance,
        state_mean=_interpolated(smooth.reshape(values.shape), observations.times),
        state_std=np.tile(errors * np.sqrt(passed), (len(values), 1)),
        model_noise=given,
        observation_std=errors[seen],
        notes=tuple(notes),
        backend=backend,
    )
    noisy = (waves.noise > NOISY * waves.block.std(axis=tuple(range(1, waves.block.ndim)))).any()
    affordable = noisy and not notes and RUN_UP * model.n_state < MOST_REFINED
    if covariance.any() and (affordable or given.any()):
        with suppress(DivergenceError):
            found = backend.refined(found)
    mean, covariance = with_prior(found.parameter_mean, found.parameter_covariance, prior)
    return replace(found, parameter_mean=mean, parameter_covariance=covariance)


def _second_prior(
    members: Floats, prior: PriorTable, observations: Observations, select: bool
) -> tuple[PriorTable, Mask]:
    """Returns the prior for a second pass, from the first one's members, and the terms it keeps."""
    centre, widths = members.mean(axis=0), members.std(axis=0, ddof=1)
    kept, table, default = np.ones(len(centre), bool), prior.table.copy(), prior.default
    if select and len(members) > len(kept) + 2 and widths.all():
        correlation = np.atleast_2d(np.corrcoef(members.T))
        design = np.linalg.inv(np.linalg.cholesky(correlation)) / widths
        penalty = term_penalty(int((~np.isnan(observations.values)).sum()), len(kept))
        kept = supported_terms(design, design @ centre, penalty, default)
        centre[kept] = np.linalg.lstsq(design[:, kept], design @ centre, rcond=None)[0]
    table[:2, default] = centre[default], WIDENING * widths[default]
    return PriorTable(table[:, kept]), kept


def fit_by_filter(
    model: Model,
    observations: Observations,
    prior: PriorTable,
    select: bool,
    noise: Any = None,
    **options: Any,
) -> Fit:
    """Returns the fit by two passes of a filter, at a cost that is linear in the variables.

    The first pass starts cold. The second starts near the answer, and has only the terms that the
    first supported, so that the cold start leaves no mark. Its estimates are averaged.
    """
    options |= {"model_noise": noise, "seed": 0}
    with held_warnings():  # those of the second pass are kept
        kf = suited_filter(model, parameters=prior, **options)
        result, kept = kf.run(observations), np.ones(model.n_parameters, bool)
        if prior.default.any():
            near, kept = _second_prior(kf.parameters, prior, observations, select)
            reduced = _without(model, np.zeros(len(kept)), ~kept)
            kf = suited_filter(reduced, parameters=near, **options)
            result = kf.run(observations)
    mean, covariance = np.zeros(len(kept)), np.zeros((len(kept), len(kept)))
    if kept.any():
        mean[kept], covariance[np.ix_(kept, kept)] = averaged(result, kf.parameters)
    late = result.observed_std[-max(1, len(observations) // 4) :]
    errors = np.ma.masked_invalid(late).mean(axis=0)
    return Fit(
        model=model,
        series=(observations,),
        parameter_mean=mean,
        parameter_covariance=covariance,
        state_mean=result.state_mean,
        state_std=result.state_std,
        model_noise=np.asarray(result.settings.get("model_noise", np.zeros(model.n_state))),
        observation_std=errors.filled(errors.mean()),
        notes=result.notes,
        backend=OnGrid(prior=prior, select=select, given_noise=noise),
    )
