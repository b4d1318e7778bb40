"""Fits equations on a grid: a PDE by its weak form, and other models by two passes of a filter."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from enkfml._types import Floats, Mask
from enkfml.data.observations import Observations
from enkfml.data.priors import Normal, PriorTable
from enkfml.errors import DivergenceError, held_warnings
from enkfml.filters.etkf import ETKF
from enkfml.filters.filter import Filter
from enkfml.filters.letkf import LETKF
from enkfml.filters.warm_start import carry_on
from enkfml.fitting.fields.derivatives import chosen_terms
from enkfml.fitting.fields.field_fit import FieldFit
from enkfml.models.matching import layout_of
from enkfml.models.model import Model
from enkfml.models.pde import PDE
from enkfml.models.weak_form import Waves, WeakForm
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
NOISY, REFINING, MOST_REFINED = 0.4, 2.0, 40_000
#: A PDE that leaves this share of the time derivative's power is pointed out.
MOST_UNEXPLAINED = 0.25


def suited_filter(model: Model, **options: Any) -> Filter:
    local = model.n_state > MOST_GLOBAL // 2 and model.grid is not None
    return (LETKF if local else ETKF)(model, **options)


def _without(model: Model, values: Floats, held: Mask) -> Model:
    names = model.parameter_names
    return model.fix({names[k]: values[k] for k in np.flatnonzero(held)}) if held.any() else model


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EquationFit(FieldFit):
    """A `Fit` of equations on a grid.

    Attributes:
        prior, select, given_noise: What `fit` was given.
        band: For a PDE, the share of the highest wavenumbers up to which there is a signal.
    """

    prior: PriorTable
    select: bool
    given_noise: Any = None
    band: Floats | None = None

    def refitted(self, count: int) -> EquationFit:
        fit = fit_pde if isinstance(self.model, PDE) else fit_by_filter
        earlier = self.series[0][:count]
        return fit(self.model, earlier, self.prior, self.select, self.given_noise)

    def summary(self) -> str:
        errors = self.observation_std[self.variables >= 0]
        return f"Observation error: {np.sqrt(np.mean(errors**2)):.3g}"

    def filter(self, **options: Any) -> Filter:
        """Its model has the dropped terms fixed at zero, and goes on learning the others."""
        return self._filter_from(max(1, len(self.series[0]) - RUN_UP), 1.0, options)

    def refined(self) -> EquationFit:
        """With the estimates of a filter that starts near these. Unlike the weak form, it takes
        all that noisy values have to tell."""
        first = max(1, len(self.series[0]) - MOST_REFINED // self.model.n_state)
        free, mean = self.parameter_std > 0, self.parameter_mean.copy()
        with held_warnings():
            members = self._filter_from(first, REFINING, {"seed": 0}).parameters
        covariance = np.zeros_like(self.parameter_covariance)
        mean[free], covariance[np.ix_(free, free)] = members.mean(axis=0), np.cov(members.T)
        if np.trace(covariance) > np.trace(self.parameter_covariance):
            return self
        return replace(self, parameter_mean=mean, parameter_covariance=covariance)

    def _filter_from(self, start: int, widening: float, options: dict[str, Any]) -> Filter:
        series = self.series[0]
        free, rng = self.parameter_std > 0, np.random.default_rng(options.get("seed"))
        model = _without(self.model, self.parameter_mean, ~free)
        directions = model.n_state if self.band is None else model.n_state * np.prod(self.band)
        local = directions > (MOST_GLOBAL // 2 if self.band is None else MOST_GLOBAL)
        wanted = free.sum() + (48 if local else 24 + min(directions, 96))
        members = options.pop("members", None) or 8 * int(np.ceil(wanted / 8))

        def draws(count: int) -> Floats:
            normals = rng.standard_normal((members, count))
            return np.asarray(normals - normals.mean(axis=0))

        state = draws(model.n_state)
        if isinstance(self.model, PDE) and self.band is not None:
            lattice = self.model.lattice
            spectrum = lattice.transform(state.reshape(-1, *lattice.shape)) * lattice.low_pass(
                self.band
            )
            state = lattice.values(spectrum).reshape(members, -1)
        state = self.state_mean[start] + 2 * self.state_std[start] * state / state.std()
        if free.any():
            variances, axes = np.linalg.eigh(self.parameter_correlation[np.ix_(free, free)])
            root = widening * self.parameter_std[free, None] * axes * np.sqrt(variances.clip(0))
            options.setdefault("parameters", self.parameter_mean[free] + draws(free.sum()) @ root.T)
        options.setdefault("model_noise", self.given_noise)
        kf = (LETKF if local else ETKF)(model, state=state, **options)
        carry_on(kf, series[: start + 1], self.observation_std if series.std is None else None)
        for k in range(start + 1, len(series)):
            std = None if series.std is None or series.covariance is not None else series.std[k]
            kf.assimilate(float(series.times[k]), series.values[k], std)
        return kf


def _with_prior(mean: Floats, covariance: Floats, prior: PriorTable) -> tuple[Floats, Floats]:
    """Each prior that was given is taken in as one more observation."""
    centres, widths = prior.moments()
    for k in np.flatnonzero(~prior.default):
        gain = covariance[k] / (covariance[k, k] + widths[k] ** 2)
        mean, covariance = (
            mean + gain * (centres[k] - mean[k]),
            covariance - np.outer(gain, covariance[k]),
        )
        if not widths[k]:
            mean[k], covariance[k], covariance[:, k] = centres[k], 0, 0
    return mean, covariance


def fit_pde(
    model: Model, observations: Observations, prior: PriorTable, select: bool, noise: Any = None
) -> EquationFit:
    from scipy.linalg import block_diag
    from scipy.ndimage import binary_erosion

    assert isinstance(model, PDE)
    seen, lattice = layout_of(model, observations).indices, model.lattice
    if seen is None or len(np.unique(seen)) < len(seen):
        raise ValueError(
            "a PDE is fitted to values of single cells; with an operator, run a filter"
        )
    values = np.full((len(observations), model.n_state), np.nan)
    values[:, seen] = observations.values
    never = np.isnan(values).all(axis=0).reshape(-1, *lattice.shape)
    if any(binary_erosion(field, iterations=2).any() for field in never):
        raise ValueError(
            "a region of the grid, or a whole field, has no values, and a PDE cannot be fitted "
            "across it; choose a part without one, or use discover"
        )
    waves = Waves(lattice, observations.times, values)
    form, means, covariances, notes = WeakForm(waves, model.terms), [], [], []
    for field, required in enumerate(~prior.default.reshape(len(model.fields), -1)):
        kept = (
            chosen_terms(form, field, model.terms, required) if select else np.ones_like(required)
        )
        mean, root = form.solved(field, kept)
        means.append(mean)
        covariances.append(root @ root.T)
        if (left := form.unexplained(field, mean)) > MOST_UNEXPLAINED:
            notes.append(
                f"The terms leave {left:.0%} of the change in {model.fields[field]} unexplained."
            )
    mean, covariance = _with_prior(np.concatenate(means), block_diag(*covariances), prior)
    smooth = lattice.values(lattice.transform(waves.block) * lattice.low_pass(waves.band))
    smooth = smooth.swapaxes(0, 1).reshape(len(values), -1)
    even = np.linspace(observations.times[0], observations.times[-1], len(values))
    places = np.interp(observations.times, even, np.arange(len(values)))
    below = np.minimum(places.astype(int), len(values) - 2)
    share = (places - below)[:, None]
    errors = np.repeat(
        np.maximum(waves.noise, 1e-4 * waves.block.std()), model.n_state // len(model.fields)
    )
    weak = EquationFit(
        model=model,
        series=(observations,),
        parameter_mean=mean,
        parameter_covariance=covariance,
        state_mean=(1 - share) * smooth[below] + share * smooth[below + 1],
        state_std=np.tile(
            errors * np.sqrt(min(1, np.prod(1.2 * waves.band) / np.mean(~np.isnan(values)))),
            (len(values), 1),
        ),
        model_noise=np.zeros(model.n_state),
        observation_std=errors[seen],
        notes=tuple(notes),
        prior=prior,
        select=select,
        given_noise=noise,
        band=waves.band,
    )
    noisy = (waves.noise > NOISY * waves.block.std(axis=tuple(range(1, waves.block.ndim)))).any()
    if noisy and covariance.any() and not notes and RUN_UP * model.n_state < MOST_REFINED:
        with suppress(DivergenceError):
            return weak.refined()
    return weak


def fit_by_filter(
    model: Model,
    observations: Observations,
    prior: PriorTable,
    select: bool,
    noise: Any = None,
    **options: Any,
) -> EquationFit:
    """The first pass starts cold. The second starts near the answer, and has only the terms that
    the first supported, so that the cold start leaves no mark."""
    options |= {"model_noise": noise, "seed": 0}
    with held_warnings():  # those of the second pass are kept
        kf = suited_filter(model, parameters=prior if model.n_parameters else None, **options)
        result, kept = kf.run(observations), np.ones(model.n_parameters, bool)
        if prior.default.any():
            members = kf.parameters
            centre, widths = members.mean(axis=0), members.std(axis=0, ddof=1)
            if select and len(members) > len(kept) + 2 and widths.all():
                design = (
                    np.linalg.inv(np.linalg.cholesky(np.corrcoef(members.T).reshape(len(kept), -1)))
                    / widths
                )
                price = term_penalty(int((~np.isnan(observations.values)).sum()), len(kept))
                kept = supported_terms(design, design @ centre, price, prior.default)
                centre[kept] = np.linalg.lstsq(design[:, kept], design @ centre, rcond=None)[0]
            near = PriorTable.parse(
                "parameters", Normal(centre, WIDENING * widths), len(kept), tuple
            )
            table = PriorTable(np.where(prior.default, near.table, prior.table)[:, kept])
            kf = suited_filter(
                _without(model, 0 * centre, ~kept),
                parameters=table if kept.any() else None,
                **options,
            )
            result = kf.run(observations)
    mean, covariance = np.zeros(len(kept)), np.zeros((len(kept), len(kept)))
    if kept.any():
        mean[kept], covariance[np.ix_(kept, kept)] = (
            kf.parameters.mean(axis=0),
            np.cov(kf.parameters.T),
        )
    errors = np.ma.masked_invalid(result.observed_std[-max(1, len(observations) // 4) :]).mean(
        axis=0
    )
    return EquationFit(
        model=model,
        series=(observations,),
        parameter_mean=mean,
        parameter_covariance=covariance,
        state_mean=result.state_mean,
        state_std=result.state_std,
        model_noise=np.asarray(result.settings.get("model_noise", np.zeros(model.n_state))),
        observation_std=errors.filled(errors.mean()),
        notes=result.notes,
        prior=prior,
        select=select,
        given_noise=noise,
    )
