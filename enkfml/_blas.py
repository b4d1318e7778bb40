"""Limits BLAS to one thread.

On small matrices more threads only wait for each other, and NumPy and SciPy each have a pool.
"""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@functools.cache
def _controller() -> Any:
    """Returns threadpoolctl's controller, cached since finding the libraries takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _Limit:
    """Holds the process-wide limit. The first caller to enter sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._lift = threading.Lock(), 0, ExitStack()

    def after_fork(self) -> None:
        """Makes a new lock in a forked child, where the thread that held the old one is gone."""
        self._lock = threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._lift.enter_context(_controller().limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._lift.close()


one_thread = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_thread.after_fork)
