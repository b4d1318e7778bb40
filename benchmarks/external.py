"""Prints the figures for a model that runs elsewhere, in docs/validation.md and performance.md.

    python benchmarks/external.py corrections
    python benchmarks/external.py size FOLDER [--rows 500]

The second writes 30 restart files of 20 levels, 1,000 longitudes and so many latitudes.
"""

from __future__ import annotations

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from subprocess import check_output
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft
from timing import row, table, timed

import enkfml as ek


def runge_kutta(rate: Callable[[Any], Any], x: Any, h: float, steps: int = 1) -> Any:
    for _ in range(steps):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * (b + c) + rate(x + h * c))
    return x


def lorenz96(x: Any, forcing: float = 8.0, damping: float = 1.0) -> Any:
    def rate(x: Any) -> Any:
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - damping * x + forcing

    return runge_kutta(rate, x, 0.05)


def two_layers(psi: Any, drag: float = 1.5, n: int = 24) -> Any:
    """Advances the streamfunctions of Phillips's quasi-geostrophic model by 0.1."""
    ky, kx = fft.fftfreq(n, 1 / n)[:, None], fft.rfftfreq(n, 1 / n)
    square, coupling, beta = kx**2 + ky**2, 8.0, 4.0
    sign, resolved = np.array([1, -1])[:, None, None], (square > 0) & (square <= (n / 3) ** 2)

    def rate(p: Any) -> Any:
        q = -square * p + coupling * (p[:, ::-1] - p)
        u, v, qx, qy = fft.irfft2([-1j * ky * p, 1j * kx * p, 1j * kx * q, 1j * ky * q])
        dq = -fft.rfft2(u * qx + v * qy) - 1j * kx * (sign * q + (beta + 2 * coupling * sign) * p)
        dq += drag * (sign < 0) * square * p - 5 * (square / (n / 3) ** 2) ** 4 * q
        mean = dq.mean(axis=1, keepdims=True)
        return resolved * ((mean - dq) / (square + 2 * coupling) - mean / np.maximum(square, 1))

    spectrum = resolved * fft.rfft2(psi.reshape(-1, 2, n, n))
    return fft.irfft2(runge_kutta(rate, spectrum, 0.02, 5)).reshape(psi.shape)


def errors(kf: Any, twin: Any, host: Callable[[Any], Any]) -> Any:
    """Returns the analysis errors over the second half."""
    means = []
    kf.assimilate(*twin.observations[0])
    for batch in twin.observations[1:]:
        kf.assimilate(*batch, forecast=host(kf.state))
        means.append(kf.state.mean(axis=0))
    return (means - twin.truth[1:])[len(means) // 2 :]


def corrections(seeds: range) -> None:
    table("Twin", "Seed", "The right host", "The wrong host", "With a learned correction")
    for seed in seeds:
        twin, plain = ek.simulate(ek.Lorenz96(40), 2000, seed=seed), ek.External(40)
        runs = (plain, 8, 1), (plain, 6, 0.4), (plain + ek.Monomial(40, 1), 6, 0.4)
        found = (
            errors(ek.ETKF(model, seed=seed), twin, lambda x, p=p: lorenz96(x, *p))
            for model, *p in runs
        )
        row("Lorenz-96", seed, *(f"{np.sqrt(np.mean(e**2, axis=1)).mean():.3f}" for e in found))
    for seed in seeds:
        rng, states = np.random.default_rng(seed), []
        for _ in range(700):
            states.append(two_layers(states[-1] if states else rng.standard_normal(1152) / 4))
        truth, top = np.array(states[500:]), np.arange(576).reshape(24, 24)[::2, ::2].ravel()
        std = 0.1 * truth[:, top].std()
        seen = truth[:, top] + std * rng.standard_normal((len(truth), len(top)))
        twin = ek.Twin(truth, ek.Observations(0.1 * np.arange(len(truth)), seen, std, top))
        linear = ek.Stencil((24, 24), ["top", "bottom"], stencil=[(0, 0)], degree=1)
        plain = ek.External(1152, grid=linear.grid)
        options = {"state": np.array(states[100:500:10]), "half_width": 6, "seed": seed}
        found = (
            errors(ek.LETKF(model, **options), twin, lambda x, r=drag: two_layers(x, r))
            for model, drag in ((plain, 1.5), (plain, 0), (plain + linear, 0))
        )
        sizes = (f"{np.sqrt(np.mean(e[:, 576:] ** 2)) / truth[:, 576:].std():.3f}" for e in found)
        row("Two layers: the lower's error, over its spread", seed, *sizes)


def write_ocean(folder: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    axes = {"depth": 50.0 * np.arange(20), "lat": np.arange(rows) / 10, "lon": np.arange(1000) / 10}
    folder.mkdir()
    for k in range(30):
        values = rng.standard_normal([len(axis) for axis in axes.values()])
        xr.Dataset({"temp": (list(axes), values)}, axes).to_netcdf(folder / f"m{k:02}.nc")
    places = {name: rng.choice(axis, 200 * rows) for name, axis in axes.items()}
    seen = {"variable": "temp", **places, "value": rng.standard_normal(200 * rows), "std": 1.0}
    pd.DataFrame(seen).to_csv(folder / "observations.csv", index=False)


def run_command(folder: Path, out: str) -> None:
    """Prints the seconds that it spends outside of the files, and its peak memory."""
    from enkfml.cli import assimilate
    from enkfml.cli.main import main
    from enkfml.offline.state import State

    seconds = {}
    for owner, name in (assimilate, "Cycle"), (State, "read_into"):
        original = getattr(owner, name)

        def measured(*given: Any, call: Any = original, name: str = name) -> Any:
            start, result = time.perf_counter(), call(*given)
            seconds[name] = time.perf_counter() - start
            return result

        setattr(owner, name, measured)
    flags = f"--observations {folder}/observations.csv --out {folder / out} --overwrite"
    flags += " --variables temp --half-width 40,60"
    assert not main(["assimilate", *map(str, sorted(folder.glob("m*.nc"))), *flags.split()])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"measured {seconds['Cycle'] - seconds['read_into']} {peak}")


def size(folder: Path, rows: int) -> None:
    if not folder.exists():
        write_ocean(folder, rows)
    members = xr.concat(
        [xr.load_dataarray(path) for path in sorted(folder.glob("m*.nc"))], "member"
    )
    seen = pd.read_csv(folder / "observations.csv")
    at = {name: xr.DataArray(seen[name]) for name in ("lat", "lon", "depth")}
    predicted, ensemble = members.sel(at, method="nearest").values, members.values.reshape(30, -1)
    depth, lat, lon = np.meshgrid(members.depth, members.lat, members.lon, indexing="ij")
    given = ensemble, predicted, seen["value"], 1.0
    places = {"grid": ek.Grid.sphere(lat, lon, level=depth), "locations": seen[list(at)].values}
    bare = timed(lambda: ek.analysis.letkf(*given, half_width=(40, 60), **places))
    table("Ranks", "Time, over that of analysis.letkf", "Peak memory a rank, over the ensemble's")
    for ranks in 1, 2:
        command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, f"out{ranks}", folder]
        lines = [line.split() for line in check_output(command, text=True).splitlines()]
        seconds, peak = np.max([[*map(float, w[1:])] for w in lines if w[:1] == ["measured"]], 0)
        row(ranks, f"{seconds / bare:.2f} ({seconds:.0f} s)", f"{peak / ensemble.nbytes:.2f}")
    one, two = (xr.load_dataarray(folder / f"out{ranks}/m07.nc") for ranks in (1, 2))
    print(f"The files differ by {float(abs(one - two).max()):.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", help="corrections or size")
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 3), metavar=("FIRST", "STOP"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ek.FilterWarning)
    if options.section == "corrections":
        corrections(range(*options.seeds))
    elif options.section == "size":
        size(options.folder, options.rows)
    else:
        run_command(options.folder, options.section)
