"""Random numbers, and ensembles with as little sampling error as their size allows."""

from __future__ import annotations

import functools
from enum import IntEnum

import numpy as np

from enkfml._native.core import Engine, Ensemble
from enkfml._types import Floats, Indices

#: With fewer free directions than this, draws are not confined to them.
LEAST_ROOM = 4
#: Up to this many rows, Gram-Schmidt is faster than LAPACK.
LARGEST_BY_HAND = 160


class Purpose(IntEnum):
    PRIOR, CLIMATE, NOISE, ROTATION, RENEWAL, PERTURBATION, MEASUREMENT, REFIT = range(8)


class Streams:
    """A separate stream of random numbers for each cycle and purpose.

    No draw depends on an earlier one, so a cycle that fails, a forecast or a checkpoint leaves
    later numbers as they were.
    """

    def __init__(self, seed: int, *key: int) -> None:
        # The 1 sets these numbers apart from those of a twin experiment with the same seed.
        self._bits = np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=(1, *key)))
        self._origin, self._generator = self._bits.state, np.random.Generator(self._bits)

    def at(self, cycle: int, purpose: Purpose) -> np.random.Generator:
        """Returns the generator for this cycle and purpose. It is valid until the next call."""
        self._bits.state = self._origin
        # A golden-ratio stride: streams a power of two apart would share their low bits.
        self._bits.advance((8 * cycle + purpose) * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128)
        return self._generator

    def for_forecast(self, cycle: int) -> np.random.Generator:
        return self.at(cycle, Purpose.NOISE)


def centred_basis(members: int) -> Floats:
    """Returns orthonormal rows that span the anomalies. They are cached: do not change them."""
    return (_kept_basis if members <= LARGEST_BY_HAND else _basis)(members)


def _basis(members: int) -> Floats:
    mirror = np.full(members, 1 / np.sqrt(members))
    mirror[-1] += 1
    return np.asarray(np.eye(members)[:-1] - np.outer(mirror[:-1], mirror) / mirror[-1])


_kept_basis = functools.lru_cache(maxsize=4)(_basis)


def free_directions(engine: Engine, ensemble: Ensemble, kept: Indices, needed: int) -> Floats:
    """Returns orthonormal directions that leave the kept rows' correlations alone.

    If there are too few of those, it returns all the directions of the anomalies.
    """
    directions = ensemble.free_directions(engine, kept)
    roomy = len(directions) >= min(needed, LEAST_ROOM)
    return directions if roomy else centred_basis(ensemble.members)


def standard_anomalies(rng: np.random.Generator, count: int, directions: Floats) -> Floats:
    """Draws `(count, members)` rows of unit sample variance in the span of orthonormal directions.

    If there are enough directions, the rows are also exactly uncorrelated.
    """
    # Drawn per member and projected, they depend on the directions' span, not on their choice.
    draws = rng.standard_normal((count, directions.shape[1])) @ directions.T
    if LARGEST_BY_HAND < count <= len(directions):
        columns, triangle = np.linalg.qr(draws.T)
        draws = (columns * np.sign(np.diag(triangle))).T
    elif 1 < count <= len(directions):
        basis = Ensemble.of(draws)
        basis.orthonormalise(Engine())
        draws = basis.values
    else:
        draws /= np.sqrt(np.einsum("ij,ij->i", draws, draws))[:, None]
    return np.asarray(draws @ (directions * np.sqrt(directions.shape[1] - 1)))


def rotation(rng: np.random.Generator, members: int) -> Floats:
    """Returns a uniformly random orthogonal matrix that keeps the mean."""
    basis = centred_basis(members)
    turned = standard_anomalies(rng, members - 1, basis) / np.sqrt(members - 1)
    return np.asarray(basis.T @ turned + 1 / members)
