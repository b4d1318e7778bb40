"""Builds the embedding examples, and compares each with the Python result."""

import itertools
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek


def output(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def in_python(analyse):
    """The cycle of examples/embedding/cycle.c."""
    draws = itertools.count(1)

    def noise(*shape):
        k = np.fromiter(draws, float, np.prod(shape))
        return np.sqrt(2) * np.sin(k * k).reshape(shape)

    model, truth = ek.Lorenz96(20, 0.0) + ek.Monomial(20, 0).fix([np.nan, 0, 0]), 3 * noise(20)
    ensemble = np.append(truth, 7) + noise(15, 21)
    for _ in range(100):
        truth = model.advance(truth, [8], 0, 0.05)
        ensemble[:, :20] = model.advance(ensemble[:, :20], ensemble[:, 20:], 0, 0.05)
        ensemble = analyse(ensemble, ensemble[:, :20], truth + 0.5 * noise(20), 0.5)
    return ensemble.mean(axis=0)


def letkf(*arguments):
    where = {"grid": ek.Grid.regular(20), "locations": np.arange(20), "half_width": 4}
    return ek.analysis.letkf(*arguments, **where, n_global=1)


@pytest.mark.parametrize(
    ("compiler", "source", "analyse"),
    [("cc", "cycle.c", letkf), ("gfortran", "cycle.f90", ek.analysis.etkf)],
)
def test_program(root, tmp_path, compiler, source, analyse):
    if not (shutil.which(compiler) and shutil.which("pkg-config")):
        pytest.skip(f"needs {compiler} and pkg-config")
    if subprocess.run(["pkg-config", "--exists", "enkfml"]).returncode:
        pytest.skip("needs the stand-alone library on PKG_CONFIG_PATH; see docs/embedding.md")
    flags = shlex.split(output("pkg-config", "--cflags", "--libs", "enkfml"))
    folder = output("pkg-config", "--variable=libdir", "enkfml").strip()
    program = root / "examples/embedding" / source
    output(compiler, program, *flags, "-lm", f"-Wl,-rpath,{folder}", "-o", "cycle", cwd=tmp_path)
    printed = np.array(output(tmp_path / "cycle").split(), float)
    assert_allclose(printed, in_python(analyse), atol=1e-7)
    assert printed[-1] == pytest.approx(8, abs=0.3)


@pytest.mark.skipif(sys.platform != "linux", reason="compiles with cc -shared")
def test_cython_extension(root, tmp_path, monkeypatch, rng):
    pytest.importorskip("Cython")
    packages = os.path.dirname(os.path.dirname(ek.__file__))
    source = root / "examples/embedding/extension.pyx"
    output(sys.executable, "-m", "cython", "-I", packages, source, "-o", tmp_path / "extension.c")
    includes = [f"-I{folder}" for folder in (ek.get_include(), sysconfig.get_path("include"))]
    output("cc", "-shared", "-fPIC", *includes, "extension.c", "-o", "extension.so", cwd=tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    import extension

    ensemble, values, std = rng.standard_normal((9, 5)), rng.standard_normal(5), np.full(5, 0.7)
    expected = ek.analysis.etkf(ensemble, ensemble, values, std)
    extension.analyse(ensemble, ensemble.copy(), values, std)
    assert_array_equal(ensemble, expected)
    with pytest.raises(ValueError, match="standard deviation"):
        extension.analyse(ensemble, ensemble.copy(), values, -std)


def test_inside_dapper(root, tmp_path):
    from importlib.util import find_spec

    if find_spec("dapper") is None:
        pytest.skip("needs DAPPER")
    # In its own process: importing DAPPER limits threads, and makes a folder in the home.
    environment = os.environ | {"HOME": str(tmp_path), "MPLBACKEND": "agg"}
    printed = output(
        sys.executable, root / "examples/dapper_method.py", cwd=tmp_path, env=environment
    )
    assert float(printed.split()[-1]) < 1e-6
