"""A fit that was made in logarithms, and speaks of the variables themselves."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from enkfml._types import Floats
from enkfml.data import packing
from enkfml.data.error_kinds import check_kinds
from enkfml.data.observations import Observations
from enkfml.filters.filter import Filter
from enkfml.fitting import warm_start
from enkfml.fitting.logarithms import Logged, exponentiated, logs_of
from enkfml.fitting.series_fit import SeriesFit
from enkfml.models import recipes
from enkfml.models.equations import Equations
from enkfml.models.statement import Equation
from enkfml.models.text import tree
from enkfml.models.text.parse import parse_formula
from enkfml.models.text.tokens import written
from enkfml.models.text.write import as_text
from enkfml.statespace.problem import Problem


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LogFit(SeriesFit):
    """The estimate is in logarithms, and the noise and errors of those variables are relative."""

    #: Of the model in logarithms, which has the same parameters.
    recipe: Mapping[str, Any]
    #: The variables that the logged columns see.
    variables: Sequence[int]
    #: For each variable, its tendency if that has no parameter, as x*x_rate has none.
    definitions: Sequence[str]

    def terms(self) -> Sequence[Equation]:
        return [
            Equation(equation.left, ((None, label),), None, equation.inputs) if label else equation
            for equation, label in zip(super().terms(), self.definitions, strict=True)
        ]

    def problem(self) -> Problem:
        model = recipes.build(dict(self.recipe), self.model.n_state)
        return self.estimate.problem(model, logs_of(self.series, self.logged))

    def first_state(self, node: int) -> Floats:
        return exponentiated(super().first_state(node), tuple(self.variables))

    def filter(self, **options: Any) -> Filter:
        given = self.model, self.series[-1], self.estimate, self.observation_std
        return warm_start.filter_after(*given, options, self.variables)


def _log_normal(series: Observations, logged: Logged) -> Observations:
    errors = ["lognormal" if k in logged else "normal" for k in range(series.values.shape[1])]
    same = copy.copy(series)
    same.kinds = check_kinds(series.values, errors, None, None)
    return same


def in_own_units(fit: SeriesFit, series: Sequence[Observations], logged: Logged) -> LogFit:
    """fit is to the logarithms of these columns of the series."""
    order = fit.model.n_state // series[0].values.shape[1]
    variables, inputs = [order * k for k in logged], fit.model.traits().inputs
    names, reads = list(fit.state_names), {}
    for first in variables:
        rate = f"{names[first]}_rate"
        while rate in (*names, *inputs):
            rate += "_"
        reads[tree.name(names[first])] = tree.Node("log", (tree.name(names[first]),))
        for k in range(1, order):
            names[first + k] = rate + "'" * (k - 1)
            reads[tree.name(fit.state_names[first + k])] = tree.name(names[first + k])

    lines, labels, definitions = [], [], []
    for k, (name, equation) in enumerate(zip(names, fit.terms(), strict=True)):
        nodes = [
            parse_formula(str(label)).with_leaves(lambda leaf: reads.get(leaf, leaf))
            for _, label in equation.terms
        ]
        if k in variables:
            nodes = nodes or [tree.name(names[k + 1])]
            nodes = [tree.product([tree.name(name), *_factors(node)]) for node in nodes]
        texts = [as_text(node) for node in nodes]
        labels.append(texts if equation.terms else [])
        definitions.append("" if equation.terms else "".join(texts))
        if equation.terms:
            texts = [f"`{name}: {text.replace('`', '')}`*{text}" for text in texts]
        if texts:
            lines.append(f"{written(name)}' = {' + '.join(texts)}")
    mean = exponentiated(fit.state_mean, tuple(variables))
    changed: dict[str, Any] = {
        "model": Equations("\n".join(lines), inputs=list(inputs) or None),
        "series": tuple(_log_normal(one, logged) for one in series),
        "state_mean": mean,
        "state_std": fit.state_std * np.where(np.isin(np.arange(len(names)), variables), mean, 1),
        "labels": labels,
        "logged": logged,
        "recipe": recipes.recipe(fit.model),
        "variables": variables,
        "definitions": definitions,
    }
    return LogFit(**packing.fields_of(fit) | changed)


def _factors(node: tree.Node) -> tuple[tree.Node, ...]:
    return node.parts if node.kind == "product" else () if node == tree.number(1) else (node,)
