"""Fields on an evenly spaced grid, and their derivatives by Fourier transforms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.cells import layout_for
from enkfml.data.grid import Grid
from enkfml.data.observations import Observations
from enkfml.data.wording import option

Spectrum: TypeAlias = np.ndarray[Any, np.dtype[np.complex128]]


def _even_steps(dim: str, along: Any) -> tuple[float, float]:
    """Returns the first coordinate and the step, allowing for coordinates stored as float32."""
    if along.dtype.kind not in "iuf" or len(along) < 8:
        raise ValueError(f"derivatives along {dim!r} need at least 8 numeric coordinates")
    places = along.astype(float)
    step = (places[-1] - places[0]) / (len(places) - 1)
    if not np.abs(np.diff(places) - step).max() < 0.01 * abs(step):
        raise ValueError(
            f"derivatives need an evenly spaced grid, and {dim!r} is not; interpolate it first"
        )
    return float(places[0]), float(step)


@dataclass(frozen=True)
class Lattice:
    """An evenly spaced grid of one or two dimensions, and the fields on it.

    Values are arrays whose last axes have `shape`. At a bounded edge they are mirrored, which is a
    zero gradient.

    Attributes:
        letters: One for each axis, as in u_xy.
    """

    fields: tuple[str, ...]
    letters: str
    shape: tuple[int, ...]
    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    periodic: tuple[bool, ...]

    @classmethod
    def of(cls, observations: Observations, periodic: Any) -> Lattice:
        layout = layout_for(observations)
        first = layout.fields[0]
        if any(of.dims != first.dims for of in layout.fields):
            raise ValueError(
                f"the fields {_checks.listing(layout.names)} must have the same dimensions, in "
                f"the same order; choose some with {option('columns')}"
            )
        dims = list(first.extents)
        axes = [layout.axis(first, dim) for dim in dims]
        if observations.layout is None and layout.coordinates:
            dims = list(layout.coordinates)
            axes = [along.values for along in layout.coordinates.values()]
            if len(axes) > 1:
                raise ValueError("give a field of two dimensions by Observations.from_xarray")
        elif observations.layout is not None and tuple(dims) != layout.lattice(first):
            raise ValueError(f"derivatives need a grid, but {first.name!r} is a list of stations")
        if not 1 <= len(dims) <= 2:
            raise ValueError(f"the fields must have one or two dimensions in space, not {dims}")
        if np.size(periodic) not in (1, len(dims)) or np.asarray(periodic).dtype != bool:
            raise ValueError(f"periodic must be one flag or {len(dims)}, not {periodic!r}")
        letters = "x" if len(dims) == 1 else "xy"
        if len(dims) == 2 and dims[0] == layout.geographic(first, "latitude"):
            letters = "yx"
        if {dim.lower() for dim in dims} <= set("xyz"):
            letters = "".join(dims).lower()
        origin, spacing = zip(*map(_even_steps, dims, axes), strict=True)
        names = ("u",) if len(layout.names) == 1 and first.name in letters else layout.names
        wraps = tuple(np.broadcast_to(periodic, len(dims)).tolist())
        return cls(names, letters, tuple(map(len, axes)), origin, spacing, wraps)

    @property
    def size(self) -> int:
        return len(self.fields) * math.prod(self.shape)

    def grid(self) -> Grid:
        unit = Grid.regular(self.shape, self.periodic, len(self.fields))
        lengths = np.abs(self.spacing) * unit.period
        return Grid(self.origin + unit.points * self.spacing, lengths.tolist())

    @cached_property
    def _extended(self) -> tuple[int, ...]:
        return tuple(
            n if wraps else 2 * n for n, wraps in zip(self.shape, self.periodic, strict=True)
        )

    @cached_property
    def fractions(self) -> list[Floats]:
        """For each axis, the wavenumbers of a spectrum as shares of the highest, shaped to fit."""
        *others, last = self._extended
        return list(np.ix_(*(2 * np.fft.fftfreq(n) for n in others), 2 * np.fft.rfftfreq(last)))

    def symbol(self, orders: tuple[int, ...]) -> Spectrum:
        """Returns the factor on a spectrum that takes so many derivatives along each axis."""
        result = np.ones((1,) * len(orders), complex)
        for share, step, order in zip(self.fractions, self.spacing, orders, strict=True):
            # The shortest wave has no direction, and so no odd derivative.
            share = np.where(np.abs(share) == 1, 0, share) if order % 2 else share
            result = result * (1j * np.pi * share / step) ** order
        return result

    def low_pass(self, band: Floats) -> Floats:
        """Returns a smooth low-pass filter to multiply a spectrum by.

        It is 1 up to `band`, a share of each axis's highest wavenumber, and 0 from 1.5 times that.
        """
        result = np.ones((1,) * len(band))
        for share, edge in zip(self.fractions, band, strict=True):
            result = result * np.cos(np.pi * np.clip(np.abs(share) / edge - 1, 0, 0.5)) ** 2
        return result

    def transform(self, values: Floats) -> Spectrum:
        from scipy import fft

        for axis, wraps in enumerate(self.periodic, -len(self.shape)):
            if not wraps:
                values = np.concatenate([values, np.flip(values, axis)], axis)
        return np.asarray(fft.rfft(values) if len(self.shape) == 1 else fft.rfft2(values))

    def values(self, spectrum: Spectrum) -> Floats:
        from scipy import fft

        size = self._extended
        whole: Any = fft.irfft(spectrum, *size) if len(size) == 1 else fft.irfft2(spectrum, size)
        return np.asarray(whole[(..., *map(slice, self.shape))])
