"""The kinds of equation that `discover` tries, and which to try next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from enkfml.data.observations import Observations
from enkfml.fitting.record import interval_of
from enkfml.models.polynomial import Polynomial

HIGHEST_ORDER, HIGHEST_DEGREE, HARMONICS = 4, 7, 2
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
    #: No terms at all: noise about a constant, or a random walk.
    empty: bool = False

    def __str__(self) -> str:
        if self.empty:
            return "no dynamics"
        parts = [DEGREES.get(self.degree, f"degree {self.degree}")]
        parts += [f"{ORDERS.get(self.order)} order"] * (self.order > 1)
        if self.seasonal is not None:
            parts.append("seasonal coefficients" if self.seasonal else "seasons")
        return ", ".join(parts + ["trend"] * self.trend + ["products with inputs"] * self.mixed)

    def model(self, series: Sequence[Observations], periods: Sequence[float]) -> Polynomial:
        # A harmonic needs more than two samples.
        samples = min(periods, default=0) / interval_of(series)
        return Polynomial(
            series[0].names or (),
            self.degree,
            inputs=list(series[0].inputs) if self.degree else None,
            order=self.order,
            period=None if self.seasonal is None else list(periods),
            harmonics=max(1, min(HARMONICS, int((samples - 0.5) / 2))),
            seasonal_degree=self.seasonal or 0,
            input_degree=None if self.mixed else 1,
            trend=self.trend,
        )


NOTHING = Form(0, empty=True)


def first_forms(periods: Sequence[float], columns: int) -> list[Form]:
    linear = Form(seasonal=0 if periods else None)
    forms = [NOTHING, replace(linear, degree=0, trend=True), linear]
    forms += [replace(linear, degree=2), replace(linear, order=2)]
    # One variable alone cannot oscillate, so its linear fits are little guide to the rest.
    if columns == 1:
        forms += [replace(linear, order=2, degree=2), replace(linear, order=2, degree=3)]
    return forms + [replace(linear, degree=3)] * (columns <= 3)


def neighbours(best: Form, inputs: bool) -> list[Form]:
    """The forms that are one step richer. A symmetry may make every other degree useless."""
    if best.empty:
        return []
    forms = [replace(best, degree=best.degree + 1), replace(best, order=best.order + 1)]
    forms += [replace(best, trend=True)]
    if best.degree > 1:
        forms += [replace(best, degree=best.degree + 2), replace(best, mixed=inputs)]
    if best.seasonal is not None and best.degree:
        forms.append(replace(best, seasonal=1))
    return [f for f in forms if f.degree <= HIGHEST_DEGREE and f.order <= HIGHEST_ORDER]
