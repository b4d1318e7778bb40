"""Progress bars, which appear only on a terminal."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


def on_terminal() -> bool:
    """Returns whether standard error is a terminal or a notebook's cell."""
    stream = sys.stderr
    if type(stream).__module__.startswith("ipykernel"):
        return True
    return stream is not None and not stream.closed and stream.isatty()


@contextmanager
def progress_bar(
    total: int | None, unit: str, wanted: bool = True, label: str | None = None
) -> Iterator[Callable[[int], object]]:
    """Yields a function that moves the bar on by so many units."""
    if not (wanted and on_terminal()):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total or None, unit=unit, desc=label, leave=False) as bar:
        yield bar.update


def counted(items: Iterable[T], total: int | None, unit: str) -> Iterator[T]:
    """Yields the items, with a bar that moves as each is finished."""
    with progress_bar(total, unit) as advance:
        for item in items:
            yield item
            advance(1)
