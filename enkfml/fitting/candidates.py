"""The kinds of equation that `discover` tries, and which to try next."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from enkfml.data.observations import Observations
from enkfml.data.scales import Scales
from enkfml.data.seasons import harmonics_in, has_seasons
from enkfml.fitting.logarithms import Logged, logs_of
from enkfml.models.equations import Equations
from enkfml.models.model import Model
from enkfml.models.polynomial import Polynomial
from enkfml.models.text.tokens import written
from enkfml.statespace.record import interval_of, table_of
from enkfml.statespace.solution import SolverOptions

HIGHEST_ORDER, HIGHEST_DEGREE = 4, 7
#: The most harmonics for coefficients that follow the seasons, and the most seasonal constants.
FEW_HARMONICS, MOST_WAVES = 3, 64
#: The width of a hyperbolic tangent, in standard deviations of its variable.
LEVELS_OFF = 3.0
#: In one equation, if it is both nonlinear and has hidden derivatives, or is past cubic. Past
#: second order it is less, since a needless derivative makes the equations stiff.
MOST_MONOMIALS = 21
AKAIKE = 2.0
DEGREES = {0: "drift", 1: "linear", 2: "quadratic", 3: "cubic"}
ORDERS = {2: "second", 3: "third", 4: "fourth"}


@dataclass(frozen=True)
class Form:
    """A family of polynomial equations. Of degree 1 or more, it is driven by any inputs."""

    degree: int = 1
    order: int = 1
    #: Up to which degree the coefficients follow the periods; None if none does.
    seasonal: int | None = None
    trend: bool = False
    #: Whether the inputs enter products, and not only on their own.
    mixed: bool = False
    #: Whether the variables level off, far from their mean, in the terms that are not linear.
    saturating: bool = False
    #: No terms at all: noise about a constant, or a random walk.
    empty: bool = False
    harmonics: int = 2
    #: The columns of which it takes the logarithms.
    logged: Logged = ()

    def __str__(self) -> str:
        return self._description() + ", in logarithms" * bool(self.logged)

    def _description(self) -> str:
        if self.empty:
            return "no dynamics"
        parts = [DEGREES.get(self.degree, f"degree {self.degree}")]
        parts += ["saturating"] * self.saturating
        parts += [f"{ORDERS.get(self.order)} order"] * (self.order > 1)
        if self.seasonal is not None:
            parts.append("seasonal coefficients" if self.seasonal else "seasons")
        return ", ".join(parts + ["trend"] * self.trend + ["products with inputs"] * self.mixed)

    def suits(self, columns: int, trending: bool) -> bool:
        """A variable that passes each value once cannot tell a high power of itself from a trend,
        and the power would run away with the forecast. So would any power of a logarithm."""
        if self.logged and self.degree > 1:
            return False
        if trending:
            return self.degree <= 2 if self.order == 1 else self.degree <= 1 and not self.seasonal
        monomials = math.comb(columns * self.order + self.degree, self.degree)
        usual = self.degree <= 1 or (self.degree <= 3 and self.order == 1)
        return usual or monomials <= MOST_MONOMIALS / max(1, self.order - 1)

    def options(self, usual: SolverOptions, model: Model) -> SolverOptions:
        """Some terms are there to forecast, not to explain, so they pay Akaike's price: those that
        saturate, constants, seasons, and a linear variable's own past. Its damping is free, since
        without that the noise would build up for ever."""
        if not isinstance(model, Polynomial):
            return replace(usual, penalty=AKAIKE)
        ceilings = np.full(model.n_parameters, np.inf)
        for equation in model.traits().equations:
            own = equation.variable().rstrip("'")
            for k, label in equation.terms:
                assert isinstance(k, int)
                if self.degree == 1 and str(label).rstrip("'") == own:
                    ceilings[k] = AKAIKE if label == own else 0
                elif model.term_degrees[k] == 0 and label != "t":
                    ceilings[k] = AKAIKE
        return replace(usual, ceilings=ceilings)

    def polynomial(self, series: Sequence[Observations], periods: Sequence[float]) -> Polynomial:
        resolved = int(min(periods, default=0) / interval_of(series) / 2 + 0.25)
        waves = 2 * max(1, len(periods)) * series[0].values.shape[1]
        most = max(2, min(MOST_WAVES // waves, FEW_HARMONICS if self.seasonal else MOST_WAVES))
        return Polynomial(
            series[0].names or (),
            self.degree,
            inputs=list(series[0].inputs) if self.degree else None,
            order=self.order,
            period=None if self.seasonal is None else list(periods),
            harmonics=max(1, min(self.harmonics, most, resolved)),
            seasonal_degree=self.seasonal or 0,
            input_degree=None if self.mixed else 1,
            trend=self.trend,
        )


def _levelling(name: str, centre: float, spread: float) -> str:
    digits = 1 - int(np.floor(np.log10(spread)))
    level, width = round(centre, digits), round(LEVELS_OFF * spread, digits)
    shifted = f"({written(name)} {'+' if level < 0 else '-'} {abs(level):.14g})"
    return f"tanh({shifted if level else written(name)}/{width:.14g})"


def saturating(linear: Polynomial, scales: Scales) -> tuple[Equations, list[list[str]]]:
    """The linear equations, plus products of the variables' hyperbolic tangents. Where noise can
    push a state anywhere, a polynomial would sooner or later be pushed into blowing up.

    Also returns what each parameter multiplies, in the equation of each variable.
    """
    names = linear.state_names
    reads = dict(zip(names, map(_levelling, names, scales.centre, scales.spread), strict=True))
    products = {
        f"tanh of {a}*{b}": f"{reads[a]}^2" if a == b else f"{reads[a]}*{reads[b]}"
        for a, b in combinations_with_replacement(names, 2)
    }
    lines, labels = [], []
    for name, equation in zip(names, linear.traits().equations, strict=True):
        terms = {linear.parameter_names[int(k or 0)]: str(label) for k, label in equation.terms}
        if terms:
            terms |= {f"{name}: {product}": label for product, label in products.items()}
            right = (f"`{own}`*{label}".removesuffix("*1") for own, label in terms.items())
            lines.append(f"{written(name)}' = {' + '.join(right)}")
        labels.append(list(terms.values()))
    return Equations("\n".join(lines), inputs=list(linear.traits().inputs) or None), labels


def first_forms(
    series: Sequence[Observations], periods: Sequence[float], logged: Logged
) -> list[Form]:
    table, columns = table_of(logs_of(series, logged)), series[0].values.shape[1]
    harmonics = harmonics_in(table.times, table.values, periods)
    linear = Form(seasonal=0 if periods else None, harmonics=harmonics, logged=logged)
    forms = [Form(0, empty=True, logged=logged), replace(linear, degree=0, trend=True), linear]
    forms += [replace(linear, order=2)] + [replace(linear, seasonal=1)] * bool(periods)
    # Seasons make every form costly, so the higher degrees are then left to `neighbours`.
    if logged or has_seasons(table.times, table.values, periods):
        return forms
    forms.append(replace(linear, degree=2))
    # One variable alone cannot oscillate, so its linear fits are little guide to the rest.
    if columns == 1:
        forms += [replace(linear, order=2, degree=2), replace(linear, order=2, degree=3)]
    return forms + [replace(linear, degree=3)] * (columns <= 3)


def neighbours(best: Form, inputs: bool, rough: bool) -> list[Form]:
    """The forms that are one step richer. A symmetry may make every other degree useless.

    Args:
        rough: Whether much of what happens in the record is noise.
    """
    if best.empty:
        return []
    forms = [replace(best, order=best.order + 1), replace(best, trend=True)]
    if not best.saturating:
        forms.append(replace(best, degree=best.degree + 1))
    if best.degree and not best.saturating:
        forms.append(replace(best, degree=best.degree + 2 * (not rough)))
        forms.append(replace(best, mixed=inputs and best.degree > 1))
    if rough and best.degree:
        forms.append(replace(best, degree=2, saturating=True, mixed=False))
    if best.seasonal is not None and best.degree:
        forms.append(replace(best, seasonal=1))
    return [
        f
        for f in forms
        if f.degree <= HIGHEST_DEGREE and f.order <= HIGHEST_ORDER and (f.degree or f.order < 3)
    ]
