"""The nonlinear equations that `discover` tries on a field, if the record hints at them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from enkfml.data.cells import Cells
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.errors import DivergenceError, NumericalError
from enkfml.fitting.fields.equations import fit_by_filter, fit_pde
from enkfml.fitting.fields.field_fit import seen_part, skill_after
from enkfml.fitting.fields.validation import Validation
from enkfml.fitting.fitted import Fit, Trial
from enkfml.models.model import Model
from enkfml.models.pde import PDE
from enkfml.models.recurrence import NOW
from enkfml.models.stencil import Stencil
from enkfml.validation.verdict import TIE

#: A stencil is tried if products of neighbours explain this share of the linear model's errors.
HINT = 0.02
SCREENED_VALUES, MOST_FIELDS, FEWEST_TIMES = 20_000, 3, 32
#: Equations are tried on no more values than this.
MOST_VALUES = 1_000_000


def stencil_for(cells: Cells, reach: int | None = None, degree: int = 2) -> Stencil:
    """Returns a `Stencil` on the record's own grid, with its mask.

    By default it reaches 2 cells for one field on a line of over four, and otherwise 1.
    """
    layout = cells.layout
    first, lattice = layout.fields[0], layout.lattice(layout.fields[0])
    shape = [size for size in first.shape if size > 1]
    shared = all(of.dims == first.dims for of in layout.fields)
    if not (shared and 0 < len(lattice) == len(shape) <= 3):
        raise ValueError(
            "a stencil needs fields that share a grid of one to three dimensions, not stations"
        )
    present = np.isin(np.arange(layout.size), cells.columns).reshape(-1, *shape).any(axis=0)
    line = len(shape) == len(layout.fields) == 1
    if reach is None:
        reach = 2 if line and shape[0] > 4 else 1
    steps = np.eye(len(shape), dtype=int)[[size > 2 * reach for size in shape]]
    offsets = [k * step for step in steps for k in range(-reach, reach + 1)]
    return Stencil(
        shape,
        layout.names,
        np.unique([np.zeros(len(shape), int), *offsets], axis=0),
        degree,
        products="all" if line else "centre",
        periodic=[dim in cells.periodic for dim in lattice],
        mask=present,
    )


def _gain_from_products(validation: Validation) -> float:
    """Returns the share of the linear model's errors that products of neighbours explain.

    The products are fitted in one half of the record and tested in the other, and the worse half
    counts. The result is the larger of the shares at the first and the last lead.
    """
    cells, history = validation.record.cells, validation.folds[0].history[NOW]
    near = [t for t in validation.record.terms[0] if t.layer == NOW and t.ring <= 2]
    near = sorted(near, key=lambda term: term.ring)[:9]
    rows, rng, gains = np.flatnonzero(cells.field == 0), np.random.default_rng(0), [0.0]
    found = list(validation.errors(validation.recipe, validation.leads, validation.stride))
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


def _rivals(validation: Validation) -> Iterator[tuple[str, Model]]:
    observations, cells = validation.record.observations, validation.record.cells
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
    if stencil is not None and _gain_from_products(validation) > HINT:
        yield "quadratic stencil", stencil


def _learned(model: Model, observations: Observations) -> Fit:
    prior = PriorTable.parse("parameters", None, model.n_parameters, tuple)
    return (fit_pde if isinstance(model, PDE) else fit_by_filter)(model, observations, prior, True)


def best_of(linear: Fit, validation: Validation, tell: Callable[[], object]) -> Fit:
    """Returns the first rival that forecasts the end clearly better, or else the linear fit."""
    observations, trials = linear.series[0], []
    known = seen_part(observations)
    for name, model in _rivals(validation):
        tell()
        first = max(0, known - max(64, MOST_VALUES // model.n_state))
        try:
            early = _learned(model, observations[first:known])
            if isinstance(model, PDE) and early.notes:
                trials.append(Trial(name, np.nan, 0, "no such equation fits"))
                continue
            skill = skill_after(early, observations[first:])
            linear = replace(linear, skill=linear.skill or linear.backend.skill(linear))
            if skill is None or linear.skill is None:
                continue
            terms = int(np.count_nonzero(early.parameter_mean))
            trials.append(Trial(name, float(np.exp(skill.score)), terms))
            ratio, scatter = skill.versus(linear.skill)
            if ratio < -TIE - scatter:
                score = float(np.exp(linear.skill.score))
                beaten = Trial(f"linear: {validation.recipe}", score, len(linear.parameter_mean))
                tried = (replace(trials[-1], remark="chosen"), *trials[:-1], beaten)
                return replace(_learned(model, observations), skill=skill, tried=tried)
        except (DivergenceError, NumericalError):
            trials.append(Trial(name, np.nan, 0, "it blew up"))
    return replace(linear, tried=(*linear.tried, *trials))
