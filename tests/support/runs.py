"""Functions for sweeps. Workers must be able to import them."""

import os
import signal
import time
from pathlib import Path

import enkfml as ek
from enkfml.experiments import paper


def short(seed, inflation):
    if inflation is None:
        raise ek.DivergenceError("lost")
    return {"rmse": paper.rmse(seed=seed, cycles=30, burn_in=0, members=40, inflation=inflation)}


def dies_once(seed, folder):
    """Notes each call. The first call for seed 4 kills its process."""
    Path(folder, f"call-{seed}-{time.monotonic_ns()}").touch()
    if seed == 4 and len(list(Path(folder).glob("call-4-*"))) == 1:
        time.sleep(0.3)
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return seed**2
