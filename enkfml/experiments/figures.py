"""What each of the paper's figures runs, at three levels of effort."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
EFFORTS = ("quick", "default", "full")
SYSTEMS = ("L96", "L05III")


@dataclass(frozen=True)
class Point:
    """One marker of a figure. The best of `choices` is found on some seeds and scored on others."""

    settings: dict[str, Any]
    choices: dict[str, Any]


@dataclass(frozen=True)
class Panel:
    name: str
    #: The setting that differs along a curve.
    x: str
    curves: dict[str, list[Point]]
    seeds: int
    tuning_seeds: int
    #: What to draw: the RMSE, or one of the choices.
    y: str = "rmse"


class Plan:
    def __init__(self, effort: str) -> None:
        self.level = EFFORTS.index(effort)

    def pick(self, quick: T, default: T, full: T) -> T:
        return (quick, default, full)[self.level]

    def _panel(
        self,
        name: str,
        varied: str,
        xs: Sequence[Any],
        point: Callable[..., Point],
        seeds: int = 10,
        sigma_a: float = 0.2,
    ) -> Panel:
        """Returns a panel with a curve for each system, with the model learned and known."""
        curves = {
            f"{system}, {word} model": [point(system, sigma, **{varied: x}) for x in xs]
            for system in SYSTEMS
            for word, sigma in {"learned": sigma_a, "known": 0.0}.items()
        }
        return Panel(name, varied, curves, self.pick(2, 3, seeds), self.pick(1, 1, 10))

    def _global(self, system: str, sigma_a: float, members: int) -> Point:
        cycles, burn_in = self.pick((800, 800), (2000, 3000), (50_000, 10_000))
        run = {"cycles": cycles, "burn_in": burn_in, "system": system, "sigma_a": sigma_a}
        return Point(run | {"members": members, "inflation": "hybrid"}, {})

    def _local(self, system: str, sigma_a: float, members: int = 24, **settings: Any) -> Point:
        cycles, burn_in = self.pick((500, 500), (1000, 1200), (10_000, 5_000))
        run = {"cycles": cycles, "burn_in": burn_in, "system": system, "sigma_a": sigma_a}
        inflations = [1.02, 1.05], [1.01, 1.025, 1.05], [1.005, 1.01, 1.02, 1.03, 1.05, 1.08]
        widths = [6 if members < 16 else 10], [6, 12], [4, 6, 9, 12, 15, 18]
        tapers = [0.1, 0.25], [0.1, 0.25], [0.03, 0.06, 0.1, 0.2, 0.3, 0.5, 0.7]
        choices = {"inflation": self.pick(*inflations), "half_width": self.pick(*widths)}
        if sigma_a:
            choices["taper"] = self.pick(*tapers)
        return Point(run | {"method": "LEnSRF", "members": members, **settings}, choices)

    def _iterative(self, system: str, sigma_a: float, interval: float) -> Point:
        cycles, burn_in = self.pick((100, 100), (250, 250), (10_000, 5_000))
        run = {"cycles": cycles, "burn_in": burn_in, "system": system, "sigma_a": sigma_a}
        run |= {"method": "IEnKF", "interval": interval, "members": 40 if system == "L96" else 36}
        run["lost_above"] = 2.0  # a run that has lost the truth takes fifty times the iterations
        if not sigma_a:  # the tangent of the fast scale grows too quickly for a bundle
            run |= {"variant": "transform", "iterations": 10}
        # The need for inflation grows with the interval.
        rates = self.pick([0.4], [0.2, 0.4, 0.7], [0.05, 0.1, 0.2, 0.3, 0.4, 0.55, 0.7, 1.0])
        return Point(run, {"inflation": [round(1 + r * interval, 4) for r in rates]})

    def _sizes(self) -> Sequence[int]:
        return self.pick([20, 28, 36, 44], [16, 24, 28, 32, 36, 40, 48], range(12, 53, 2))

    def figure1(self) -> list[Panel]:
        sigmas = self.pick(
            [0, 0.16, 0.64], [0, 0.04, 0.16, 0.64], [0, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64]
        )
        curves = {f"σa = {s}": [self._global("L96", s, n) for n in self._sizes()] for s in sigmas}
        return [Panel("1", "members", curves, self.pick(2, 4, 100), 0)]

    def figure3(self) -> list[Panel]:
        return [self._panel("3a", "members", self._sizes(), self._global, seeds=50)]

    def figure4(self) -> list[Panel]:
        sizes = self.pick([12, 24, 40], [8, 16, 20, 24, 32, 40], range(4, 53, 4))
        return [self._panel("4", "members", sizes, self._local)]

    def figure5(self) -> list[Panel]:
        shares = self.pick([0.4, 0.7, 1.0], [0.3, 0.5, 0.75, 1.0], [k / 10 for k in range(2, 11)])
        errors = self.pick([0.25, 1.0, 2.0], [0.25, 0.5, 1.0, 2.0], [2.0**k for k in range(-4, 3)])
        return [
            self._panel("5a", "density", shares, self._local),
            self._panel("5b", "std", errors, self._local),
        ]

    def figure6(self) -> list[Panel]:
        def by_members(members: int) -> Point:
            choices = {
                "inflation": self.pick([1.01], [1.005, 1.015], [1.002, 1.005, 1.01, 1.02, 1.04]),
                "half_width": self.pick([12], [12, 18], [9, 12, 15, 18, 24]),
                "taper": np.linspace(0.1, 1, self.pick(4, 7, 19)).round(3).tolist(),
            }
            return Point(self._local("L96", 0.2, members).settings, choices)

        def by_size(size: int) -> Point:
            point = self._local("L96", 0.2, 40, size=size, inflation=1.005, half_width=18)
            # A wide bracket around 1 / size, so that the fitted exponent is not presumed.
            tapers = np.geomspace(3 / size, min(1, 48 / size), self.pick(4, 9, 25))
            return Point(point.settings, {"taper": tapers.round(5).tolist()})

        members = self.pick([24, 36, 48], [24, 32, 40, 48, 56], range(20, 65, 4))
        sizes = self.pick(
            [40, 120, 240],
            [40, 80, 120, 200, 400, 1020],
            [40, 60, 80, 110, 160, 220, 320, 460, 680, 1020],
        )
        seeds = self.pick(2, 2, 10), self.pick(1, 2, 10)
        return [
            Panel("6a", "members", {"L96": list(map(by_members, members))}, *seeds, "taper"),
            Panel("6b", "size", {"L96": list(map(by_size, sizes))}, *seeds, "taper"),
        ]

    def figure7(self) -> list[Panel]:
        intervals = self.pick(
            [0.1, 0.3, 0.5], [0.05, 0.2, 0.3, 0.4, 0.5, 0.6], [k / 20 for k in range(1, 13)]
        )
        return [self._panel("7", "interval", intervals, self._iterative, sigma_a=0.1)]
