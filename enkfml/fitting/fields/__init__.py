"""`fit` and `discover` for fields and stations, at a cost that is linear in the cells."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from enkfml.data.cells import Cells
from enkfml.data.climate import periods_of
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.errors import DivergenceError, NumericalError, warn
from enkfml.filters.filter import Filter
from enkfml.fitting.fields.by_modes import fit_modes
from enkfml.fitting.fields.equations import EquationFit, fit_by_filter, fit_pde, suited_filter
from enkfml.fitting.fields.field_fit import FieldFit, seen_part, skill_after
from enkfml.fitting.fields.linear import best_linear
from enkfml.fitting.fields.record import Record
from enkfml.fitting.fields.rivals import rivals, stencil_for
from enkfml.fitting.report import Trial
from enkfml.models.model import Model
from enkfml.models.modes import Modes
from enkfml.models.pde import PDE
from enkfml.validation.skill import Skill
from enkfml.validation.verdict import TIE

#: A model on a grid with more variables than this is too large for the general fit.
MOST_DENSE = 60
#: `discover` takes a table as stations from this many columns, and labelled arrays from this many.
WIDE_TABLE, FEWEST_CELLS = 17, 4
#: A dimension with such a name lists different quantities, not places.
QUANTITIES = r"(var(iable)?|component|state|feature|species|quantity|column)s?"
#: Equations are tried on no more values than this.
MOST_VALUES = 1_000_000


def takes(model: Model | None, observations: Observations) -> bool:
    """Whether the fit is one for this package. model is None for `discover`."""
    if model is not None:
        return isinstance(model, PDE | Modes) or (
            model.grid is not None and model.n_state > MOST_DENSE
        )
    layout, columns = observations.layout, int(observations.values.shape[1])
    if observations.operator is not None:
        return False
    if layout is None or all(re.fullmatch(QUANTITIES, dim) for dim in layout.fields[0].dims):
        return columns >= WIDE_TABLE
    return columns >= FEWEST_CELLS * len(layout.fields)


def _plain_errors(observations: Observations, what: str) -> None:
    if observations.kinds is not None:
        raise ValueError(
            f"{what} takes values at an instant with normal errors; leave out errors=, limits= "
            "and window=, or run a filter"
        )


def fit_field(
    model: Model,
    observations: Observations,
    state: Any,
    parameters: Any,
    model_noise: Any,
    time: Any,
    select: bool,
) -> FieldFit:
    prior = PriorTable.parse(
        "parameters", parameters, model.n_parameters, lambda: model.parameter_names
    )
    state = None if isinstance(state, dict) and not state else state
    result: FieldFit
    if isinstance(model, PDE | Modes):
        kind = type(model).__name__
        _plain_errors(observations, f"fitting {kind}")
        if state is not None or time is not None:
            raise ValueError(f"fitting {kind} needs no first state; leave out state= and time=")
    if isinstance(model, Modes):
        if not (model_noise is None or isinstance(model_noise, str)):
            raise ValueError("fitting Modes always estimates the noise; leave out model_noise=")
        result = fit_modes(model, observations, prior, select)
    elif isinstance(model, PDE):
        result = fit_pde(model, observations, prior, select, model_noise)
    else:
        result = fit_by_filter(
            model, observations, prior, select, model_noise, state=state, time=time
        )
    for note in result.notes:
        warn(note)
    return result


def online_filter(
    observations: Observations,
    stencil: bool = False,
    degree: int | None = None,
    reach: int | None = None,
    **options: Any,
) -> Filter:
    """A filter that learns from a field in one pass, with noise that is correlated in space.

    Its model is a stencil, linear unless it has a degree; or for stations, their leading modes.
    """
    cells = Cells.of(observations)
    model: Model
    if stencil or cells.layout.lattice(cells.layout.fields[0]):
        model = stencil_for(cells, reach, 1 if degree is None else degree)
    else:
        model = Modes(observations, max(1, min(4, len(cells) // 2, len(observations) // 4)))
    return suited_filter(model, model_noise="correlated", **options)


def _learned(model: Model, observations: Observations) -> EquationFit:
    prior = PriorTable.parse("parameters", None, model.n_parameters, tuple)
    return (fit_pde if isinstance(model, PDE) else fit_by_filter)(model, observations, prior, True)


def _over_simple(skill: Skill) -> float:
    return float(np.exp(skill.versus(skill.rival())[0]))


def discover_field(observations: Observations, period: Any, tell: Callable[[], object]) -> FieldFit:
    """The best linear model of the anomalies, unless equations forecast the record's end better."""
    _plain_errors(observations, "discover, on a field,")
    periods = periods_of(observations.clock, period)
    linear, validation = best_linear(Record.of(observations, periods), periods, tell)
    best: FieldFit = linear
    known, trials = seen_part(observations), []
    for name, model in rivals(observations, validation, linear.recipe):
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
                    linear, skill=skill_after(linear.refitted(known), observations)
                )
            if skill is None or best.skill is None:
                continue
            trials.append(
                Trial(name, _over_simple(skill), int(np.count_nonzero(early.parameter_mean)))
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
        Trial(f"linear: {linear.recipe}", _over_simple(linear.skill), len(linear.parameter_mean))
    )
    chosen = replace(best.tried[0], remark="chosen")
    return replace(best, tried=(chosen, *(one for one in trials if one is not best.tried[0])))
