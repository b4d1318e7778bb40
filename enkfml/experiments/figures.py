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

    x: float
    settings: dict[str, Any]
    choices: dict[str, Sequence[Any]]


@dataclass(frozen=True)
class Panel:
    name: str
    x_label: str
    curves: dict[str, list[Point]]
    seeds: int
    tuning_seeds: int
    #: What to draw: the RMSE, or one of the choices.
    y: str = "rmse"
    log_x: bool = False


class Plan:
    def __init__(self, effort: str) -> None:
        self.level = EFFORTS.index(effort)

    def pick(self, quick: T, default: T, full: T) -> T:
        return (quick, default, full)[self.level]

    def _panel(
        self,
        name: str,
        label: str,
        xs: Sequence[Any],
        point: Callable[[Any, str, float], Point],
        seeds: int,
        sigma_a: float = 0.2,
    ) -> Panel:
        """Returns a panel with a curve for each system, with the model known and learned."""
        curves = {
            f"{system}, {word} model": [point(x, system, sigma) for x in xs]
            for system in SYSTEMS
            for word, sigma in {"learned": sigma_a, "known": 0.0}.items()
        }
        return Panel(name, label, curves, self.pick(2, 3, seeds), self.pick(1, 1, 10))

    def _global(self, members: int, system: str, sigma_a: float) -> Point:
        cycles, burn_in = self.pick((800, 800), (2000, 3000), (50_000, 10_000))
        run = {"cycles": cycles, "burn_in": burn_in, "system": system, "sigma_a": sigma_a}
        return Point(members, run | {"members": members, "inflation": "hybrid"}, {})

    def _local(self, x: float, system: str, sigma_a: float, **settings: Any) -> Point:
        cycles, burn_in = self.pick((500, 500), (1000, 1200), (10_000, 5_000))
        run = {"cycles": cycles, "burn_in": burn_in, "system": system, "sigma_a": sigma_a}
        few = settings.setdefault("members", 24) < 16
        inflations = self.pick(
            [1.02, 1.05], [1.01, 1.025, 1.05], [1.005, 1.01, 1.02, 1.03, 1.05, 1.08]
        )
        choices: dict[str, Sequence[Any]] = {
            "inflation": inflations,
            "half_width": self.pick([6 if few else 10], [6, 12], [4, 6, 9, 12, 15, 18]),
        }
        if sigma_a:
            choices["taper"] = self.pick(
                [0.1, 0.25], [0.1, 0.25], [0.03, 0.06, 0.1, 0.2, 0.3, 0.5, 0.7]
            )
        return Point(x, run | {"method": "LEnSRF", **settings}, choices)

    def _sizes(self) -> Sequence[int]:
        return self.pick([20, 28, 36, 44], [16, 24, 28, 32, 36, 40, 48], range(12, 53, 2))

    def figure1(self) -> list[Panel]:
        sigmas = self.pick(
            [0, 0.16, 0.64], [0, 0.04, 0.16, 0.64], [0, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64]
        )
        curves = {f"σa = {s}": [self._global(n, "L96", s) for n in self._sizes()] for s in sigmas}
        return [Panel("1", "members", curves, self.pick(2, 4, 100), 0)]

    def figure3(self) -> list[Panel]:
        return [self._panel("3a", "members", self._sizes(), self._global, 50)]

    def figure4(self) -> list[Panel]:
        sizes = self.pick([12, 24, 40], [8, 16, 20, 24, 32, 40], range(4, 53, 4))
        return [
            self._panel("4", "members", sizes, lambda n, *of: self._local(n, *of, members=n), 10)
        ]

    def figure5(self) -> list[Panel]:
        densities = self.pick(
            [0.4, 0.7, 1.0], [0.3, 0.5, 0.75, 1.0], [k / 10 for k in range(2, 11)]
        )
        errors = self.pick([0.25, 1.0, 2.0], [0.25, 0.5, 1.0, 2.0], [2.0**k for k in range(-4, 3)])
        return [
            self._panel(
                "5a", "share observed", densities, lambda x, *of: self._local(x, *of, density=x), 10
            ),
            self._panel(
                "5b", "observation error", errors, lambda x, *of: self._local(x, *of, std=x), 10
            ),
        ]

    def figure6(self) -> list[Panel]:
        def by_members(members: int) -> Point:
            point = self._local(members, "L96", 0.2, members=members)
            tapers = np.linspace(0.1, 1, self.pick(4, 7, 19)).round(3).tolist()
            choices = {
                "inflation": self.pick([1.01], [1.005, 1.015], [1.002, 1.005, 1.01, 1.02, 1.04])
            }
            widths = {"half_width": self.pick([12], [12, 18], [9, 12, 15, 18, 24])}
            return Point(members, point.settings, {**choices, **widths, "taper": tapers})

        def by_size(size: int) -> Point:
            fixed = {"members": 40, "size": size, "inflation": 1.005, "half_width": 18}
            # A wide bracket around 1 / size, so that the fitted exponent is not presumed.
            tapers = (
                np.geomspace(3 / size, min(1, 48 / size), self.pick(4, 9, 25)).round(5).tolist()
            )
            return Point(size, self._local(size, "L96", 0.2, **fixed).settings, {"taper": tapers})

        members = self.pick([24, 36, 48], [24, 32, 40, 48, 56], range(20, 65, 4))
        sizes = self.pick(
            [40, 120, 240],
            [40, 80, 120, 200, 400, 1020],
            [40, 60, 80, 110, 160, 220, 320, 460, 680, 1020],
        )
        seeds = self.pick(2, 2, 10), self.pick(1, 2, 10)
        return [
            Panel("6a", "members", {"L96": list(map(by_members, members))}, *seeds, "taper"),
            Panel(
                "6b", "state variables", {"L96": list(map(by_size, sizes))}, *seeds, "taper", True
            ),
        ]

    def figure7(self) -> list[Panel]:
        def point(interval: float, system: str, sigma_a: float) -> Point:
            cycles, burn_in = self.pick((100, 100), (250, 250), (10_000, 5_000))
            run = {"cycles": cycles, "burn_in": burn_in, "system": system, "sigma_a": sigma_a}
            run |= {
                "method": "IEnKF",
                "interval": interval,
                "members": 40 if system == "L96" else 36,
                # A run that has lost the truth takes fifty times the iterations.
                "lost_above": 2.0,
            }
            if not sigma_a:  # the tangent of the fast scale grows too quickly for a bundle
                run |= {"variant": "transform", "iterations": 10}
            # The need for inflation grows with the interval.
            rates = self.pick([0.4], [0.2, 0.4, 0.7], [0.05, 0.1, 0.2, 0.3, 0.4, 0.55, 0.7, 1.0])
            return Point(interval, run, {"inflation": [round(1 + r * interval, 4) for r in rates]})

        intervals = self.pick(
            [0.1, 0.3, 0.5], [0.05, 0.2, 0.3, 0.4, 0.5, 0.6], [k / 20 for k in range(1, 13)]
        )
        return [self._panel("7", "time between observations", intervals, point, 10, sigma_a=0.1)]
