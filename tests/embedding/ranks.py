"""What test_mpi.py runs on every rank. It prints one line of JSON from rank 0."""

import json
import os
from pathlib import Path

import numpy as np
from mpi4py import MPI

import enkfml as ek
from enkfml.mpi import DistributedLETKF

comm = MPI.COMM_WORLD.Dup()
rng = np.random.default_rng(0)
LAST = comm.size - 1


def difference(points, period, places, owner, half_width, n_global, taper=None):
    """From the serial analysis, over two calls with different observations."""
    ensemble = rng.standard_normal((16, len(points) + n_global))
    mine = np.array_split(np.arange(len(points)), comm.size)[comm.rank]
    columns, seen = [*mine, *range(len(points), ensemble.shape[1])], owner == comm.rank
    shared = {"half_width": half_width, "n_global": n_global, "taper": taper}
    analyse, worst = DistributedLETKF(comm, ek.Grid(points[mine], period), **shared), 0.0
    for gap in (3, 4):
        predicted, values = rng.standard_normal((16, len(places))), rng.standard_normal(len(places))
        values[::gap] = np.nan
        ours = analyse(ensemble[:, columns], predicted[:, seen], values[seen], 0.8, places[seen])
        whole = {"grid": ek.Grid(points, period), "locations": places}
        serial = ek.analysis.letkf(ensemble, predicted, values, 0.8, **whole, **shared)
        worst = max(worst, np.abs(ours - serial[:, columns]).max())
    return worst


def failure(std=1.0, size=1.0, parameter=0.0):
    """What this rank raises when only the last one is given these."""
    std, size, parameter = (std, size, parameter) if comm.rank == LAST else (1.0, 1.0, 0.0)
    sites = 100.0 * comm.rank + np.arange(5)
    ensemble = np.random.default_rng(1).standard_normal((12, 6))
    ensemble[0, -1] += parameter
    try:
        analyse = DistributedLETKF(comm, sites, 2, n_global=1)
        analyse(ensemble, size * ensemble[:, :5], np.zeros(5), std, sites)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def exposed():
    """On Linux, the addresses other than loopback on which this rank or its launcher listens."""
    handles = (h for pid in (os.getpid(), os.getppid()) for h in Path(f"/proc/{pid}/fd").glob("*"))
    own = {os.path.basename(os.path.realpath(handle)) for handle in handles}
    tables = Path("/proc/net").glob("tcp*")
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    listening = [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in own]
    return [at for at in listening if not at.startswith(("0100007F:", "0" * 24 + "01000000:"))]


ring, places = np.arange(90.0), np.sort(90 * rng.random(70))
plane, scattered = np.indices((12, 7)).reshape(2, -1).T, rng.random((50, 2)) * [12, 7]
differences = [
    difference(ring, 90, places, places * comm.size // 90, 4, 3),
    difference(ring, 90, places, places * comm.size // 90, 20, 3, taper=0.3),
    difference(ring, None, places, np.zeros(70), 4, 0),  # the other ranks observe nothing
    difference(plane, [12, None], scattered, rng.integers(0, comm.size, 50), [1, 2], 2),
]
failures = [failure(std=-1.0), failure(size=1e200), failure(parameter=1.0), failure()]
reports = comm.gather({"differences": differences, "failures": failures, "exposed": exposed()})
if comm.rank == 0:
    print(json.dumps(reports))
