"""The nonlinear equations that `discover` tries on a field, if the record hints at them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from enkfml.data.cells import Cells
from enkfml.data.observations import Observations
from enkfml.fitting.fields.regression import Recipe
from enkfml.fitting.fields.validation import Validation
from enkfml.models.model import Model
from enkfml.models.pde import PDE
from enkfml.models.recurrence import NOW
from enkfml.models.stencil import Stencil

#: A stencil is tried if products of neighbours explain this share of the linear model's errors.
HINT = 0.02
SCREENED_VALUES, MOST_FIELDS, FEWEST_TIMES = 20_000, 3, 32


def stencil_for(cells: Cells, reach: int | None = None, degree: int = 2) -> Stencil:
    """Returns a `Stencil` on the record's own grid, with its mask.

    By default it reaches 2 cells for one field on a line of over four, and otherwise 1.
    """
    layout = cells.layout
    first, lattice = layout.fields[0], layout.lattice(layout.fields[0])
    shape = [size for size in first.shape if size > 1]
    if (
        any(of.dims != first.dims for of in layout.fields)
        or not 0 < len(lattice) == len(shape) <= 3
    ):
        raise ValueError(
            "a stencil needs fields that share a grid of one to three dimensions, not stations"
        )
    present = np.isin(np.arange(layout.size), cells.columns).reshape(-1, *shape).any(axis=0)
    if reach is None:
        reach = 2 if len(shape) == len(layout.fields) == 1 and shape[0] > 4 else 1
    steps = np.eye(len(shape), dtype=int)[[size > 2 * reach for size in shape]]
    offsets = [
        np.zeros(len(shape), int),
        *(k * step for step in steps for k in range(-reach, reach + 1)),
    ]
    return Stencil(
        shape,
        layout.names,
        np.unique(offsets, axis=0),
        degree,
        products="all" if len(shape) == len(layout.fields) == 1 else "centre",
        periodic=[dim in cells.periodic for dim in lattice],
        mask=present,
    )


def _gain_from_products(validation: Validation, recipe: Recipe) -> float:
    """Returns the share of the linear model's errors that products of neighbours explain.

    The products are fitted in one half of the record and tested in the other, and the worse half
    counts. The result is the larger of the shares at the first and the last lead.
    """
    cells, history = validation.record.cells, validation.folds[0].history[NOW]
    near = [t for t in validation.record.terms[0] if t.layer == NOW and t.ring <= 2]
    near = sorted(near, key=lambda term: term.ring)[:9]
    rows, rng, gains = np.flatnonzero(cells.field == 0), np.random.default_rng(0), [0.0]
    found = list(validation.errors(recipe, validation.leads, validation.stride))
    for lead in {1, validation.leads}:
        starts = np.concatenate([times - lead for ahead, times, _ in found if ahead == lead])
        errors = np.hstack([error[rows] for ahead, _, error in found if ahead == lead])
        picked = rng.permutation(np.flatnonzero(~np.isnan(errors)))[:SCREENED_VALUES]
        row, time = np.divmod(picked, len(starts))
        reads = [history[term.cells[row], starts[time]] for term in near]
        products = [a * b for a, b in itertools.combinations_with_replacement(reads, 2)]
        design, target = np.column_stack([np.ones(len(row)), *reads, *products]), errors[row, time]
        shares = []
        for half in (time < len(starts) / 2, time >= len(starts) / 2):
            left = [float(target[~half] @ target[~half])]
            for columns in (design[:, : len(reads) + 1], design):
                solved = np.linalg.lstsq(columns[half], target[half], rcond=1e-6)[0]
                left.append(float(np.sum((target[~half] - columns[~half] @ solved) ** 2)))
            shares.append(1 - left[2] / (min(left[:2]) + 1e-300))
        gains.append(min(shares))
    return max(gains)


def rivals(
    observations: Observations, validation: Validation, recipe: Recipe
) -> Iterator[tuple[str, Model]]:
    cells = validation.record.cells
    few = len(cells.layout.fields) <= MOST_FIELDS
    if observations.inputs or not few or len(observations) < FEWEST_TIMES:
        return
    lattice = cells.layout.lattice(cells.layout.fields[0])
    pde = stencil = None
    with suppress(ValueError):  # the grid does not suit
        stencil = stencil_for(cells)
        periodic = [dim in cells.periodic for dim in lattice]
        pde = PDE(observations, 4 if len(lattice) == 1 else 2, periodic)
    if pde is not None and len(cells) == cells.layout.size:
        yield "partial differential equation", pde
    if stencil is not None and _gain_from_products(validation, recipe) > HINT:
        yield "quadratic stencil", stencil
