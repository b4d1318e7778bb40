"""Dispatches to a command, and turns a user's mistake into one line."""

from __future__ import annotations

import argparse
import io
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from enkfml import __version__
from enkfml.cli import demo, fit, forecast, learn, reproduce
from enkfml.errors import DivergenceError

LOST, MISTAKE, INTERRUPTED = 1, 2, 130
COMMANDS = {"demo": demo, "fit": fit, "learn": learn, "forecast": forecast, "reproduce": reproduce}
#: The library's messages name keywords; here they are flags.
FLAGS = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "time=False": "--no-time",
    "group=False": "--pool",
    "missing=[]": "--missing ''",
    "give std": "give --std",
    "operator=": "--columns",
    "a narrower prior, a smaller step": "fewer terms, a narrower --prior",
    "parameters needs a prior": "--prior is needed",
}
KEYWORD = re.compile(
    r"\b(time|decimal|missing|encoding|sheet|value|variable|location|model|members|columns|group"
    r"|where|inputs|errors|limits|window)="
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(MISTAKE, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    for keyword, flag in FLAGS.items():
        text = text.replace(keyword, flag)
    text = KEYWORD.sub(r"--\1 ", text).rstrip()
    print(f"enkfml: {kind}: {text}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A scheduler's SIGTERM does whatever Ctrl-C would do at that moment."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(_: int, frame: Any) -> None:
        interrupt = signal.getsignal(signal.SIGINT)
        # A job in the background ignores SIGINT, but must still stop.
        (interrupt if callable(interrupt) else signal.default_int_handler)(signal.SIGINT, frame)

    earlier = signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="enkfml", description="Learn a system's state and equations from data.")
    parser.add_argument("--version", action="version", version=f"enkfml {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        )
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has ±
    try:
        with warnings.catch_warnings(), _terminate_as_interrupt():
            warnings.showwarning = _show_warning
            COMMANDS[options.command].run(options)
    except KeyboardInterrupt:
        _say("stopped", "interrupted")
        return INTERRUPTED
    except DivergenceError as error:
        _say("the run was lost", error)
        return LOST
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return MISTAKE
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        _say("error", error)
        return MISTAKE
    return 0
