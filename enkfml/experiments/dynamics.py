"""Lyapunov spectra by the QR method (Benettin et al. 1980), with finite differences.

They give the least size of an ensemble, and a way to compare a learned model with a reference.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Engine, Ensemble
from enkfml._types import Floats
from enkfml.errors import DivergenceError
from enkfml.experiments.twin import parameters_of, start_of, trajectory
from enkfml.models.model import Model, as_model

#: Of a perturbation, relative to the state: small enough to be linear, and far above rounding.
NUDGE = 1e-7
#: The share of the run in which the perturbations only align.
TRANSIENT = 0.1
#: An exponent counts as neutral down to minus this share of the largest.
NEUTRAL = 0.02
MOST_LEADS, FORECASTS = 200, 64


def _interval(model: Model, interval: float | None) -> float:
    chosen = getattr(model, "step", None) if interval is None else interval
    if chosen is None:
        raise ValueError("interval is needed: the model has no step")
    return _checks.positive("interval", chosen)


def lyapunov_spectrum(
    model: Model | Any,
    parameters: ArrayLike | None = None,
    *,
    state: ArrayLike | None = None,
    cycles: int = 10_000,
    interval: float | None = None,
    count: int | None = None,
    augmented: bool = False,
    seed: int = 0,
) -> Floats:
    """Returns the Lyapunov exponents per unit time, largest first, by repeated QR factors.

    Args:
        parameters: Their values, if the model has any.
        state: Where to start. The Lorenz models default to a point on their attractor.
        cycles: How many intervals to average over.
        interval: The time between orthogonalisations; by default the model's step.
        count: How many exponents; by default all.
        augmented: Perturb the parameters too, as a filter that learns them does.

    Examples:
        >>> decay = ek.Equations("x' = -x; y' = -3*y")
        >>> ek.lyapunov_spectrum(decay, state=[1, 1], cycles=1000).round(1)
        array([-1., -3.])
    """
    model = as_model(model)
    interval, n = _interval(model, interval), model.n_state
    size = n + model.n_parameters if augmented else n
    count = size if count is None else _checks.integer("count", count, 1, size)
    skipped = int(TRANSIENT * _checks.integer("cycles", cycles, 1))
    rng = np.random.default_rng(_checks.integer("seed", seed, 0, 2**128))
    centre = np.append(start_of(model, state, rng), parameters_of(model, parameters))
    # Exponents do not depend on the metric, but rounding does: scale each variable by its size.
    times = interval * np.arange(min(cycles, 200) + 1, dtype=np.float64)
    sample = trajectory(model, centre[:n], centre[n:], times)
    unit = np.append(np.abs(sample).max(axis=0), np.abs(centre[n:]))[:size]
    unit = NUDGE * np.where(unit > 0, unit, np.median(unit[unit > 0]) if unit.any() else 1.0)

    basis = np.linalg.qr(rng.standard_normal((size, count)))[0]
    growth = np.zeros(count)
    engine, propagator, lanes = Engine(), model.propagator(), Ensemble(len(centre), count + 1)
    members, unit = lanes.values, unit[:, None]
    members[:, 0] = centre
    for k in range(skipped + cycles):
        members[:, 1:] = members[:, :1]
        members[:size, 1:] += basis * unit
        propagator.advance(engine, lanes, lanes, k * interval, (k + 1) * interval)
        if not np.isfinite(members).all():
            raise DivergenceError(f"the model overflowed by time {(k + 1) * interval:g}")
        basis, stretch = np.linalg.qr((members[:size, 1:] - members[:size, :1]) / unit)
        if k >= skipped:
            with np.errstate(divide="ignore"):
                growth += np.log(np.abs(np.diag(stretch)))
    return np.sort(growth)[::-1] / (cycles * interval)


def minimum_members(model: Model | Any, parameters: ArrayLike | None = None, **options: Any) -> int:
    """Returns the fewest members that a global filter needs.

    That is the number of unstable and neutral directions, plus the parameters, plus one. It takes
    the arguments of `lyapunov_spectrum`.

    Examples:
        >>> ek.minimum_members(ek.Lorenz63())
        3
    """
    spectrum = lyapunov_spectrum(model, parameters, augmented=False, **options)
    growing = int((spectrum > -NEUTRAL * abs(spectrum[0])).sum())
    return max(2, growing + as_model(model).n_parameters + 1)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A model beside a reference. Each pair is (model, reference), over the shared variables.

    Attributes:
        spectra: The leading Lyapunov exponents.
        lead_times: Of the forecasts.
        forecast_error: The root mean square error from the reference's own states.
        means, variances: Of each variable in a long free run.

    Examples:
        >>> found = ek.compare(ek.Lorenz96(8, forcing=7), ek.Lorenz96(8), cycles=500)
        >>> [mean.shape for mean in found.means]
        [(8,), (8,)]
    """

    spectra: tuple[Floats, Floats]
    lead_times: Floats
    forecast_error: Floats
    means: tuple[Floats, Floats]
    variances: tuple[Floats, Floats]

    def __str__(self) -> str:
        rows = {
            "largest exponent": [spectrum[0] for spectrum in self.spectra],
            "mean": [mean.mean() for mean in self.means],
            "variance": [variance.mean() for variance in self.variances],
        }
        lines = [f"{'':18}{'model':>10}{'reference':>11}"]
        lines += [f"{name:18}{a:10.4g}{b:11.4g}" for name, (a, b) in rows.items()]
        useful = self.forecast_error < np.sqrt(self.variances[1].mean()) / 2
        horizon = self.lead_times[-1 if useful.all() else np.argmin(useful) - 1]
        lines.append(f"forecast error stays under half the spread to a lead of {horizon:g}")
        return "\n".join(lines)


def compare(
    model: Model | Any,
    reference: Model | Any,
    *,
    state: ArrayLike | None = None,
    cycles: int = 10_000,
    interval: float | None = None,
    seed: int = 0,
) -> Comparison:
    """Compares a learned model, such as `result.learned_model()`, with a reference.

    The model's variables are taken to be the first of the reference's. `state` starts the
    reference; the other arguments are as for `lyapunov_spectrum`.

    Returns:
        Their Lyapunov spectra and climates, and the model's forecast error at each lead.

    Examples:
        >>> found = ek.compare(ek.Lorenz96(8, forcing=7), ek.Lorenz96(8), cycles=500)
        >>> print(found.forecast_error[-1] > found.forecast_error[0])
        True
    """
    model, reference = as_model(model), as_model(reference, "reference")
    n, nothing = model.n_state, np.empty(0)
    if model.n_parameters or reference.n_parameters:
        raise ValueError("model and reference must have their parameters fixed: use fix(values)")
    if n > reference.n_state:
        raise ValueError(f"model has {n} variables, but reference has only {reference.n_state}")
    interval = _interval(model, interval)
    times = interval * np.arange(_checks.integer("cycles", cycles, 10), dtype=np.float64)
    start = start_of(reference, state, np.random.default_rng(seed))
    true = trajectory(reference, start, nothing, times)[:, :n]
    free = trajectory(model, start[:n], nothing, times)

    leads = min(MOST_LEADS, cycles // 2)
    squares = np.zeros(leads)
    for first in np.linspace(0, cycles - leads, FORECASTS).astype(int):
        span = slice(first, first + leads)
        forecast = trajectory(model, true[first], nothing, times[span])
        squares += np.mean((forecast - true[span]) ** 2, axis=1)
    shared: dict[str, Any] = {"cycles": cycles, "interval": interval, "count": n, "seed": seed}
    return Comparison(
        spectra=(
            lyapunov_spectrum(model, state=start[:n], **shared),
            lyapunov_spectrum(reference, state=start, **shared),
        ),
        lead_times=times[:leads],
        forecast_error=np.sqrt(squares / FORECASTS),
        means=(free.mean(axis=0), true.mean(axis=0)),
        variances=(free.var(axis=0), true.var(axis=0)),
    )
