"""`enkfml assimilate` and `offline.assimilate`, on a small ocean with a coast."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

import enkfml as ek
from enkfml.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
AXES = {"depth": [5.0, 50, 200], "lat": np.arange(-5.0, 6), "lon": np.arange(0.0, 16, 2)}


def member(seed):
    rng, (depth, lat, lon) = np.random.default_rng(seed), np.meshgrid(*AXES.values(), indexing="ij")
    a, b, c = rng.standard_normal(3)
    temp = np.where(lon < 13, 15 - depth / 50 + a + b * lat / 5 + c * np.sin(lon / 5), np.nan)
    variables = {"temp": (list(AXES), temp), "salt": (list(AXES), np.maximum(temp - 12, 0))}
    variables |= {"ssh": (("lat", "lon"), temp[0] / 10), "steps": ((), seed)}
    return xr.Dataset(variables, AXES, {"title": "an ocean"}), a


@pytest.fixture
def ocean(rng):
    members, forcing = zip(*map(member, range(16)), strict=True)
    truth = member(99)[0]
    points = rng.uniform([5, -5, 0], [200, 5, 12], (60, 3))
    values = RegularGridInterpolator(list(AXES.values()), truth.temp.values)(points)
    table = pd.DataFrame(points, columns=list(AXES)).assign(variable="temp", value=values, std=0.1)
    return list(members), pd.DataFrame({"forcing": forcing}), table, truth


@pytest.mark.parametrize("rows", [100_000, 50])
def test_it_is_the_letkf_of_the_interpolated_members(ocean, rows, monkeypatch):
    monkeypatch.setattr(ek.offline.state, "BAND_ROWS", rows)
    members, parameters, table, truth = ocean
    found = ek.offline.assimilate(members, table, ["temp"], (900, 300), parameters=parameters)
    fields, wet = np.array([one.temp for one in members]), np.isfinite(truth.temp.values)
    points = table[list(AXES)].to_numpy()
    seen = [RegularGridInterpolator(list(AXES.values()), field)(points) for field in fields]
    depth, lat, lon = (axis[wet] for axis in np.meshgrid(*AXES.values(), indexing="ij"))
    where = {"grid": ek.Grid.sphere(lat, lon, level=depth), "locations": points[:, [1, 2, 0]]}
    prior = np.column_stack([fields[:, wet], parameters])
    expected = ek.analysis.letkf(
        prior, seen, table.value, 0.1, half_width=(900, 300), n_global=1, **where
    )
    assert_allclose([one.temp.values[wet] for one in found.members], expected[:, :-1], atol=1e-9)
    assert found.parameters.forcing.mean() == pytest.approx(member(99)[1], abs=0.1)
    assert found.members[3].salt.equals(members[3].salt)
    errors = found.diagnostics()
    assert errors.used.sum() == 60
    assert (errors["error after"] < errors["error before"]).all()


def test_rows_that_cannot_be_used_are_counted(ocean):
    members, _, table, _ = ocean
    table.loc[:3, ["lon", "lat", "value"]] = [[14, 0, 9], [4, 40, 9], [4, 0, -999], [4, 0, np.nan]]
    found = ek.offline.assimilate(members, table, ["temp", "salt", "ssh"], (900, 300))
    assert found.observations.fate[:5].tolist() == [
        "on land",
        "outside",
        "rejected",
        "missing",
        "used",
    ]
    assert min(float(one.salt.min()) for one in found.members) == 0


def test_a_curved_grid_is_interpolated_to_second_order(rng):
    j, i = np.mgrid[:30, :40]
    lat, lon = 0.3 * j + 0.1 * i, 175 + 0.3 * i - 0.1 * j
    places = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), (lon + 180) % 360 - 180)}
    members = [xr.Dataset({"h": (("y", "x"), k + lat + 2 * lon)}) for k in (-1.0, 0, 1)]
    table = pd.DataFrame({"lat": [4.05, 6.1, -3], "lon": [179.97, -178.4, 178], "std": 1e3})
    table = table.assign(variable="h", value=360)
    found = ek.offline.assimilate(members, table, ["h"], 300, grid=xr.Dataset(places)).observations
    assert_allclose(found.forecast, [4.05 + 2 * 179.97, 6.1 + 2 * 181.6, np.nan], atol=0.01)


@pytest.fixture(params=["NETCDF3_CLASSIC", "NETCDF4"])
def command(request, ocean, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"m{k:02}.nc" for k in range(16)]
    for name, one in zip(names, ocean[0], strict=True):
        one.to_netcdf(name, format=request.param, engine="netcdf4")
    ocean[1].to_csv("p.csv", index=False)
    ocean[2].to_csv("obs.csv", index=False)
    flags = "--observations obs.csv --variables temp,salt --half-width 900,300 --out"
    return ["assimilate", *names, *flags.split()]


def test_the_command_changes_only_what_is_named_and_resumes(command, ocean):
    before = Path("m03.nc").read_bytes()
    assert main([*command, "one", "--parameters", "p.csv"]) == 0
    same = ek.offline.assimilate(
        ocean[0], ocean[2], ["temp", "salt"], (900, 300), parameters=ocean[1]
    )
    written = xr.load_dataset("one/m03.nc")
    xr.testing.assert_allclose(written, same.members[3])
    assert written.ssh.equals(ocean[0][3].ssh)
    assert Path("m03.nc").read_bytes() == before
    assert main([*command, "two", "--resume", "one"]) == 0
    assert json.loads(Path("two/cycle.json").read_text())["cycles"] == 2
    assert list(pd.read_csv("two/parameters.csv")) == ["forcing"]


@pytest.mark.parametrize("fault", ["shape", "variable", "truncated", "nowhere", "in place"])
def test_a_fault_is_named_and_nothing_is_written(command, ocean, fault, capsys):
    one, out, words = ocean[0][5], "out", "m05.nc"
    if fault in ("shape", "variable"):
        (one.isel(lat=slice(1, None)) if fault == "shape" else one.drop_vars("salt")).to_netcdf(
            "m05.nc"
        )
    elif fault == "truncated":
        Path("m05.nc").write_bytes(Path("m05.nc").read_bytes()[:-200])
    elif fault == "nowhere":
        ocean[2].assign(lat=60).to_csv(words := "obs.csv", index=False)
    else:
        out, words = ".", "would overwrite"
    files = sorted(os.listdir())
    assert main([*command, out]) == 2
    assert words in capsys.readouterr().err
    assert sorted(os.listdir()) == files


def test_plain_hdf5_takes_its_dimensions_from_the_grid(ocean, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = [f"m{k}.h5" for k in range(16)]
    for name, one in zip(names, ocean[0], strict=True):
        with h5py.File(name, "w") as file:
            file["core/temp"] = np.stack([one.temp - 1, one.temp], axis=-1)  # two levels of time
    ocean[2].to_csv("obs.csv", index=False)
    flags = "--observations obs.csv --variables temp --half-width 900,300 --group core --grid g.nc"
    command = ["assimilate", *names, *flags.split(), "--out", "out"]
    xr.Dataset(coords=AXES | {"lon": 1e5 * AXES["lon"]}).to_netcdf("g.nc")
    assert main(command) == 2
    assert "not in degrees" in capsys.readouterr().err
    xr.Dataset(coords=AXES).to_netcdf("g.nc")
    assert main(command) == 0
    same = ek.offline.assimilate(ocean[0], ocean[2], ["temp"], (900, 300)).members[3].temp
    with h5py.File("out/m3.h5") as file:
        assert_allclose(file["core/temp"], np.stack([same - 1, same], axis=-1))


@pytest.mark.long
def test_two_ranks_write_the_same_files(command):
    pytest.importorskip("mpi4py", reason="needs mpi4py and mpich")
    launcher = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"
    )
    assert main([*command, "one", "--parameters", "p.csv"]) == 0
    both = [launcher, "-n", "2", sys.executable, "-m", "enkfml", *command, "two"]
    subprocess.run([*both, "--parameters", "p.csv"], check=True, timeout=120)
    for name in ("m00.nc", "m15.nc"):
        xr.testing.assert_allclose(*(xr.load_dataset(f"{out}/{name}") for out in ("one", "two")))
    assert_array_equal(*(pd.read_csv(f"{out}/parameters.csv").round(8) for out in ("one", "two")))


def test_format_1_of_a_folder_is_resumed(command, root):
    """Its inflation of 1.2 carries on, and so do its parameters, which are about 100."""
    shutil.copytree(root / "tests/fixtures/assimilate-1", "old")
    assert main([*command, "resumed", "--resume", "old"]) == 0
    assert main([*command, "given", "--inflation", "1.2"]) == 0
    xr.testing.assert_allclose(
        *(xr.load_dataset(f"{out}/m00.nc") for out in ("resumed", "given")), atol=0.05
    )
    assert pd.read_csv("resumed/parameters.csv").forcing.mean() == pytest.approx(100, abs=5)


@pytest.mark.parametrize("stated", [{"valid_range": [-50, 20]}, {"valid_max": 20}])
def test_a_variable_stays_within_its_valid_range(ocean, stated):
    members, _, table, _ = ocean
    for one in members:
        one.temp.attrs = stated
    found = ek.offline.assimilate(members, table.assign(value=22, std=1), ["temp"], (900, 300))
    assert max(float(one.temp.max()) for one in found.members) == 20
