"""Dispatches to a command, and turns a user's mistake into one line."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from enkfml import __version__
from enkfml.cli import assimilate, demo, fit, forecast, learn, reproduce
from enkfml.cli.printing import complain, flag_of
from enkfml.cli.signals import terminate_as_interrupt
from enkfml.data.wording import spelled
from enkfml.errors import DivergenceError

LOST, MISTAKE, INTERRUPTED = 1, 2, 130
COMMANDS = {
    "demo": demo,
    "fit": fit,
    "learn": learn,
    "forecast": forecast,
    "assimilate": assimilate,
    "reproduce": reproduce,
}
#: The keywords, or keywords with a value, whose flag is not simply named after them.
FLAGS = {
    ("dayfirst", True): "--dayfirst",
    ("dayfirst", False): "--monthfirst",
    ("time", False): "--no-time",
    ("group", False): "--pool",
    ("operator", None): "--columns",
    ("parameters", None): "--prior",
    ("state", None): "--start",
}


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(MISTAKE, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _as_flag(name: str, value: Any) -> str:
    """Spells a keyword of the library as the flag that sets it."""
    if isinstance(value, list):
        value = ",".join(value)
    flag = flag_of(name)
    return FLAGS.get((name, value), flag if value is None else f"{flag} {value!r}")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    complain("warning", message)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _ArgumentParser(
        prog="enkfml", description="Learn a system's state and equations from data."
    )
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
        with warnings.catch_warnings(), terminate_as_interrupt(), spelled(_as_flag):
            warnings.showwarning = _show_warning
            COMMANDS[options.command].run(options)
    except KeyboardInterrupt:
        complain("stopped", "interrupted")
        return INTERRUPTED
    except DivergenceError as error:
        complain("the run was lost", error)
        return LOST
    except BrokenPipeError:  # whatever reads the output, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return MISTAKE
    except OSError as error:
        complain("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return MISTAKE
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        complain("error", error)
        return MISTAKE
    return 0
