"""The perturbed-observation EnKF for a field whose model noise is known from a fit."""

from __future__ import annotations

import numpy as np

from enkfml._blas import one_thread
from enkfml._native.core import Step, TransformAnalysis
from enkfml.adaptation.field_noise import KnownNoise
from enkfml.analysis.kriging import increments
from enkfml.analysis.sampling import Purpose
from enkfml.filters.assembly import Parts, Stage
from enkfml.filters.filter import Filter

#: A cell whose variance is under this share of the noise's is as good as known.
KNOWN = 1e-5
#: Bounds on the factor by which the misfits nearby change a cell's variance.
LEAST_FACTOR, MOST_FACTOR = 0.4, 4.0


def _update(noise: KnownNoise, step: Step) -> None:
    batch, covariance, target = step.gaussian, noise.covariance, step.target
    state = target.values.reshape(-1, len(covariance.std), target.members)
    carried, size = state - target.mean.reshape(len(state), -1, 1), 0.0
    if noise.latest is not None and noise.latest[0] == step.end > step.start:
        size = noise.latest[1]
        carried[0] -= noise.latest[2]
    rng = step.streams.at(step.cycle, Purpose.PERTURBATION)
    errors = rng.standard_normal((step.count, target.members))
    errors -= errors.mean(axis=1, keepdims=True)
    misfits = batch.values[:, None] + batch.std[:, None] * errors - state[0, batch.indices]

    # After a whole map without errors there is nothing to solve for.
    faint = KNOWN * covariance.variance
    exact = batch.std**2 < faint[batch.indices]
    open_ = np.einsum("lij,lij->i", carried[:2], carried[:2]) > 10 * faint * target.members
    open_ |= ~np.isin(np.arange(len(faint)), batch.indices[exact])
    wanted = np.flatnonzero(open_).astype(np.int32)
    change, surprise = increments(
        covariance, size, carried, batch.indices, batch.std**2, misfits, wanted
    )
    change[0, batch.indices[exact]] = misfits[exact]
    state += change
    # Where the observations were rougher than expected, so is what lies between them.
    factor = np.sqrt(np.clip(surprise, LEAST_FACTOR, MOST_FACTOR))
    factor[batch.indices] = 1
    state[0] += (factor[:, None] - 1) * (state[0] - state[0].mean(axis=1, keepdims=True))
    target.update_moments(step.engine)
    step.misfit = float(surprise.mean() * step.count)


class FieldFilter(Filter):
    """The EnKF that `Fit.filter()` gives for a measured field.

    Its gain takes the newest model noise from its formula rather than from the members, and is
    solved tile by tile. The members' mean then has next to no sampling error, however many cells
    there are.
    """

    def _analysis(self, parts: Parts) -> Stage:
        noise = parts.forecast.noise
        if not isinstance(noise, KnownNoise):
            raise TypeError("a FieldFilter is made by Fit.filter(), which knows its model noise")
        whole = TransformAnalysis(parts.observer.observed, serial=False).update
        count = len(noise.covariance.std)

        def update(step: Step) -> None:
            cells = step.predicted is None and step.gaussian.indices.max() < count
            with one_thread():
                _update(noise, step) if cells else whole(step)

        return update
