"""Slow, dense NumPy versions of the formulas. Ensembles are (members, variables)."""

import numpy as np


def kalman(mean, covariance, operator, values, errors):
    """The analysis mean and covariance, and the log-likelihood."""
    innovation = values - operator @ mean
    total = operator @ covariance @ operator.T + errors
    gain = np.linalg.solve(total, operator @ covariance).T
    misfit = innovation @ np.linalg.solve(total, innovation)
    likelihood = -(misfit + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    return mean + gain @ innovation, covariance - gain @ operator @ covariance, likelihood


def rauch_tung_striebel(step, noise, means, covariances):
    means, covariances = list(means), list(covariances)
    for k in reversed(range(len(means) - 1)):
        forecast = step @ covariances[k] @ step.T + noise
        gain = np.linalg.solve(forecast, step @ covariances[k]).T
        means[k] = means[k] + gain @ (means[k + 1] - step @ means[k])
        covariances[k] = covariances[k] + gain @ (covariances[k + 1] - forecast) @ gain.T
    return np.array(means), np.array(covariances)


def split(ensemble):
    """The mean, and the anomalies over sqrt(members - 1) with members in columns."""
    mean = ensemble.mean(axis=0)
    return mean, (ensemble - mean).T / np.sqrt(len(ensemble) - 1)


def join(mean, anomalies):
    return mean + np.sqrt(anomalies.shape[1] - 1) * anomalies.T


def function_of(matrix, function):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def whitened(predicted, values, std):
    mean, anomalies = split(predicted)
    std = np.broadcast_to(std, mean.shape)
    return anomalies / std[:, None], (values - mean) / std


def etkf(ensemble, predicted, values, std):
    """Through the singular values, which stay accurate for any observation error."""
    (mean, x), (y, d) = split(ensemble), whitened(predicted, values, std)
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    shift = vt.T @ (s / (1 + s * s) * (u.T @ d))
    return join(mean + x @ shift, x + (x @ vt.T * ((1 + s * s) ** -0.5 - 1)) @ vt)


def serial(ensemble, predicted, values, std):
    """Whitaker and Hamill (2002), on the state and the predictions together."""
    mean, x = split(np.hstack([ensemble, predicted]))
    for j, (value, error) in enumerate(zip(values, std, strict=True), ensemble.shape[1]):
        total = x[j] @ x[j] + error**2
        gain = x @ x[j] / total
        mean = mean + gain * (value - mean[j])
        x = x - np.outer(gain / (1 + error / np.sqrt(total)), x[j])
    return join(mean, x)[:, : ensemble.shape[1]]


def gaspari_cohn(r):
    """Equation 4.10 of Gaspari and Cohn (1999)."""
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = (
        r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * np.maximum(r, 1))
    )
    return np.where(r < 1, near, np.where(r < 2, far, 0))


def weights(a, b, half_width, period=np.inf):
    gaps = np.abs(np.reshape(a, (len(a), 1, -1)) - np.reshape(b, (1, len(b), -1))) % period
    return gaspari_cohn(np.linalg.norm(np.minimum(gaps, period - gaps) / half_width, axis=2))


def lensrf(ensemble, operator, values, errors, rho, taper):
    """The paper's left transform of the augmented ensemble, with a general matrix root."""
    from scipy.linalg import sqrtm

    (mean, x), n = split(ensemble), len(rho)
    localisation = np.full((len(x), len(x)), float(taper))
    localisation[:n, :n] = rho
    b = localisation * (x @ x.T)
    h = np.hstack([operator, np.zeros((len(operator), len(x) - n))])
    mean = mean + b @ h.T @ np.linalg.solve(errors + h @ b @ h.T, values - h @ mean)
    root = sqrtm(np.eye(len(x)) + b @ h.T @ np.linalg.solve(errors, h)).real
    return join(mean, np.linalg.solve(root, x))


def local_gain(method, x, y, rho_xy, rho_yy):
    """For whitened y: the gain, the analysed x, C^-1, and (C + C^1/2)^-1 y."""
    if method == "lensrf":
        c, cross = np.eye(len(y)) + rho_yy * (y @ y.T), rho_xy * (x @ y.T)
        residual = function_of(c, lambda v: 1 / (v + np.sqrt(v))) @ y
        return cross @ np.linalg.inv(c), x - cross @ residual, np.linalg.inv(c), residual

    def at(row, rho):
        a = np.eye(y.shape[1]) + y.T @ (rho[:, None] * y)
        functions = (lambda v: v**-0.5, lambda v: 1 / (v + np.sqrt(v)))
        return rho * (y @ np.linalg.solve(a, row)), *(function_of(a, f) @ row for f in functions)

    gain, analysed, _ = map(np.array, zip(*map(at, x, rho_xy), strict=True))
    seen_gain, _, residual = map(np.array, zip(*map(at, y, rho_yy), strict=True))
    return gain, analysed, np.eye(len(y)) - seen_gain, residual


def local(method, ensemble, predicted, values, std, rho_xy, rho_yy, taper):
    """Either local analysis in observation space: tapered, or in two stages if taper is None."""
    (mean, z), (y, d), n = split(ensemble), whitened(predicted, values, std), len(rho_xy)
    x, p = z[:n], z[n:]
    if taper is not None or not len(p):
        gain, analysed, inverse, residual = local_gain(method, x, y, rho_xy, rho_yy)
        cross = (taper or 0) * p @ y.T
        mean = mean + np.append(gain @ d, cross @ inverse @ d)
        return join(mean, np.vstack([analysed, p - cross @ residual]))
    q = np.linalg.qr(p.T)[0]
    s, hs = x @ q, y @ q
    gain, rest, inverse, _ = local_gain(method, x - s @ q.T, y - hs @ q.T, rho_xy, rho_yy)
    s = s - gain @ hs
    a = np.eye(len(p)) + (hs.T @ inverse @ hs + hs.T @ inverse.T @ hs) / 2
    shift, root = np.linalg.solve(a, hs.T @ inverse @ d), function_of(a, lambda v: v**-0.5)
    mean = mean + np.append(gain @ d + s @ shift, p @ q @ shift)
    return join(mean, np.vstack([s @ root @ q.T + rest, p @ q @ root @ q.T]))


def runge_kutta(tendency, x, t0, t1, steps):
    h = (t1 - t0) / steps
    for t in t0 + h * np.arange(steps):
        a = tendency(t, x)
        b = tendency(t + h / 2, x + h / 2 * a)
        c = tendency(t + h / 2, x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + tendency(t + h, x + h * c))
    return x


def shifted(x, offset):
    return np.roll(x, -offset, axis=-1)


def lorenz96(x, forcing, sign=1):
    return shifted(x, -sign) * (shifted(x, sign) - shifted(x, -2 * sign)) - x + forcing


def monomial(x, p, stencil):
    offsets = range(-stencil, stencil + 1)
    terms = [np.ones_like(x), *(shifted(x, a) for a in offsets)]
    terms += [
        shifted(x, a) * shifted(x, b) for a in offsets for b in offsets if 0 <= b - a <= stencil
    ]
    return np.einsum("kmn,mk->mn", np.array(terms), p)
