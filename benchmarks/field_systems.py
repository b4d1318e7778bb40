"""Simulated fields for benchmarks/fields.py and the tests. Nothing here uses enkfml."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter


def spectral_solution(start, linear, nonlinear, interval, snapshots, substeps):
    """Fourth-order Runge-Kutta with an integrating factor, on `(fields, *shape)` values."""
    axes, h = tuple(range(1, start.ndim)), interval / substeps
    half, v, kept = np.exp(linear * h / 2), np.fft.fftn(start, axes=axes), [start]

    def rate(v):
        return h * nonlinear(np.fft.ifftn(v, axes=axes).real)

    for _ in range(snapshots - 1):
        for _ in range(substeps):
            a = rate(v)
            b = rate(half * (v + a / 2))
            c = rate(half * v + b / 2)
            d = rate(half**2 * v + half * c)
            v = half**2 * v + (half**2 * a + 2 * half * (b + c) + d) / 6
        kept.append(np.fft.ifftn(v, axes=axes).real)
        v = np.fft.fftn(kept[-1], axes=axes)  # or an imaginary part would grow from rounding
    return np.array(kept)


def on_a_line(name, points=None, snapshots=None):
    """A Dataset with the field u, and the true coefficients."""
    length, size, span, count, substeps, truth = {
        "burgers": (16, 256, 10, 101, 10, {"u*u_x": -1, "u_xx": 0.1}),
        "kdv": (60, 512, 20, 200, 80, {"u*u_x": -6, "u_xxx": -1}),
        "ks": (32 * np.pi, 256, 100, 200, 20, {"u*u_x": -1, "u_xx": -1, "u_xxxx": -1}),
    }[name]
    size, interval = points or size, span / (count - 1)
    x = length * np.arange(size) / size
    ik = 2j * np.pi * np.fft.fftfreq(size, length / size)
    start = {
        "burgers": np.exp(-((x - 6) ** 2)),
        "kdv": sum(c / 2 / np.cosh(c**0.5 / 2 * (x - at)) ** 2 for c, at in ((1, 15), (0.5, 28))),
        "ks": np.cos(x / 16) * (1 + np.sin(x / 16)) + 0.3 * np.sin(5 * x / 16 + 1),
    }[name]
    linear = sum(c * ik ** term.count("x") for term, c in truth.items() if "*" not in term)
    u = spectral_solution(
        start[None],
        linear,
        lambda u: truth["u*u_x"] / 2 * ik * np.fft.fft(u**2),
        interval,
        snapshots or count,
        substeps,
    )[:, 0]
    data = xr.Dataset({"u": (("time", "x"), u)}, {"time": interval * np.arange(len(u)), "x": x})
    return data, {f"u: {term}": c for term, c in truth.items()}


def spiral(size=64, snapshots=100):
    """The lambda-omega reaction-diffusion system, from a spiral."""
    x = 20 * np.arange(size) / size - 10
    k = 2 * np.pi * np.fft.fftfreq(size, 20 / size)
    radius, angle = np.hypot(x[:, None], x), np.arctan2(x, x[:, None])
    start = np.tanh(radius) * np.array([np.cos(angle - radius), np.sin(angle - radius)])
    start = gaussian_filter(start, (0, 1, 1), mode="wrap")

    def reactions(w):
        square = (w**2).sum(axis=0)
        return np.fft.fft2((1 - square) * w + square * np.array([w[1], -w[0]]))

    w = spectral_solution(start, -0.1 * (k[:, None] ** 2 + k**2), reactions, 0.1, snapshots, 2)
    fields = {name: (("time", "x", "y"), w[:, n]) for n, name in enumerate("uv")}
    truth = {f"{f}: {f}_{axes}": 0.1 for f in "uv" for axes in ("xx", "yy")}
    truth |= {"u: u": 1, "u: u^3": -1, "u: u*v^2": -1, "u: u^2*v": 1, "u: v^3": 1}
    truth |= {"v: v": 1, "v: v^3": -1, "v: u^2*v": -1, "v: u*v^2": -1, "v: u^3": -1}
    return xr.Dataset(fields, {"time": 0.1 * np.arange(snapshots), "x": x, "y": x}), truth


def spoiled(data, noise, missing, seed):
    """With white noise, as a share of each field's standard deviation, and values left out."""
    rng = np.random.default_rng(seed)

    def spoil(field):
        noisy = field + noise * float(field.std()) * rng.standard_normal(field.shape)
        return noisy.where(rng.random(field.shape) >= missing)

    return data.map(spoil) if isinstance(data, xr.Dataset) else spoil(data)


def lorenz96(seed, size=40, count=700, interval=0.1):
    def rate(x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    x, h, kept = 8 + np.random.default_rng(seed).standard_normal(size), interval / 4, []
    for _ in range(4 * (count + 100)):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * (b + c) + rate(x + h * c))
        kept.append(x)
    coordinates = {"time": interval * np.arange(count), "x": np.arange(size)}
    return xr.DataArray(kept[400::4], coordinates, ("time", "x"), "u")


def _red(rng, memory, count, *shape):
    """Series of unit variance, each of which keeps the share `memory` of its last value."""
    series = rng.standard_normal((count, *shape))
    for k in range(1, count):
        series[k] = memory * series[k - 1] + np.sqrt(1 - np.abs(memory) ** 2) * series[k]
    return series


def _smooth(values, widths, mode="reflect"):
    smooth = gaussian_filter(values, (0, *widths), mode=mode)
    return smooth / smooth.std()


def ocean(seed, months=480, shape=(20, 40)):
    """Monthly, with land: seasons, an oscillating pair of patterns, a trend, eddies and noise."""
    rng = np.random.default_rng(seed)
    patterns = _smooth(rng.standard_normal((6, *shape)), (5, 8))
    swing = np.zeros(months, complex)
    for k in range(1, months):
        swing[k] = 0.95 * np.exp(2j * np.pi / 45) * swing[k - 1] + 0.2 * (
            rng.normal(size=2) @ [1, 1j]
        )
    year = 2 * np.pi * np.arange(months) / 12
    amplitudes = [swing.real, swing.imag, 2 * np.cos(year), np.sin(year), np.arange(months) / 900]
    values = 295 + np.tensordot(np.transpose(amplitudes), patterns[:5], 1)
    values += 0.4 * np.exp(0.3 * patterns[5]) * _smooth(_red(rng, 0.6, months, *shape), (1.5, 2.5))
    values += 0.05 * rng.standard_normal(values.shape)
    height = _smooth(rng.standard_normal((1, *shape)), (3, 3))
    land = height > np.quantile(height, 0.8)
    coordinates = {
        "time": (np.datetime64("1970-01") + np.arange(months)).astype("datetime64[ns]"),
        "lat": np.linspace(-19, 19, shape[0]),
        "lon": np.linspace(150, 228, shape[1]),
    }
    dims = ("time", "lat", "lon")
    return xr.DataArray(np.where(land, np.nan, values), coordinates, dims, "sst", {"units": "K"})


def circle(seed, days=365, size=144):
    """Daily, around one latitude: waves that travel at their own speeds, and fade."""
    rng, number = np.random.default_rng(seed), np.arange(size // 2 + 1)
    turn = np.exp(-0.08 - 0.02 * number - 1j * (0.14 * number - 2 * number / (4 + number**2)))
    waves = np.zeros((days + 50, len(number)), complex)
    for k in range(1, len(waves)):
        waves[k] = turn * waves[k - 1] + rng.normal(size=(len(number), 2)) @ [1, 1j]
    values = np.fft.irfft(waves[50:] / (1 + (number / 5) ** 2), size)
    longitude = 360 * np.arange(size) / size - 180
    values *= (1 + 0.3 * np.cos(np.radians(2 * longitude))) * 80 / values.std()
    values += 5500 + 100 * np.sin(np.radians(longitude))
    time = (np.datetime64("2001-01-01") + np.arange(days)).astype("datetime64[ns]")
    return xr.DataArray(values, {"time": time, "lon": longitude}, ("time", "lon"), "height")


def stations(seed, days=2200, count=12):
    """Daily winds at scattered places: skewed, seasonal, and carried from west to east."""
    rng = np.random.default_rng(seed)
    north, east = rng.uniform(51.5, 55.5, count), rng.uniform(-10, -6, count)
    weather = _smooth(_red(rng, 0.3, days + 1, 24, 24), (7, 7))
    weather = weather[1:] + 0.6 * np.roll(weather[:-1], 5, axis=2)
    values = weather[:, (4 * (north - 51)).astype(int), (4 * (east + 11)).astype(int)]
    values += 0.3 * _red(rng, 0.4, days, count) + 0.25 * _red(rng, 0.97, days, count)
    values += 0.4 * np.cos(2 * np.pi * np.arange(days) / 365.25)[:, None]
    values = (rng.uniform(2.5, 4, count) + rng.uniform(0.45, 0.7, count) * values) ** 2
    coordinates = {
        "time": (np.datetime64("1961-01-01") + np.arange(days)).astype("datetime64[ns]"),
        "station": [f"S{k}" for k in range(count)],
        "lat": ("station", north),
        "lon": ("station", east),
    }
    return xr.DataArray(values, coordinates, ("time", "station"), "wind", {"units": "knots"})


def diffusing(seed, size=120, count=500, length=3.0):
    """A ring that diffuses and fades, kicked once a step by noise with a Matern correlation.

    Returns the coefficients of 1, x[i-1], x[i] and x[i+1], the truth, and half of it with noise.
    """
    rng, apart = np.random.default_rng(seed), np.minimum(np.arange(size), size - np.arange(size))
    spectrum = np.fft.rfft((1 + apart / length) * np.exp(-apart / length)).real
    kept = np.exp(-1.05 + np.cos(2 * np.pi * np.fft.rfftfreq(size)))
    waves = 0.5 * np.sqrt(spectrum) * np.fft.rfft(rng.standard_normal((count, size)))
    for k in range(1, count):
        waves[k] += kept * waves[k - 1]
    truth = np.fft.irfft(waves, size)
    noisy = truth + 0.3 * rng.standard_normal(truth.shape)
    return [0, 0.5, -1.05, 0.5], truth, np.where(rng.random(truth.shape) < 0.5, noisy, np.nan)
