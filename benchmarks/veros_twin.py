"""A twin experiment with Veros, for docs/tutorial-ocean.md. It takes five minutes on two cores.

    PYTHONPATH=examples python benchmarks/veros_twin.py FOLDER [--seed 0]

The truth and the members start from different smooth errors in temperature, and the members'
relaxation time is about twice the truth's. A free ensemble runs beside them.
"""

from __future__ import annotations

import argparse
import shutil
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import veros_ensemble as veros
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from timing import row, table

MEMBERS, CYCLES, RELAXATION, PRIOR = 20, 10, 30.0, (60.0, 0.35)
SURFACE_POINTS, PROFILES, ERROR = 200, 5, 0.1
DAYS = veros.STEPS / 2
INSIDE = np.s_[2:-2, 2:-2, :, -1]


def temperature(path: Path) -> Any:
    """Returns the present values without the ghost cells, and NaN on land."""
    with h5py.File(path) as file:
        return np.where(file["core/salt"][INSIDE] > 0, file["core/temp"][INSIDE], np.nan)


def perturbed(source: Path, target: Path, rng: np.random.Generator) -> Path:
    """Adds an error of about 0.5 K, which is smooth over 1,000 km and a few levels."""
    shutil.copyfile(source, target)
    error = gaussian_filter(rng.standard_normal((30, 70, 40)), (4, 4, 4), mode="wrap")[:, :42, :15]
    with h5py.File(target, "r+") as file:
        sea = file["core/salt"][2:-2, 2:-2] > 0
        file["core/temp"][2:-2, 2:-2] += 0.5 * error[..., None] / error.std() * sea
    return target


def observed(truth: Any, grid: Any, rng: np.random.Generator) -> pd.DataFrame:
    columns = rng.permutation(np.argwhere(~np.isnan(truth[..., -1])))
    cells = [(i, j, 14) for i, j in columns[:SURFACE_POINTS]]
    cells += [(i, j, k) for i, j in columns[-PROFILES:] for k in range(15)]
    i, j, k = np.transpose(cells)
    places = {"lon": grid.lon[2 + i], "lat": grid.lat[2 + j], "depth": -grid.level[k]}
    values = truth[i, j, k] + ERROR * rng.standard_normal(len(i))
    return pd.DataFrame({"variable": "temp", **places, "value": values, "std": ERROR})


def draw(errors: dict[str, Any], history: Any, grid: Any, path: Path) -> None:
    figure = Figure((10, 3.6), layout="constrained")
    *maps, curve = figure.subplots(1, 3, width_ratios=(1, 1, 1.4))
    for axes, (name, error) in zip(maps, errors.items(), strict=True):
        places = grid.lon[2:-2], grid.lat[2:-2]
        image = axes.pcolormesh(*places, error[..., 10].T, cmap="RdBu_r", vmin=-1.5, vmax=1.5)
        axes.set(title=f"{name}, at 180 m", xlabel="longitude", ylabel="latitude")
    figure.colorbar(image, ax=maps, label="error of the mean, K")
    days, mean, std = DAYS * np.arange(len(history)), history.mean(1), history.std(1, ddof=1)
    curve.plot(days, mean, label="ensemble, ± 2 s.d.")
    curve.fill_between(days, mean - 2 * std, mean + 2 * std, alpha=0.25)
    curve.axhline(RELAXATION, color="k", linestyle="--", label="truth")
    curve.set(title="Relaxation time", xlabel="day", ylabel="days")
    curve.legend()
    figure.savefig(path, dpi=90)


def main(folder: Path, seed: int) -> None:
    rng, grid = np.random.default_rng(seed), veros.grid()
    start = veros.advance(None, folder / "start.h5", RELAXATION, veros.FIRST_STEPS)
    grid.to_netcdf(folder / "grid.nc")
    names = ["truth", *(f"member{k:02}" for k in range(MEMBERS))]
    truth, *members = (perturbed(start, folder / f"{name}.h5", rng) for name in names)
    history = [PRIOR[0] * np.exp(PRIOR[1] * rng.standard_normal(MEMBERS))]
    pd.DataFrame({"relaxation": history[0]}).to_csv(folder / "prior.csv", index=False)
    free, flags = members, {"parameters": folder / "prior.csv"}
    table("Day", "RMSE, free", "RMSE, analysis", "Relaxation time")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for cycle in range(1, CYCLES + 1):
            (truth,) = veros.forecast(pool, [truth], [RELAXATION], folder / "truth")
            free = veros.forecast(pool, free, history[0], folder / "free")
            members = veros.forecast(pool, members, history[-1], folder / "forecast")
            seen, out = folder / f"observations{cycle}.csv", folder / f"analysis{cycle}"
            observed(temperature(truth), grid, rng).to_csv(seen, index=False)
            members = veros.analyse(
                members, out, observations=seen, grid=folder / "grid.nc", **flags
            )
            flags = {"resume": out}
            history.append(pd.read_csv(out / "parameters.csv")["relaxation"].to_numpy())
            errors = {
                name: np.mean(list(map(temperature, files)), axis=0) - temperature(truth)
                for name, files in {"Free ensemble": free, "Analysis": members}.items()
            }
            sizes = (f"{np.sqrt(np.nanmean(error**2)):.3f}" for error in errors.values())
            row(DAYS * cycle, *sizes, f"{history[-1].mean():.1f} ± {history[-1].std(ddof=1):.1f}")
    print(f"The prior: {history[0].mean():.1f} ± {history[0].std(ddof=1):.1f}")
    draw(errors, np.array(history), grid, folder / "veros.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new one, for about 3 GB of restart files")
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
