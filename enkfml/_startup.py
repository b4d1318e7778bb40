"""Prepares the process for the `enkfml` command, before NumPy and SciPy are imported.

Python imports the package before any of the command's own code, so this has to run from there. It
does nothing in a program that only imports the package.
"""

import gc
import os
import signal
import sys


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module
        program = sys.orig_argv[-len(sys.argv)]
    return os.path.basename(program) in ("enkfml", "enkfml.exe", "-menkfml")


if _is_the_command():
    # Until the command takes over, Ctrl-C ends the process with no traceback.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Imports make many objects and no garbage, and searching them takes a fifth of their time.
    gc.set_threshold(200_000)
