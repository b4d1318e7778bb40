import inspect
import subprocess
import sys
from importlib.metadata import version

import pytest

import enkfml as ek
import enkfml.mpi
import enkfml.plot

#: Members that one module of the package offers to another. The reference leaves them out.
INTERNAL = {"build", "clock", "clock_for", "estimated", "joined", "latent", "layered"}
INTERNAL |= {"locate", "numbered", "on", "origin", "pieces", "rebuilt", "since", "statement"}
INTERNAL |= {"backend", "calibration", "from_plain", "periods", "to_plain", "update"}
INTERNAL |= {"best_equation", "variables_at"}


def surface():
    """Every public name, with its signature or its public members."""

    def signature(item):
        try:
            parameters = inspect.signature(item).parameters.values()
        except (TypeError, ValueError):
            return ""
        shown = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
        return str(inspect.Signature(shown))

    for module in (ek, ek.analysis, ek.mpi, ek.offline, ek.plot):
        for name in sorted(module.__all__):
            item = getattr(module, name)
            made_by_users = not hasattr(item, "__dataclass_fields__") or name in (
                "FiniteSize",
                "Hybrid",
                "CorrelatedNoise",
            )
            yield f"{module.__name__}.{name}{signature(item) if made_by_users else ''}"
            if inspect.isclass(item) and not issubclass(item, BaseException | tuple):
                inherited = {
                    m for base in item.__mro__[1:] if base.__name__ in ek.__all__ for m in dir(base)
                }
                members = {*dir(item), *getattr(item, "__dataclass_fields__", ())} - inherited
                for member in sorted(m for m in members - INTERNAL if not m.startswith("_")):
                    yield f"    {member}{signature(getattr(item, member, None))}"
    yield "filter keywords: " + ", ".join(ek.filters.settings.Options.__annotations__)


def test_the_public_interface_is_pinned(root):
    """Whatever is listed is supported for good: add to the file with care, and never remove."""
    assert list(surface()) == (root / "tests/fixtures/public.txt").read_text().splitlines()


def test_versions_agree():
    assert ek.__version__ == version("enkfml")


def test_importing_changes_nothing_and_loads_nothing_heavy(tmp_path):
    script = """
import os, sys, threading, warnings
import numpy, scipy.linalg, threadpoolctl

def world():
    seeded = numpy.random.get_state()[1].tolist()
    threads = sorted(map(str, threadpoolctl.threadpool_info())), threading.active_count()
    return dict(os.environ), threads, seeded, numpy.geterr()

before = world()
import enkfml
assert world() == before
assert not {"pandas", "xarray", "matplotlib", "tqdm", "scipy.spatial", "mpi4py"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_the_source_tree_explains_itself(root):
    script = (
        "import sys; sys.meta_path[:] = sys.meta_path[-3:]; sys.path.insert(0, '.'); import enkfml"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert "pip install ." in done.stderr


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"enkfml\[io\]"):
        ek.sweep(min)


def test_the_limit_on_blas_threads_is_lifted_by_the_last_to_leave():
    from threadpoolctl import threadpool_info, threadpool_limits

    from enkfml._blas import one_thread

    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        usual, first, second = threads(), one_thread(), one_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == usual
