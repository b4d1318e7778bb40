"""The simple methods for fields. Each is scored with the settings that turn out best."""

import numpy as np
from scipy.spatial.distance import cdist


def rmse(estimate, truth):
    return float(np.sqrt(np.nanmean((estimate - truth) ** 2)))


def climatology(values, known, years):
    """Each cell's mean over the first `known` times, with two annual harmonics if given years."""
    waves = [np.ones(len(values))]
    if years is not None:
        waves += [wave(2 * np.pi * k * years) for k in (1, 2) for wave in (np.cos, np.sin)]
    design, first = np.column_stack(waves), values[:known]
    first = np.where(np.isnan(first), np.nanmean(first, axis=0), first)
    return design @ np.linalg.lstsq(design[:known], first, rcond=None)[0]


def forecasts(anomalies, truth, known, lead):
    """The error of each method, from every time since the last known one."""
    latest = np.nan_to_num(anomalies)
    for k in range(1, len(latest)):
        latest[k] = np.where(np.isnan(anomalies[k]), latest[k - 1], anomalies[k])
    start, later, first = latest[known - 1 : -lead], truth[known - 1 + lead :], latest[:known]
    by_cell = (first[lead:] * first[:-lead]).sum(axis=0) / (first[:-lead] ** 2).sum(axis=0)
    shares = [*np.linspace(0, 1, 41), by_cell]
    patterns, by_modes = np.linalg.svd(first, full_matrices=False)[2], []
    for count in (3, 6, 12, 24):
        amplitudes = first @ patterns[:count].T
        step = np.linalg.lstsq(amplitudes[:-1], amplitudes[1:], rcond=None)[0]
        moved = start @ patterns[:count].T @ np.linalg.matrix_power(step, lead)
        by_modes.append(rmse(moved @ patterns[:count], later))
    return {
        "persistence": rmse(start, later),
        "climatology": rmse(0, later),
        "damped persistence": min(rmse(share * start, later) for share in shares),
        "modes": min(by_modes),
    }


def gaps(anomalies, truth, known, shown, points):
    """The error at the cells that are not shown in each later map."""
    first = np.nan_to_num(anomalies[:known])
    std, scores = first.std(axis=0), {}
    spacing = np.median(np.sort(cdist(points[::7], points), axis=1)[:, 1])
    for now, true, seen in zip(anomalies[known:], truth[known:], shown, strict=True):
        seen = seen & ~np.isnan(now)
        hidden, distance = ~seen, cdist(points, points[seen]) / spacing
        guesses = {}
        for power in (2, 4):
            weights = (distance[hidden] + 1e-9) ** -power
            guesses["inverse distance", power] = weights @ now[seen] / (weights.sum(axis=1) + 1e-99)
        covariances = {("sample covariance", 0): first.T @ first[:, seen] / known}
        for length in (2, 4, 8, 16):
            matern = (1 + distance / length) * np.exp(-distance / length)
            covariances["Matern covariance", length] = matern * std[:, None] * std[seen]
        for key, covariance in covariances.items():
            for error in (1e-4, 1e-2, 0.2):
                matrix = covariance[seen] + error * np.diag(std[seen] ** 2)
                guesses[(*key, error)] = (covariance @ np.linalg.solve(matrix, now[seen]))[hidden]
        for key, guess in guesses.items():
            scores.setdefault(key, []).append(guess - true[hidden])
    best = {}
    for (name, *_), errors in scores.items():
        best[name] = min(best.get(name, np.inf), rmse(np.concatenate(errors), 0))
    return best
