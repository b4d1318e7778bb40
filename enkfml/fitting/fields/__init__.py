"""`discover` and `enkfml learn` for fields and stations, at a cost that is linear in the cells."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from enkfml.data.cells import Cells
from enkfml.data.climate import cycles_of
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.errors import DivergenceError, NumericalError
from enkfml.filters.filter import Filter
from enkfml.fitting.fields.equations import fit_by_filter, fit_pde, suited_filter
from enkfml.fitting.fields.field_fit import seen_part, skill_after
from enkfml.fitting.fields.linear import Regressed, best_linear
from enkfml.fitting.fields.record import Record
from enkfml.fitting.fields.rivals import rivals, stencil_for
from enkfml.fitting.fitted import Fit
from enkfml.fitting.report import Trial
from enkfml.models.model import Model
from enkfml.models.modes import Modes
from enkfml.models.pde import PDE
from enkfml.validation.verdict import TIE

#: `discover` takes a table as stations from this many columns, and labelled arrays from this many.
WIDE_TABLE, FEWEST_CELLS = 17, 4
#: A dimension with such a name lists different quantities, not places.
QUANTITIES = r"(var(iable)?|component|state|feature|species|quantity|column)s?"
#: Equations are tried on no more values than this.
MOST_VALUES = 1_000_000


def is_field(observations: Observations) -> bool:
    """Returns whether `discover` takes the columns as places, and not as different quantities."""
    layout, columns = observations.layout, int(observations.values.shape[1])
    if observations.operator is not None:
        return False
    if layout is None or all(re.fullmatch(QUANTITIES, dim) for dim in layout.fields[0].dims):
        return columns >= WIDE_TABLE
    return columns >= FEWEST_CELLS * len(layout.fields)


def online_filter(
    observations: Observations,
    stencil: bool = False,
    degree: int | None = None,
    reach: int | None = None,
    **options: Any,
) -> Filter:
    """Returns a filter that learns from a field in one pass, with noise correlated in space.

    Its model is a stencil, linear unless it has a degree; or for stations, their leading modes.
    """
    cells = Cells.of(observations)
    model: Model
    if stencil or cells.layout.lattice(cells.layout.fields[0]):
        model = stencil_for(cells, reach, 1 if degree is None else degree)
    else:
        model = Modes(observations, max(1, min(4, len(cells) // 2, len(observations) // 4)))
    return suited_filter(model, model_noise="correlated", **options)


def _learned(model: Model, observations: Observations) -> Fit:
    prior = PriorTable.parse("parameters", None, model.n_parameters, tuple)
    return (fit_pde if isinstance(model, PDE) else fit_by_filter)(model, observations, prior, True)


def discover_field(observations: Observations, period: Any, tell: Callable[[], object]) -> Fit:
    """Fits the best linear model of the anomalies, or equations that forecast the end better."""
    if observations.kinds is not None or observations.covariance is not None:
        raise ValueError(
            "discover, on a field, takes values at an instant with independent normal errors; "
            "leave out errors=, limits=, window= and covariance=, or run a filter"
        )
    periods = cycles_of(observations.clock, period)
    linear, validation = best_linear(Record.of(observations, periods), periods, tell)
    best, backend = linear, linear.backend
    assert isinstance(backend, Regressed)
    known, trials = seen_part(observations), []
    for name, model in rivals(observations, validation, backend.recipe):
        tell()
        try:
            first = max(0, known - max(64, MOST_VALUES // model.n_state))
            early = _learned(model, observations[first:known])
            if isinstance(model, PDE) and early.notes:
                trials.append(Trial(name, np.nan, 0, "no such equation fits"))
                continue
            skill = skill_after(early, observations[first:])
            if best.skill is None:
                best = linear = replace(
                    linear, skill=skill_after(backend.refitted(linear, known), observations)
                )
            if skill is None or best.skill is None:
                continue
            trials.append(
                Trial(name, float(np.exp(skill.score)), int(np.count_nonzero(early.parameter_mean)))
            )
            ratio, scatter = skill.versus(best.skill)
            if ratio < -TIE - scatter:
                best = replace(_learned(model, observations), skill=skill, tried=(trials[-1],))
                if isinstance(model, PDE):
                    break
        except (DivergenceError, NumericalError):
            trials.append(Trial(name, np.nan, 0, "it blew up"))
    if best is linear:
        return replace(linear, tried=(*linear.tried, *trials))
    assert linear.skill is not None
    trials.append(
        Trial(
            f"linear: {backend.recipe}",
            float(np.exp(linear.skill.score)),
            len(linear.parameter_mean),
        )
    )
    chosen = replace(best.tried[0], remark="chosen")
    return replace(best, tried=(chosen, *(one for one in trials if one is not best.tried[0])))
