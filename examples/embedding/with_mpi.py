"""One LETKF analysis with the domain divided among ranks: mpiexec -n 2 python with_mpi.py"""

import numpy as np
from mpi4py import MPI

import enkfml as ek
from enkfml.mpi import DistributedLETKF

SITES, MEMBERS = 300, 20
comm = MPI.COMM_WORLD

# A host model has its own part already. Here each rank makes the whole, to compare in the end.
rng = np.random.default_rng(0)
state, parameters = rng.standard_normal((MEMBERS, SITES)), rng.standard_normal((MEMBERS, 2))
values, sites = rng.standard_normal(SITES), np.arange(SITES)
mine = np.array_split(sites, comm.size)[comm.rank]

analyse = DistributedLETKF(comm, ek.Grid(mine, period=SITES), half_width=5, n_global=2)
ours = analyse(np.hstack([state[:, mine], parameters]), state[:, mine], values[mine], 1.0, mine)

where = {"grid": ek.Grid(sites, SITES), "locations": sites, "half_width": 5, "n_global": 2}
serial = ek.analysis.letkf(np.hstack([state, parameters]), state, values, 1.0, **where)
print(f"rank {comm.rank}: within {np.abs(ours - serial[:, [*mine, -2, -1]]).max():.0e} of serial")
