"""What Ctrl-C and a scheduler's SIGTERM do while a command runs."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any


def _handling(number: int, handler: Callable[[int, Any], None]) -> ExitStack:
    """Sets a signal's handler, and returns a context that puts the earlier one back."""
    stack = ExitStack()
    if threading.current_thread() is threading.main_thread():  # no other gets signals
        stack.callback(signal.signal, number, signal.signal(number, handler))
    return stack


def deferred_interrupt(stop: threading.Event) -> ExitStack:
    """Makes a first Ctrl-C set the event, so that the cycle can finish. A second stops at once."""

    def handle(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    return _handling(signal.SIGINT, handle)


def terminate_as_interrupt() -> ExitStack:
    """Makes SIGTERM do whatever Ctrl-C would do at that moment."""

    def handle(_: int, frame: Any) -> None:
        interrupt = signal.getsignal(signal.SIGINT)
        # A job in the background ignores SIGINT, but must still stop.
        (interrupt if callable(interrupt) else signal.default_int_handler)(signal.SIGINT, frame)

    # _startup.py turns Python's own handler off during imports. From here on it stays on.
    if signal.getsignal(signal.SIGINT) is signal.SIG_DFL:
        _handling(signal.SIGINT, signal.default_int_handler)
    return _handling(signal.SIGTERM, handle)
