"""Fits the predictors of the discrete families, and runs them forward from rows of a table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.table import Table
from enkfml.errors import DivergenceError
from enkfml.models.recursion import Predictor, Recursion
from enkfml.statespace.posterior import symmetric_root
from enkfml.validation.free_run import consensus, paired_normals
from enkfml.validation.skill import HALF_WIDTH, LEVEL, Forecasts


@dataclass(frozen=True, eq=False)
class Trained:
    """A predictor that has been fitted to the first rows of a table."""

    predictor: Predictor
    #: Its memory before each row of the whole table.
    memories: Floats
    #: How many coefficients it has, beyond a level.
    terms: int
    #: Its errors on new rows over those on the fitted ones, as their number leads one to expect.
    optimism: float = 1.0


def optimism(terms: float, rows: int) -> float:
    """Returns `Trained.optimism` for a fit of so many terms, by Akaike's final prediction error."""
    share = min(terms / rows, 0.5)
    return float(np.sqrt((1 + share) / (1 - share)))


#: The predictors of one kind, which share its weight equally.
Family: TypeAlias = Sequence[Trained]
#: Fits a family to so many first rows of a table.
Trainer: TypeAlias = Callable[[Table, int], Family]


@dataclass(frozen=True, eq=False)
class Steps:
    """A record at even steps. Its table counts time from the origin, in whole intervals."""

    table: Table
    columns: Sequence[str]
    inputs: Sequence[str]
    interval: float
    origin: float
    #: The columns of which the table has the logarithms.
    logged: Sequence[int] = ()

    def head(self, rows: int) -> Steps:
        return replace(self, table=self.table.head(rows))

    def in_logarithms(self, columns: Sequence[int]) -> Steps:
        values = self.table.values.copy()
        values[:, columns] = np.log(values[:, columns])
        return replace(self, table=replace(self.table, values=values), logged=columns)

    def physical(self, values: Floats) -> Floats:
        """Returns the values themselves. The last axis starts with the columns."""
        values = values.copy()
        values[..., self.logged] = np.exp(np.minimum(values[..., self.logged], 300))
        return values


def usual_size(errors: Floats) -> Floats:
    """Returns the standard deviation of normal noise that can stand in for each column of errors.

    If a few errors make up most of the variance, noise of that size at every step would drown the
    dynamics. So the size is no more than its intervals need in order to hold the errors.
    """
    sizes = np.zeros(errors.shape[1])
    for column, own in enumerate(np.abs(errors).T):
        if len(own := own[~np.isnan(own)]):
            size = np.sqrt(np.mean(own**2))
            needed = np.quantile(own, LEVEL) / HALF_WIDTH + 2 * size / np.sqrt(len(own))
            sizes[column] = min(size, needed)
    return sizes


class Combination:
    """A weighted mean of predictors, with the noise of its one-step errors.

    Args:
        families: What each has made of the first `known` rows.
        weights: Of the families. The default is for one alone.

    Attributes:
        predicted: For each row, from the rows before.
        states: The model's state at each row, in the table's units.
        covariance: Of the errors in one step.
        noise: The covariance of the normal noise that drives forecasts.
    """

    def __init__(
        self, steps: Steps, families: Sequence[Family], known: int, weights: Iterable[float] = (1,)
    ) -> None:
        self.steps, table = steps, steps.table
        parts = self.parts = [part for own in families for part in own]
        if not parts:
            raise DivergenceError("there are too few whole rows")
        pairs = zip(families, weights, strict=True)
        shares = np.array([weight / len(own) for own, weight in pairs for _ in own])
        predictors = [one.predictor for one in parts]
        self.model = Recursion(
            columns=list(steps.columns),
            inputs=list(steps.inputs),
            predictors=[{"kind": type(one).__name__, **vars(one)} for one in predictors],
            logged=list(steps.logged),
            interval=steps.interval,
            origin=steps.origin,
            shares=shares,
        )
        each = [one.predictor.predict(one.memories, table.inputs, table.times) for one in parts]
        self.predicted: Floats = np.average(each, 0, shares)
        present = np.where(np.isnan(table.values), self.predicted, table.values)
        self.states: Floats = np.hstack([present, *(one.memories for one in parts)])
        # The first rows of a series have too little behind them to be predicted.
        age = np.arange(len(table.times)) - table.first
        start = min(max(getattr(one, "lags", 2) for one in predictors), age[:known].max())
        self.errors: Floats = np.where(age[:, None] >= start, table.values - self.predicted, np.nan)
        errors, seen = np.nan_to_num(self.errors[:known]), ~np.isnan(self.errors[:known])
        errors = errors / np.sqrt(np.maximum(seen.sum(axis=0), 1))
        least = (1e-9 * np.abs(present).max(axis=0)) ** 2 + 1e-200
        factor = np.average([one.optimism for one in parts], weights=shares)
        self.covariance: Floats = factor**2 * errors.T @ errors + np.diag(least)
        kept = usual_size(self.errors[:known]) / (np.linalg.norm(errors, axis=0) + 1e-300)
        kept[~(kept > 0)] = 1
        self.noise: Floats = self.covariance * np.outer(kept, kept)

    def forecasts(self, origins: Indices, leads: Indices, members: int = 32) -> Forecasts:
        """Returns forecasts in the record's own units. With one member they have no noise."""
        table, columns = self.steps.table, len(self.steps.columns)
        rng, root = np.random.default_rng(0), symmetric_root(self.noise)
        rows, state = origins.repeat(members), self.states[origins].repeat(members, axis=0)
        found, times = np.empty((len(leads), len(rows), columns)), table.times[rows]
        for lead in range(1, int(leads[-1]) + 1):
            following = np.minimum(rows + 1, len(table.times) - 1)
            with np.errstate(all="ignore"):
                inputs = table.inputs[rows], table.inputs[following]
                state = self.model.stepped(state, inputs, times)
            if members > 1:
                normals = paired_normals(rng, (len(origins), columns), members)
                normals /= np.sqrt(np.mean(normals**2, axis=2, keepdims=True))
                state[:, :columns] += (root @ normals).transpose(0, 2, 1).reshape(-1, columns)
            found[leads == lead], rows = state[:, :columns], following
            times = times + self.steps.interval
        paths = found.reshape(len(leads), len(origins), members, columns).swapaxes(0, 1)
        physical = self.steps.physical(paths.clip(-1e150, 1e150))
        return Forecasts.of(leads, *consensus(physical, self.steps.physical(table.values)))
