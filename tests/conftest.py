import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parents[1]
# `python -m pytest` puts the checkout first, where it would hide the installed package.
sys.path[:] = [entry for entry in sys.path if Path(entry or ".").resolve() != ROOT]
os.environ["PYTHONSAFEPATH"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=["baseline", "avx2", "avx512", "wide"])
def kernels(request, monkeypatch):
    """Each instruction set. 'wide' is the AVX-512 source in baseline instructions."""
    from enkfml._native.core import KERNELS

    if request.param not in KERNELS:
        pytest.skip(f"this machine cannot run the {request.param} kernels")
    monkeypatch.setenv("ENKFML_KERNELS", request.param)


@pytest.fixture
def rng():
    import numpy as np

    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture
def data():
    """Finds a file of measurements, which the repository does not carry."""

    def find(name):
        folder = os.environ.get("ENKFML_DATA")
        found = list(Path(folder).rglob(name)) if folder else []
        if not found:
            pytest.skip(f"set ENKFML_DATA to a folder that holds {name}")
        return found[0]

    return find
