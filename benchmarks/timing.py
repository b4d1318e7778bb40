"""Times things against each other in one run, so that the machine's mood cancels."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

#: Does some work, and returns the seconds that one unit of it took.
Timer = Callable[[], float]


def timed(work: Callable[[], object], units: float = 1) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) / units


def eigh(members: int) -> Timer:
    """The yardstick, on a matrix like the one that an ETKF decomposes."""
    y = np.random.default_rng(0).standard_normal((members, members)) / members
    matrix, calls = np.eye(members) + y.T @ y, max(5, 8000 // members)
    return lambda: timed(lambda: [np.linalg.eigh(matrix) for _ in range(calls)], calls)


def fastest(*timers: Timer, rounds: int = 5) -> list[float]:
    """The best time of each, taking turns."""
    return np.min([[timer() for timer in timers] for _ in range(rounds)], axis=0).tolist()


@contextmanager
def environment(**variables: str) -> Iterator[None]:
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]


def table(*header: str) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
