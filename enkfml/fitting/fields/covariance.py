"""Estimates a covariance in space from maps, by the likelihood of small patches of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from enkfml._types import Floats, Indices, Mask
from enkfml.analysis.kriging import increments
from enkfml.analysis.spatial import JITTER, SpatialCovariance, matern, nearest, squared_distances
from enkfml.data.cells import Cells

#: Cells in a patch, and entries in the matrices of all the patches together.
PATCH, ENTRIES = 32, 160_000
#: A patch is drawn from this many times as many neighbours, so that every scale has its say.
THINNING = (1, 5, 5, 25)
#: The most maps that are kept as samples, unless there are fewer cells than that.
MOST_SAMPLES = 400
#: A cell's variance leans towards its field's as if that came from this many maps.
BORROWED_MAPS = 12
#: The maps of one record share their climate, so they agree better with each other than with
#: later ones. With this many, the samples get half of the share that the likelihood gives them,
#: and reach no further than three of the Matern function's lengths.
DOUBTED_MAPS = 30


def cell_std(maps: Floats, field: Indices) -> Floats:
    """Returns the root mean square of each column, shrunk towards that of its field."""
    counts = (~np.isnan(maps)).sum(axis=0)
    variance = np.nansum(maps**2, axis=0) / np.maximum(counts, 1)
    usual = np.bincount(field, variance * counts) / np.maximum(np.bincount(field, counts), 1)
    usual = np.where(usual > 0, usual, 1e-12)[field]
    own = counts / (counts + BORROWED_MAPS)
    return np.asarray(np.sqrt(usual * np.maximum(variance / usual, 1e-8) ** own))


def filled(maps: Floats, covariance: SpatialCovariance) -> Floats:
    """Returns the maps, each with its gaps kriged from its own values."""
    whole = np.nan_to_num(maps)
    for row, missing in zip(whole, np.isnan(maps), strict=True):
        if missing.any():
            seen, gaps = (np.flatnonzero(flags).astype(np.int32) for flags in (~missing, missing))
            known = np.zeros(len(seen)), row[seen, None]
            row[gaps] = increments(covariance, 1.0, None, seen, *known, gaps)[0][0, gaps, 0]
    return whole


class _Patches:
    """Random patches of cells, each from one map, with the covariance that the other maps show."""

    def __init__(self, cells: Cells, maps: Floats, usable: Mask, samples: Floats | None) -> None:
        rng, counts = np.random.default_rng(0), usable.sum(axis=1)
        size = int(min(PATCH, np.median(counts[counts > 0])))
        rows = np.flatnonzero(counts >= size)
        count = min(ENTRIES // size**2, counts.sum() // size, 1500)
        times = np.resize(rng.permutation(rows), count)
        centres = [rng.choice(np.flatnonzero(usable[time])) for time in times]
        pool = int(size * max(THINNING) * len(cells) / np.median(counts[rows]))
        chosen = np.empty((len(times), size), np.int32)
        for k, near in enumerate(nearest(cells.points, cells.points[centres], pool)):
            near = near[usable[times[k], near]]
            near = near if len(near) >= size else np.flatnonzero(usable[times[k]])
            chosen[k] = rng.choice(near[: size * THINNING[k % len(THINNING)]], size, replace=False)
        self.values = maps[times[:, None], chosen]
        places = cells.points[chosen]
        along = (places[:, :, cells.axes == axis] for axis in range(cells.axes.max() + 1))
        self.squares = np.array([squared_distances(part, part) for part in along])
        self.same = cells.field[chosen][:, :, None] == cells.field[chosen][:, None]
        self.sampled = np.zeros_like(self.squares[0])
        if samples is not None:
            for k, (time, patch) in enumerate(zip(times, chosen, strict=True)):
                # Maps close in time are alike, so those next to the patch's own are left out too.
                others = np.delete(samples[:, patch], slice(max(0, time - 2), time + 3), axis=0)
                self.sampled[k] = others.T @ others / max(1, len(others))

    def cost(self, iterate: Floats) -> tuple[float, Floats]:
        """Returns minus the mean log-likelihood, at the best overall size, and its gradient."""
        stretch, smoothness, white, share, reach = _unpacked(iterate)
        squares = np.tensordot(stretch**2, self.squares, 1)
        distance, eye = np.sqrt(squares), np.eye(squares.shape[-1])
        smooth, decay = matern(squares, smoothness) * self.same, np.exp(-distance) * self.same
        tapered = self.sampled * np.exp(squares * (-0.5 / reach**2))
        plain = (1 - white) * smooth + white * eye
        matrix = (1 - share) * plain + share * tapered + JITTER * eye
        inverse = np.linalg.inv(matrix)
        solved = (inverse @ self.values[:, :, None])[:, :, 0]
        # Each map has a size of its own, or a few stormy ones would decide the shape.
        sizes = (solved * self.values).mean(axis=1)
        size = 0.9 * sizes + 0.1 * sizes.mean() + 1e-300
        value = np.log(size).mean() + np.linalg.slogdet(matrix)[1].mean() / len(eye)
        pull = 0.9 / size + 0.1 * (1 / size).mean()
        slope = (inverse - pull[:, None, None] * solved[:, :, None] * solved[:, None]) / solved.size
        part = (1 - share) * (1 - white)
        rough, middle, fine = smoothness
        by_square = -0.5 * decay * (rough / (distance + 1e-12) + middle + fine * (1 + distance) / 3)
        by_square = slope * (part * by_square - 0.5 * share / reach**2 * tapered)
        first, second = (part * np.vdot(slope, decay * term) for term in (distance, squares / 3))
        gradient = [
            *(-2 * stretch**2 * np.tensordot(self.squares, by_square, 3)),
            -rough * (first * (1 - rough) + second * fine),
            second * fine * (1 - fine / (1 - rough)),
            (1 - share) * white * (1 - white) * np.vdot(slope, eye - smooth),
            share * (1 - share) * np.vdot(slope, tapered - plain),
            share / reach**2 * np.vdot(slope, tapered * squares),
        ]
        return float(value), np.array(gradient)


def _unpacked(iterate: Floats) -> tuple[Floats, Floats, float, float, float]:
    """Converts the optimiser's vector to the parameters of the covariance.

    They are one over each axis's length, the smoothness, the white and sampled shares, and the
    reach.
    """
    rough, fine, white, share = 1 / (1 + np.exp(-iterate[-5:-1]))
    smoothness = np.array([rough, (1 - rough) * (1 - fine), (1 - rough) * fine])
    return np.exp(-iterate[:-5]), smoothness, float(white), float(share), float(np.exp(iterate[-1]))


def estimate(cells: Cells, maps: Floats, sampled: bool = True) -> SpatialCovariance:
    """Estimates the covariance of `(times, cells)` maps of mean zero, which may have gaps."""
    from scipy.optimize import minimize

    std = cell_std(maps, cells.field)
    maps = maps[~np.isnan(maps).all(axis=1)] / std
    if len(cells) > MOST_SAMPLES:
        maps = maps[:: -(-len(maps) // MOST_SAMPLES)]
    usable = ~np.isnan(maps) & (np.nansum(maps**2, axis=0) > 1e-2)  # not the constant cells
    result = SpatialCovariance(
        points=cells.points, field=cells.field, std=std, smoothness=np.eye(3)[0], white=1.0
    )
    if usable.sum(axis=1).max(initial=0) < 2:
        return result
    samples = None
    if sampled and len(maps) > 10:
        samples = filled(maps, estimate(cells, maps, False)) if np.isnan(maps).any() else maps
    count, shares = cells.axes.max() + 1, (-30, -30) if samples is None else (-8, 6)
    longest = np.log(4 * np.linalg.norm(np.ptp(cells.points, axis=0)) + 4)
    start = np.array([*[min(1.5, longest)] * count, -2, 0, -4, np.clip(-1, *shares), 1])
    bounds = [*[(-2, longest)] * count, (-12, 6), (-8, 8), (-14, 6), shares, (-3, 6)]
    cost = _Patches(cells, maps, usable, samples).cost
    options: Any = {"maxfun": 60, "ftol": 1e-5}
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    stretch, smoothness, white, share, reach = _unpacked(best)
    result = replace(
        result, points=cells.points * stretch[cells.axes], smoothness=smoothness, white=white
    )
    if samples is None:
        return result
    share *= len(samples) / (len(samples) + DOUBTED_MAPS)
    reach = 1 / np.hypot(1 / reach, np.sqrt(DOUBTED_MAPS / len(samples)) / 3)
    root: Any = np.linalg.qr(samples, "r") if len(samples) > len(cells) else samples
    root = np.ascontiguousarray(root.T) * np.sqrt(share / len(samples))
    return replace(result, share=share, samples=root, reach=reach)
