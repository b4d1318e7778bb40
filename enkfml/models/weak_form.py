"""The weak form of a PDE: a linear regression for its coefficients that noise hardly affects.

Both sides are integrated against windowed waves in space and time, so that the derivatives fall
on the waves and not on the data. Only waves that stand well above the noise are used, and each is
weighted by the scatter of those around it. What noise is left in the terms would still shrink
their coefficients, so its share of the normal equations is simulated and taken off: the corrected
score of Nakamura (1990).
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from enkfml._types import Floats, Mask
from enkfml.data.lattice import Lattice, Spectrum
from enkfml.data.snapshots import at_even_times, ramps, without_gaps
from enkfml.models.pde_terms import PDETerm, evaluated

LEAST_TIMES = 16
#: A wave is used if its power is so many times the noise's, within these bounds on their number.
CLEAR, FEWEST_WAVES, MOST_WAVES = 20.0, 150, 6000
#: Sums over time stand for integrals only below this share of the highest frequency.
HIGHEST_FREQUENCY = 0.6
RAMP = 12
#: The noise is simulated so many times, and so much smaller, which keeps its effect linear.
DRAWS, SMALL = 4, 1e-3


def _window(lattice: Lattice, times: int) -> tuple[Floats, Floats]:
    """Returns the window over time and space, and its change from one snapshot to the next."""
    across = [
        np.ones(size) if wraps else ramps(size, min(size / 2, max(RAMP, size / 5)))[0]
        for size, wraps in zip(lattice.shape, lattice.periodic, strict=True)
    ]
    level, slope = (
        reduce(np.multiply.outer, across, part) for part in ramps(times, min(RAMP, times / 2))
    )
    return level, slope


class Waves:
    """The spectrum in time and space of each field of a record.

    Attributes:
        block: `(fields, times, *shape)`, at even times and without gaps.
        noise: The standard deviation of each field's white noise.
        band: For each axis, the share of the highest wavenumber up to which there is a signal.
    """

    def __init__(self, lattice: Lattice, times: Floats, values: Floats) -> None:
        from scipy.ndimage import uniform_filter

        if len(np.unique(times)) < LEAST_TIMES:
            raise ValueError(f"finding a PDE needs at least {LEAST_TIMES} times, not {len(times)}")
        given = values.reshape(len(times), -1, *lattice.shape).swapaxes(0, 1)
        for name, field in zip(lattice.fields, given, strict=True):
            if not np.nanmax(field, initial=-np.inf) > np.nanmin(field, initial=np.inf):
                raise ValueError(
                    f"the field {name!r} is constant or missing, so it has no equation"
                )
        even = [at_even_times(times, without_gaps(field, lattice.periodic)) for field in given]
        self.lattice, self.step = lattice, even[0][0]
        self.block = np.array([field for _, field in even])
        self.window, self.slope = _window(lattice, len(times))
        *whole, last = self.window.shape
        self.shares = np.ix_(*(2 * np.fft.fftfreq(n) for n in whole), 2 * np.fft.rfftfreq(last))
        power = np.array([np.abs(self.of(field - field.mean())) ** 2 for field in self.block])
        short = np.broadcast_to(
            (self.shares[-1] > 0.5) & (np.abs(self.shares[0]) > 0.3), power.shape[1:]
        )
        floor = np.median(power[:, short], axis=1) / np.log(2)
        # Filled values carry no noise, so only the measured share of it shows at short waves. The
        # filling spreads that noise to the gaps at the long ones.
        floor /= np.mean(~np.isnan(values))
        self.noise = np.sqrt(floor / np.sum(self.window**2))
        floor = np.maximum(floor, 1e-14 * power.reshape(len(power), -1).max(axis=1))
        #: The power of each wave over that of the noise, in the field where it is clearest.
        self.clarity = np.max(
            [uniform_filter(p / f, 3, mode="reflect") for p, f in zip(power, floor, strict=True)], 0
        )
        self.band = np.array([self._band(axis) for axis in range(1, self.window.ndim)])

    def of(self, values: Floats, window: Floats | None = None) -> Spectrum:
        from scipy import fft

        return np.asarray(fft.rfftn(values * (self.window if window is None else window)))

    def _band(self, axis: int) -> float:
        others = tuple(k for k in range(self.window.ndim) if k != axis)
        signal = (self.clarity.mean(axis=others) > 1.5) | (self.clarity.max(axis=others) > 8)
        shares = np.abs(self.shares[axis].ravel())
        return float(max(shares[signal].max(initial=0), 8 / self.window.shape[axis]))


class WeakForm:
    """The regression targets[field] = design @ coefficients, with a row for each wave."""

    def __init__(self, waves: Waves, terms: Sequence[PDETerm]) -> None:
        frequency = waves.shares[0]
        clarity = np.where(np.abs(frequency) <= HIGHEST_FREQUENCY, waves.clarity, 0)
        count = np.clip(np.sum(clarity > CLEAR), FEWEST_WAVES + 2 * len(terms), MOST_WAVES)
        # Only the slow changes of the mean tell of a constant term, however faint they are.
        clarity.reshape(len(clarity), -1)[:3, 0] = np.inf
        picked = np.argsort(-clarity, axis=None)[: min(count, np.count_nonzero(clarity))]
        self._where = np.unravel_index(picked, clarity.shape)
        self._shape = clarity.shape
        self._frequency = np.pi * frequency.ravel()[self._where[0]] / waves.step
        self.targets, self.design = self._sides(waves, waves.block, terms)
        rng, size = np.random.default_rng(0), waves.noise.reshape(-1, *(1,) * waves.window.ndim)
        moved = [
            self._sides(waves, waves.block + SMALL * size * rng.standard_normal(shape), terms)
            for shape in [waves.block.shape] * DRAWS
        ]
        targets, designs = (np.array(side) for side in zip(*moved, strict=True))
        unit = SMALL * np.sqrt(DRAWS)
        #: What each draw of the noise adds to the targets and the design, over the root of their
        #: number.
        self._errors = (targets - self.targets) / unit, (designs - self.design) / unit
        #: The window makes neighbouring waves share their errors.
        self._overlap = np.mean(waves.window**4) / np.mean(waves.window**2) ** 2

    def uncorrected(self) -> WeakForm:
        """Returns the form with the noise's bias left in.

        That is steadier where the data hardly tell the terms apart.
        """
        plain = copy.copy(self)
        vars(plain)["_errors"] = 0 * self._errors[0], 0 * self._errors[1]
        return plain

    def _sides(
        self, waves: Waves, block: Floats, terms: Sequence[PDETerm]
    ) -> tuple[Spectrum, Spectrum]:
        """Returns the targets and the design for these `(fields, times, *shape)` values."""
        lattice, where = waves.lattice, self._where
        targets = [
            1j * self._frequency * waves.of(field)[where]
            - waves.of(field, waves.slope)[where] / waves.step
            for field in block
        ]
        # Products would turn the noise of short waves into a bias, so they are taken without it.
        # Mirroring puts kinks at the edges, which need a wider band.
        spectrum = lattice.transform(block)
        smooth = spectrum * lattice.low_pass(waves.band * np.where(lattice.periodic, 1, 2))
        design = np.empty((len(self._frequency), len(terms)), complex)
        linear = np.array([len(term.factors) + bool(term.orders) <= 1 for term in terms])
        for chosen, source in ((linear, spectrum), (~linear, smooth)):
            columns = np.flatnonzero(chosen).tolist()
            values = evaluated(lattice, [terms[k] for k in columns], source)
            for column, term in zip(columns, values, strict=True):
                design[:, column] = waves.of(term)[where]
        return np.array(targets), design

    def _scatter(self, residuals: Spectrum) -> Floats:
        """Returns the mean square of the residuals around each wave."""
        from scipy.ndimage import uniform_filter

        places: Any = [
            (at + n // 2) % n for at, n in zip(self._where[:-1], self._shape, strict=False)
        ]
        places = tuple(at - at.min() for at in (*places, self._where[-1]))
        sums = np.zeros((2, *(at.max() + 1 for at in places)))
        squares = np.abs(residuals) ** 2
        sums[0][places], sums[1][places] = squares, 1
        near = [uniform_filter(s, 13 - 2 * len(places), mode="constant")[places] for s in sums]
        # A wave with few neighbours leans on all the rest.
        alone = 3 / (13 - 2 * len(places)) ** len(places)
        return np.asarray((near[0] + alone * squares.mean()) / (near[1] + alone) + 1e-300)

    def whitened(self, field: int, coefficients: Floats | None) -> tuple[Floats, Floats]:
        """Returns a real design and target whose errors have unit variance.

        The errors are judged from the residuals of these coefficients. Without any, they are taken
        to be those of the time derivative of white noise.
        """
        target = self.targets[field]
        if coefficients is None:
            scatter = self._frequency**2 + np.mean(self._frequency**2)
        else:
            scatter = self._scatter(target - self.design @ coefficients)
        unit = np.sqrt(scatter * self._overlap / 2)[:, None]
        rows = np.column_stack([self.design, target]) / unit
        errors = np.dstack([self._errors[1], self._errors[0][:, field]]) / unit
        rows, errors = np.vstack([rows.real, rows.imag]), np.vstack([*errors.real, *errors.imag])
        size = np.linalg.norm(rows[:, :-1], axis=0) + 1e-300
        moments = (errors[:, :-1] / size).T @ errors
        rows -= np.linalg.lstsq((rows[:, :-1] / size).T, moments, rcond=1e-7)[0]
        return rows[:, :-1], rows[:, -1]

    def solved(self, field: int, kept: Mask, start: Floats | None = None) -> tuple[Floats, Floats]:
        """Returns the coefficients, which are 0 unless kept, and a root of their covariance."""
        coefficients = start
        for _ in range(3):
            coefficients, root = least_squares(*self.whitened(field, coefficients), kept)
        assert coefficients is not None
        # The noise in faint waves biases the estimate. The change without them measures that.
        design, target = self.whitened(field, coefficients)
        clear = np.tile(np.arange(len(self.design)) < len(self.design) / 2, 2)
        shift = least_squares(design[clear], target[clear], kept)[0] - coefficients
        return coefficients, np.column_stack([root, shift])

    def unexplained(self, field: int, coefficients: Floats) -> float:
        """Returns the share of the time derivative's power left unexplained, noise aside."""
        target, errors = self.targets[field], self._errors[0][:, field]
        left = np.linalg.norm(target - self.design @ coefficients) ** 2
        left -= np.linalg.norm(errors - self._errors[1] @ coefficients) ** 2
        return float(left / np.linalg.norm(target) ** 2)


def least_squares(design: Floats, target: Floats, kept: Mask) -> tuple[Floats, Floats]:
    """Returns the least-squares coefficients of the kept columns, and a root of their covariance.

    It has a ridge that matters only for columns that repeat each other.
    """
    mean, root = np.zeros(len(kept)), np.zeros((len(kept), len(kept)))
    size = np.linalg.norm(design[:, kept], axis=0) + 1e-300
    left, singular, right = np.linalg.svd(design[:, kept] / size, full_matrices=False)
    softened = np.hypot(singular, 1e-9)
    inverse = right.T / softened / size[:, None]
    mean[kept] = inverse @ (singular / softened * (target @ left))
    root[np.ix_(kept, kept)] = inverse
    return mean, root
