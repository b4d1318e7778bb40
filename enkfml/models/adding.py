"""What the sums of two models share: their checks, names and traits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import add
from typing import Any

import numpy as np

from enkfml._types import Floats
from enkfml.data.scales import Scales
from enkfml.models.model import Model
from enkfml.models.program import MAX_TERMS
from enkfml.models.statement import Equation
from enkfml.models.text import tree
from enkfml.models.text.parse import parse_formula
from enkfml.models.text.tree import Node
from enkfml.models.text.write import as_text
from enkfml.models.traits import Traits

MOST_PARTS = 100


class Pair(Model):
    """Two models of one state, with the first one's parameters and then the second's."""

    #: The part that names the variables.
    _lead: Model

    def __init__(self, first: Model, second: Model) -> None:
        if first.n_state != second.n_state:
            raise ValueError(
                f"cannot add models of {first.n_state} and {second.n_state} state variables"
            )
        self._parts = first, second
        self.n_state, self.n_parameters = first.n_state, first.n_parameters + second.n_parameters

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return self._lead.state_names

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        names = dict.fromkeys(self._parts[0].parameter_names)
        for name in self._parts[1].parameter_names:
            while name in names:
                name += "'"
            names[name] = None
        return tuple(names)

    @cached_property
    def local_parameters(self) -> dict[str, Any]:  # type: ignore[override]
        traits, names = self.traits(), self.parameter_names
        groups = {k: variables.tolist() for k, variables in traits.parameter_groups.items()}
        sites = enumerate(traits.parameter_sites.tolist())
        return {names[k]: groups.get(k, site) for k, site in sites if site >= 0}


def _in_terms_of(lead: Traits, part: Traits) -> Sequence[Equation]:
    """Returns the part's equations with the lead's names for the variables.

    Variables are added by position, whatever their names.
    """
    own, names = ([e.variable() for e in t.equations if e.is_rate] for t in (part, lead))
    named = len(own) == len(names) == len(lead.fields) and "]" not in "".join(own + names)
    if own == names or not named:
        return part.equations
    lefts = {f"d{old}/dt": f"d{new}/dt" for old, new in zip(own, names, strict=True)}
    leaves = {parse_formula(old): parse_formula(new) for old, new in zip(own, names, strict=True)}

    def renamed(label: str | Node) -> str | Node:
        node = parse_formula(label) if isinstance(label, str) else label
        node = node.with_leaves(lambda leaf: leaves.get(leaf, leaf))
        return as_text(node) if isinstance(label, str) else node

    return [
        Equation(
            lefts.get(equation.left, equation.left),
            tuple((c, renamed(label)) for c, label in equation.terms),
            equation.follows and leaves[tree.name(equation.follows)].value,
            equation.inputs,
        )
        for equation in part.equations
    ]


def _equations(first: Traits, second: Traits, lead: Traits) -> list[Equation]:
    merged: dict[str, Equation] = {}
    for offset, part in (0, first), (len(first.parameter_sites), second):
        for equation in _in_terms_of(lead, part) or [Equation("", ((None, "the user's terms"),))]:
            known = merged.get(equation.left, Equation(equation.left, ()))
            merged[equation.left] = known.plus(equation.moved(partial(add, offset)))
    unknown = merged.pop("", Equation("", ()))
    return [equation.plus(unknown) for equation in merged.values()]


def check_addable(first: Traits, second: Traits, terms: int) -> None:
    if first.delayed or second.delayed or (first.readout and second.readout):
        raise ValueError(
            "models with a dead time, or that both have outputs, cannot be added; write one text"
        )
    shared = sum(int((part.parameter_sites < 0).sum()) for part in (first, second))
    if shared > MAX_TERMS:
        raise ValueError(f"the sum has {shared:,} parameters to learn; the limit is {MAX_TERMS:,}")
    if terms > MOST_PARTS:
        raise ValueError(f"the sum has {terms} parts; the limit is {MOST_PARTS}")


def added(first: Traits, second: Traits, lead: Traits) -> Traits:
    """Returns the traits of the sum of two models.

    `lead` is the one of the two that says how the state is laid out.
    """
    split = len(first.parameter_sites)

    def default_parameters(scales: Scales, normals: Floats) -> Floats:
        shares = zip((first, second), np.split(normals, [split], axis=1), strict=True)
        return np.hstack([t.default_parameters(scales, s) if s.size else s for t, s in shares])

    constant, forcings = first.constant, first.forcings
    if constant is None and second.constant is not None:
        constant = second.constant + split
    if forcings is None and second.forcings is not None:
        forcings = second.forcings + np.int32(split)
    return replace(
        lead,
        parameter_sites=np.concatenate([first.parameter_sites, second.parameter_sites]),
        parameter_groups={
            **first.parameter_groups,
            **{split + k: variables for k, variables in second.parameter_groups.items()},
        },
        default_parameters=default_parameters,
        probed_prior=any(t.probed_prior and len(t.parameter_sites) for t in (first, second)),
        equations=_equations(first, second, lead),
        centred=None,
        settled_state=first.settled_state or second.settled_state,
        constant=constant,
        forcings=forcings,
        inputs=tuple(dict.fromkeys(first.inputs + second.inputs)),
        derivatives=tuple(dict.fromkeys(first.derivatives + second.derivatives)),
        steps_itself=False,
        readout=(first.readout and first.readout.of(lambda p: p[:, :split]))
        or (second.readout and second.readout.of(lambda p: p[:, split:])),
    )
