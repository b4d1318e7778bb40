"""The figures of docs/fields.md. Run `python benchmarks/fields.py [SECTION ...]`.

The sections are measured, simulated, nonlinear, pde, pysindy, noise and cost. The first and the
last need $ENKFML_DATA, and pysindy needs that package.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

sys.path.insert(0, str(Path(__file__).parent))

import field_baselines as baselines
import field_systems as systems

import enkfml as ek

HIDDEN = 0.8


def follow(fit, obs, known, leads, shown=None):
    """For each lead, `(mean, 5%, 95%)` of the forecasts from every later time."""
    kf, found = fit.filter(seed=0), {lead: [] for lead in leads}
    for k in range(known - 1, len(obs)):
        if k >= known:
            values = obs.values[k]
            kf.assimilate(
                obs.times[k],
                values if shown is None else np.where(shown[k - known], values, np.nan),
            )
        rows = [k + lead for lead in leads if known <= k + lead < len(obs)]
        for row, members in zip(rows, kf.predict(obs.times[rows]), strict=True):
            found[row - k].append(
                [members.mean(axis=0), *np.quantile(members, [0.05, 0.95], axis=0)]
            )
    return {lead: np.swapaxes(found[lead], 0, 1) for lead in leads}


def places(array):
    """For the baselines: grid indices, or stations' degrees."""
    if "station" in array.dims:
        return np.column_stack([array.lat, array.lon * np.cos(np.radians(array.lat.mean().item()))])
    return np.indices(array.shape[1:]).reshape(array.ndim - 1, -1).T


def contest(name, array, known, leads, seed=0, truth=None):
    """Prints a row for each lead and for the gaps, and returns their ratios to the best baseline.
    Errors are from the truth if there is one, and intervals are always for the measurements."""
    obs = ek.Observations.from_xarray(array)
    fit, cells = ek.discover(obs[:known]), ~np.isnan(obs.values[:known]).all(axis=0)
    shown = np.random.default_rng(seed).random(obs.values[known:].shape) > HIDDEN
    measured = obs.values[:, cells]
    true = measured if truth is None else truth.values.reshape(len(obs), -1)[:, cells]
    years = obs.times / obs.clock.year if obs.clock.dated else None
    long_enough = years is not None and years[known] - years[0] > 2
    usual = baselines.climatology(measured, known, years if long_enough else None)
    anomalies = measured - usual, true - usual
    forecasts = follow(fit, obs, known, leads) | follow(fit, obs, known, [0], shown)
    print(f"{name}: {fit.tried[[t.remark for t in fit.tried].index('chosen')].name}")
    ratios = []
    for lead, found in forecasts.items():
        (mean, low, high), rows = found[:, :, cells], slice(known + max(lead - 1, 0), None)
        if lead:
            scored, simple = True, baselines.forecasts(*anomalies, known, lead)
        else:
            scored = ~shown[:, cells] | np.isnan(measured[rows])
            simple = baselines.gaps(*anomalies, known, shown[:, cells], places(array)[cells])
        error = baselines.rmse(np.where(scored, mean, np.nan), true[rows])
        inside = ((low <= measured[rows]) & (measured[rows] <= high))[
            scored & ~np.isnan(measured[rows])
        ]
        best, label = min(simple, key=simple.get), f"lead {lead}" if lead else "gaps"
        ratios.append(error / simple[best])
        print(
            f"  {label:<8}{error:>9.4g}  {best:>18} {simple[best]:<8.4g}"
            f"ratio {ratios[-1]:.3f}   90% intervals hold {inside.mean():.1%}",
            flush=True,
        )
    return ratios


def data(*path):
    return Path(os.environ["ENKFML_DATA"], *path)


def measured():
    ostia = xr.load_dataset(data("ostia", "ostia_monthly.nc")).surface_temperature
    blizzard = xr.load_dataset(data("blizzard", "Pstorm.cdf")).p / 100
    ratios = contest("ostia, K", ostia, 36, (1, 3)) + contest("blizzard, hPa", blizzard, 40, (1, 4))
    print(f"mean ratio {np.mean(ratios):.3f}, largest {max(ratios):.3f}")


def simulated(seed=0):
    ratios = contest("ocean", systems.ocean(seed), 400, (1, 6), seed)
    ratios += contest("circle", systems.circle(seed), 250, (1, 4), seed)
    ratios += contest("stations", systems.stations(seed), 1500, (1, 3), seed)
    print(f"mean ratio {np.mean(ratios):.3f}, largest {max(ratios):.3f}")


def nonlinear(seed=0):
    truth = systems.lorenz96(seed)
    contest("Lorenz-96", systems.spoiled(truth, 0.15, 0.3, seed), 550, (1, 4), seed, truth)
    truth = systems.on_a_line("ks", 128, 360)[0].u[60:]
    contest(
        "Kuramoto-Sivashinsky", systems.spoiled(truth, 0.1, 0.3, seed), 240, (1, 8), seed, truth
    )


def by_enkfml(data, order):
    obs = ek.Observations.from_xarray(data)
    fit = ek.fit(ek.PDE(obs, order, periodic=True), obs, select=True)
    return {name: c for name, c in zip(fit.parameter_names, fit.parameter_mean, strict=True) if c}


def terms_table(finders, cases, seeds=5):
    """How often the terms are exactly the true ones, and then the largest error in any."""
    for name, (clean, truth), order in cases:
        for noise, missing in [(0.01, 0), (0.1, 0), (0.3, 0), (0.01, 0.5), (0.1, 0.5)]:
            errors = []
            for seed in range(seeds):
                right = [
                    f
                    for f in finders(systems.spoiled(clean, noise, missing, seed), order)
                    if f.keys() == truth.keys()
                ]
                errors += sorted(max(abs(f[t] / truth[t] - 1) for t in truth) for f in right)[:1]
            worst = f", within {max(errors):.2%}" if errors else ""
            print(
                f"{name:<8} noise {noise:>4.0%}, missing {missing:>4.0%}: "
                f"{len(errors)} of {seeds}{worst}",
                flush=True,
            )


def lines():
    return [(name, systems.on_a_line(name), 4) for name in ("burgers", "kdv", "ks")]


def pde():
    terms_table(lambda *case: [by_enkfml(*case)], lines())
    terms_table(lambda *case: [by_enkfml(*case)], [("spiral", systems.spiral(), 2)], seeds=1)


def pysindy():
    """Its weak form up to u^2 times a derivative, with the best of its thresholds, by hindsight. It
    takes no gaps, so they are filled along straight lines."""
    import pysindy as ps

    def finders(data, order):
        u = data.u.interpolate_na("x", fill_value="extrapolate").values.T[:, :, None]
        grid = np.stack(np.meshgrid(data.x, data.time, indexing="ij"), axis=-1)
        np.random.seed(0)  # noqa: NPY002 (it places its windows by the global generator)
        library = ps.WeakPDELibrary(
            function_library=ps.PolynomialLibrary(2, include_bias=False),
            derivative_order=order,
            spatiotemporal_grid=grid,
            K=200,
        )
        design, target = (
            np.asarray(library.fit_transform([u])[0]),
            library.convert_u_dot_integral(u),
        )
        names = [
            "u: " + name.replace("1", "x").replace("uu_", "u*u_").replace("^2u", "^2*u")
            for name in library.get_feature_names(["u"])
        ]
        size = np.linalg.norm(design, axis=0) / np.linalg.norm(target)
        for threshold in np.geomspace(0.003, 0.5, 12):
            for scale in (size, np.ones(len(size))):
                found = (
                    ps.STLSQ(threshold, alpha=1e-10).fit(design / scale, target).coef_[0] / scale
                )
                yield {name: c for name, c in zip(names, found, strict=True) if c}

    terms_table(finders, lines(), seeds=1)


def noise(seed=0):
    """A known model, driven by noise with a length of 3 cells, and half of its cells observed."""
    model, truth, obs = systems.diffusing(seed)
    stencil = ek.Stencil(truth.shape[1], degree=1).fix(model)
    observations = ek.Observations(np.arange(len(obs)), obs, 0.3)
    for kind, members in ((ek.LETKF, 32), (ek.ETKF, 128)):
        for label, model_noise in (("white", "auto"), ("correlated", "correlated")):
            kf = kind(stencil, members=members, model_noise=model_noise, seed=seed)
            result, errors, spreads = kf.run(observations[:150]), [], []
            for k in range(150, len(obs) - 20, 10):
                ahead = kf.forecast([k + 19])[0]
                errors.append(np.mean((ahead.mean(axis=0) - truth[k + 19]) ** 2))
                spreads.append(ahead.var(axis=0, ddof=1).mean())
                kf.run(observations[k : k + 10])
            print(
                f"{kind.__name__:<6}{label:<11} error {result.rmse(truth[:150], 50):.3f}; "
                f"20 steps ahead, spread over error {np.sqrt(sum(spreads) / sum(errors)):.2f}"
            )


def cost():
    with tempfile.TemporaryDirectory() as folder:
        start, file = time.perf_counter(), data("ostia", "ostia_monthly.nc")
        subprocess.run(
            [sys.executable, "-m", "enkfml", "fit", file, "--out", folder],
            check=True,
            capture_output=True,
        )
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
        print(f"enkfml fit on ostia: {time.perf_counter() - start:.0f} s, {peak:.2f} GB")
    for shape in ((38, 76), (120, 240)):
        obs = ek.Observations.from_xarray(systems.ocean(0, 37, shape))
        start = time.process_time()
        kf = ek.discover(obs[:36]).filter(members=104)
        kf.predict(obs.times[36:])
        fitted = time.process_time()
        kf.assimilate(
            obs.times[36], np.where(np.arange(np.prod(shape)) % 5, np.nan, obs.values[36])
        )
        print(
            f"{np.prod(shape):>6,} cells: fit {fitted - start:.1f} s, "
            f"a map with gaps {time.process_time() - fitted:.2f} s"
        )


if __name__ == "__main__":
    sections = (measured, simulated, nonlinear, pde, noise, cost, pysindy)
    for name in sys.argv[1:] or [section.__name__ for section in sections[:-1]]:
        {section.__name__: section for section in sections}[name]()
