"""One distributed LETKF analysis of 100,000 sites. Compare the line that each of these prints:

mpiexec -n 1 python benchmarks/distributed_letkf.py
mpiexec -n 2 python benchmarks/distributed_letkf.py
"""

import numpy as np
from mpi4py import MPI
from scaling import peak_megabytes
from threadpoolctl import threadpool_limits
from timing import timed

import enkfml as ek
from enkfml.mpi import DistributedLETKF

SITES, MEMBERS, PARAMETERS = 100_000, 40, 18

comm = MPI.COMM_WORLD
sites = np.array_split(np.arange(SITES, dtype=float), comm.size)[comm.rank]
rng = np.random.default_rng(comm.rank)
state = 0.2 * rng.standard_normal((MEMBERS, len(sites)))
ensemble = np.hstack([state, np.random.default_rng(0).standard_normal((MEMBERS, PARAMETERS))])
values = rng.standard_normal(len(sites))
analyse = DistributedLETKF(comm, ek.Grid(sites, period=SITES), 12, n_global=PARAMETERS)

with threadpool_limits(1):
    seconds = min(timed(lambda: analyse(ensemble, state, values, 1.0, sites)) for _ in range(8))
seconds, memory = comm.allreduce(seconds, MPI.MAX), comm.allreduce(peak_megabytes(), MPI.MAX)
if comm.rank == 0:
    print(f"{comm.size} ranks: {seconds:.3f} s an analysis, {memory:.0f} MB a rank")
