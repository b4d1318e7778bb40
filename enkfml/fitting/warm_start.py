"""Hands a fit over to a filter, for whatever arrives after the record."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.analysis.sampling import centred_basis, standard_anomalies
from enkfml.data.priors import PriorTable
from enkfml.filters.calibratedetkf import CalibratedETKF
from enkfml.filters.etkf import ETKF
from enkfml.filters.filter import Filter
from enkfml.filters.warm_start import carry_on
from enkfml.statespace.posterior import Estimate
from enkfml.statespace.priors import BoundTransform

if TYPE_CHECKING:
    from enkfml.fitting.fitted import Fit

#: Enough for the ends of a 90% interval.
MEMBERS = 200
#: The widest spread of a bounded state's logarithm or probit.
WIDEST = 2.0


def normals_for(count: int, options: dict[str, Any]) -> Floats:
    """Returns `(members, count)` normals with exact moments, for a filter with these keywords."""
    members = options.get("members", max(MEMBERS, 2 * count))
    basis = centred_basis(_checks.integer("members", members, 2, _checks.MAX_MEMBERS))
    return standard_anomalies(np.random.default_rng(0), count, basis).T


def prior_of(latent: Floats, limits: BoundTransform) -> PriorTable | None:
    """Returns these members as a prior, or None if they have no variables."""
    if not latent.size:
        return None
    std = np.where((latent == latent[0]).all(axis=0), 0, latent.std(axis=0, ddof=1))
    table = np.array([latent.mean(axis=0), std, limits.low, limits.high])
    return PriorTable(table, np.ascontiguousarray(latent))


def _last_state(
    known: Estimate, n: int, anomalies: Floats, logs: Sequence[int]
) -> PriorTable | None:
    """Returns the last state as a prior, with its first bounds unless the fit has left them."""
    last, limits = known.iterate.path[-1, :n], known.first.limits
    low, high = limits.low[-1, :n], limits.high[-1, :n]
    inside = ((low < known.iterate.path[1:, :n]) & (known.iterate.path[1:, :n] < high)).all(axis=0)
    kept = BoundTransform(np.where(inside, low, -np.inf), np.where(inside, high, np.inf))
    centre = kept.latent(last)
    anomalies = anomalies / kept.slope(centre)
    excess = np.where(kept.free, 1, np.maximum(anomalies.std(axis=0) / WIDEST, 1))
    # The filter holds a positive variable as its logarithm, which these already are.
    low = np.where(np.isin(np.arange(n), logs), 0, kept.low)
    return prior_of(centre + anomalies / excess, BoundTransform(low, kept.high))


def filter_for(fit: Fit, chosen: dict[str, Any], options: dict[str, Any], scale: Floats) -> Filter:
    """Returns an ETKF that carries on from the fit's last series.

    Args:
        chosen: The keywords that the fit gives it.
        options: The user's, which replace those.
        scale: The size of each column's error.
    """
    if settled := [name for name in ("state", "parameters", "time") if name in options]:
        raise TypeError(f"filter takes no {settled[0]}: that comes from the fit")
    keywords = {"time_unit": fit.time_unit, **chosen, **options, **(fit.calibration or {})}
    kf = (CalibratedETKF if fit.calibration else ETKF)(fit.model, **keywords)
    carry_on(kf, fit.series[-1], scale)
    return kf


def filter_after(
    fit: Fit, known: Estimate, options: dict[str, Any], logs: Sequence[int] = ()
) -> Filter:
    """Returns an ETKF whose members have the estimate's mean and covariance exactly.

    It has the fit's noise. Exact equations get no inflation, so that nothing is forgotten.

    Args:
        logs: The variables of which the estimate has the logarithms.
    """
    n, normals = fit.model.n_state, normals_for(known.last_root.shape[1], options)
    u = known.iterate.u + normals[:, : len(known.root)] @ known.root.T
    chosen: dict[str, Any] = {
        "state": _last_state(known, n, normals @ known.last_root[:n].T, logs),
        "parameters": prior_of(known.prior.latent(u), known.prior.limits),
        "model_noise": known.noise_covariance[:n, :n] if known.iterate.noise.any() else 0,
        "inflation": None if known.noisy else 1,
        "rotate": True,
    }
    return filter_for(fit, chosen, options, fit.observation_std)
