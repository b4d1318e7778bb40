"""Cycles an ensemble of the ocean model Veros through its restart files, and learns a parameter.

    pip install veros "enkfml[io,plot]"

Each member is Veros's `acc` set-up, run as a process of its own on any executor. The parameter is
the time in which the surface relaxes to the air's temperature.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

#: Veros turns its three time levels at each step. enkfml observes the last, which is the present
#: after one step and after every three more. A step is half a day.
FIRST_STEPS, STEPS = 1, 3
DAY = 86400.0


@cache
def ocean() -> Any:
    """Returns this process's Veros, which takes seconds to set up."""
    os.environ.update(VEROS_LOGLEVEL="error", VEROS_HDF5_GZIP_COMPRESSION="0")
    from veros import veros_routine
    from veros.setups.acc import ACCSetup

    class Quiet(ACCSetup):
        @veros_routine
        def set_diagnostics(self, state: Any) -> None:
            state.diagnostics.clear()

    model = Quiet()
    model.setup()
    return model


def advance(source: Path | None, target: Path, relaxation: float, steps: int = STEPS) -> Path:
    """Runs one member from a restart file to another. The relaxation time is in days."""
    model = ocean()
    from veros import restart

    state, fields = model.state, model.state.variables
    with state.settings.unlock(), fields.unlock():
        state.settings.restart_input_filename = source and str(source)
        state.settings.restart_output_filename = str(target)
        restart.read_restart(state)
        fields.t_rest = fields.dzt[-1] / (relaxation * DAY) * fields.maskT[:, :, -1]
    for _ in range(steps):
        model.step(state)
    target.parent.mkdir(parents=True, exist_ok=True)
    restart.write_restart(state, force=True)
    return target


def grid() -> xr.Dataset:
    """Returns the coordinates, which restart files lack. They include the ghost cells."""
    fields = ocean().state.variables
    longitude = np.unwrap(fields.xt, period=60) - 60  # the channel closes after 60 degrees
    return xr.Dataset(coords={"lon": longitude, "lat": fields.yt, "level": fields.zt})


def forecast(
    executor: Executor, members: Sequence[Path], relaxations: Sequence[float], folder: Path
) -> list[Path]:
    """Runs each member on, with its own parameter."""
    targets = [folder / member.name for member in members]
    return list(executor.map(advance, members, targets, relaxations))


def analyse(members: Sequence[Path], out: Path, **flags: object) -> list[Path]:
    """Runs `enkfml assimilate` with these flags, and returns the analysed restart files."""
    command = [sys.executable, "-P", "-m", "enkfml", "assimilate", *members, "--out", out]
    command += ["--group", "core", "--variables", "temp", "--half-width", "1000,500"]
    command += [f"--{name}={value}" for name, value in flags.items()]
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
    return [out / member.name for member in members]
