import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

# MPICH's usual launcher listens on every interface, whatever it is told. This one uses pipes.
MPIEXEC = shutil.which(
    "mpiexec.gforker", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
pytestmark = pytest.mark.skipif(
    not (MPIEXEC and find_spec("mpi4py")), reason="needs mpi4py and mpich"
)
LOOPBACK = {"FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo", "UCX_TLS": "self,sm"}


def launch(ranks, script):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, script]
    environment = os.environ | LOOPBACK | {"OPENBLAS_NUM_THREADS": "1"}
    options = {"env": environment, "stdout": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    return subprocess.run(command, check=True, text=True, timeout=120, **options).stdout


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_give_the_serial_result_and_fail_together(ranks):
    reports = json.loads(launch(ranks, Path(__file__).with_name("ranks.py")))
    assert len(reports) == ranks
    for rank, report in enumerate(reports):
        assert max(report["differences"]) < 1e-10
        bad_std, overflow, other_parameters, afterwards = report["failures"]
        assert "std must be positive" in bad_std
        assert "overflowed" in overflow
        assert bad_std.startswith(
            "ValueError" if rank == ranks - 1 else f"RankError: rank {ranks - 1}"
        )
        assert (other_parameters is None) == (ranks == 1)
        assert afterwards is None
        assert report["exposed"] == []


def test_example(root):
    lines = launch(2, root / "examples/embedding/with_mpi.py").split("of serial")[:-1]
    assert [float(line.split()[-1]) < 1e-10 for line in lines] == [True, True]
