"""Accuracy and cost of equations typed as text, and of the integrator: docs/equations.md.

    python benchmarks/equations.py [odebench] [stiff] [exchange] [steps] [speed]

odebench reads $ENKFML_DATA/odebench/systems.json. Only speed needs an idle machine.
"""

import json
import os
import sys
import timeit
import warnings
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import enkfml as ek
from enkfml._native.core import Engine
from enkfml.models.stepper import in_lanes

LORENZ63 = "x' = 10*(y - x); y' = x*(28 - z) - y; z' = x*y - 8/3*z"
EXCHANGE = "a' = rate*(b - a); b' = rate*(a - b) - k*b"


def robertson(t, x):
    a, b, c = x
    return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]


def van_der_pol(t, x):
    return [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]]


def hires(t, x):
    a, b, c, d, e, f, g, h = x
    bound = 280 * f * h - 1.81 * g
    return [
        -1.71 * a + 0.43 * b + 8.32 * c + 0.0007,
        1.71 * a - 8.75 * b,
        -10.03 * c + 0.43 * d + 0.035 * e,
        8.32 * b + 1.71 * c - 1.12 * d,
        -1.745 * e + 0.43 * f + 0.43 * g,
        -280 * f * h + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g,
        bound,
        -bound,
    ]


#: The text, the same in Python, the start and the times.
STIFF = {
    "Robertson": (
        """a' = -0.04*a + 1e4*b*c
           b' = 0.04*a - 1e4*b*c - 3e7*b^2
           c' = 3e7*b^2""",
        robertson,
        [1.0, 0, 0],
        np.append(0, np.logspace(-3, 5, 17)),
    ),
    "Van der Pol": (
        "x'' = 1000*(1 - x^2)*x' - x",
        van_der_pol,
        [2.0, 0],
        np.linspace(0, 3000, 31),
    ),
    "HIRES": (
        """a' = -1.71*a + 0.43*b + 8.32*c + 0.0007
           b' = 1.71*a - 8.75*b
           c' = -10.03*c + 0.43*d + 0.035*e
           d' = 8.32*b + 1.71*c - 1.12*d
           e' = -1.745*e + 0.43*f + 0.43*g
           f' = -280*f*h + 0.69*d + 1.71*e - 0.43*f + 0.69*g
           g' = 280*f*h - 1.81*g
           h' = -280*f*h + 1.81*g""",
        hires,
        [1.0, 0, 0, 0, 0, 0, 0, 0.0057],
        np.linspace(0, 321.8122, 21),
    ),
}


def path(model, start, times, **options):
    states = [np.asarray(start, float)]
    for k in range(1, len(times)):
        states.append(model.advance(states[-1], None, times[k - 1], times[k], **options))
    return np.array(states)


def reference(rhs, start, times, method="LSODA", rtol=1e-12):
    span = times[0], times[-1]
    return solve_ivp(rhs, span, start, method, times, rtol=rtol, atol=rtol * 1e-6).y.T


def error(found, true):
    """The largest, as a share of each variable's range."""
    return (np.abs(found - true) / np.ptp(true, axis=0)).max()


def odebench_error(system, end=10.0):
    import sympy

    constants = {f"c_{k}": value for k, value in enumerate(system["constants"])}
    text = "\n".join(f"x_{k}' = {right}" for k, right in enumerate(system["tendencies"]))
    rights = [sympy.sympify(right).subs(constants) for right in system["tendencies"]]
    rhs = sympy.lambdify(["t", sympy.symbols(f"x_:{len(rights)}")], rights, "math")
    times = np.linspace(0, end, 51)
    true = reference(rhs, system["start"], times, "DOP853", 1e-13)
    return error(path(ek.Equations(text, constants=constants), system["start"], times), true)


def odebench():
    systems = json.loads((Path(os.environ["ENKFML_DATA"]) / "odebench/systems.json").read_text())
    errors = [odebench_error(system) for system in systems]
    print(
        f"{len(errors)} systems to t = 10: median {np.median(errors):.1e}, worst {max(errors):.1e}"
    )


def stiff():
    for name, (text, rhs, start, times) in STIFF.items():
        found = path(ek.Equations(text), start, times)
        print(f"{name}: {error(found, reference(rhs, start, times)):.1e}")


def exchange_record(rate, seed):
    times = 0.5 * np.arange(30)
    matrix = np.array([[-rate, rate], [rate, -rate - 0.3]])
    truth = np.array([expm(matrix * time)[:, 0] for time in times])
    noise = 0.01 * np.random.default_rng(seed).standard_normal(truth.shape)
    return ek.Observations(times, truth + noise, std=0.01, names=["a", "b"])


def exchange():
    for rate in 30, 10_000:
        for label, prior in ("no prior", None), ("LogNormal(0.5, 1)", ek.LogNormal(0.5, 1)):
            model, found = ek.Equations(EXCHANGE, constants={"rate": rate}), []
            for seed in range(50):
                result = ek.ETKF(model, parameters=prior, seed=seed).run(
                    exchange_record(rate, seed)
                )
                found.append([result.parameter_mean[-1, 0], result.parameter_std[-1, 0]])
            mean, std = np.array(found).T
            print(
                f"rate {rate}, {label}: {(abs(mean - 0.3) < 1.96 * std).sum()} of 50 hold k; "
                f"std {np.median(std) / 0.3:.1%} of k, at most {std.max() / 0.3:.1%}"
            )


def steps():
    """How many steps a filter's forecast takes, along cold runs."""
    cases = {
        "Monomial(40)": (ek.Monomial(40), ek.Lorenz96(), 0.05),
        "Polynomial": (ek.Polynomial(["x", "y", "z"]), ek.Lorenz63(), 0.02),
    }
    for name, (model, truth, interval) in cases.items():
        counts, integrator, engine = [], model.propagator(), Engine()
        kf = ek.ETKF(model, seed=0)
        for k, batch in enumerate(ek.simulate(truth, 1000, interval, seed=0).observations):
            kf.assimilate(*batch[:3])
            if k >= 100:
                lanes = in_lanes(kf.state, kf.parameters)
                lanes.update_moments(engine)
                integrator.advance(engine, lanes, lanes, 0, interval, lanes)
                counts.append(integrator.steps)
        print(f"{name}: one step in {np.mean(np.equal(counts, 1)):.1%} of cycles")


def seconds(call, repeat=5):
    return min(timeit.repeat(call, number=1, repeat=repeat))


def speed():
    rng = np.random.default_rng(0)
    for members in 8, 16, 48:
        x = rng.normal([1, 1, 20], size=(members, 3))
        built, text, controlled = (
            seconds(lambda model=model, x=x: model.advance(x, None, 0, 50), 15)
            for model in (ek.Lorenz63(), ek.Equations(LORENZ63, step=0.01), ek.Equations(LORENZ63))
        )
        print(
            f"Lorenz-63, {members} members: text costs {text / built:.2f} of the built-in model, "
            f"and {controlled / built:.1f} with tight error control"
        )
    observations = ek.simulate(ek.Lorenz63(), 2000, 0.05, seed=0).observations
    prior = ek.Normal([0, 0, 25], 8)
    built, text = (
        seconds(lambda model=model: ek.ETKF(model, state=prior, seed=0).run(observations))
        for model in (ek.Lorenz63(), ek.Equations(LORENZ63))
    )
    print(f"Lorenz-63 in the default ETKF, with no step: {text / built:.2f}")
    for name, (text, rhs, start, times) in STIFF.items():
        x, model = start * (1 + 0.01 * rng.standard_normal((48, len(start)))), ek.Equations(text)
        ours = seconds(lambda model=model, x=x, times=times: path(model, x, times), 3)
        true = reference(rhs, x[0], times)
        reached = error(path(model, x, times)[:, 0], true)
        # SciPy's fastest stiff method, at the loosest tolerance that is as accurate.
        rtol = next(
            rtol
            for rtol in 10.0 ** -np.arange(3, 12.5, 0.5)
            if error(reference(rhs, x[0], times, rtol=rtol), true) <= reached
        )
        theirs = seconds(lambda a=(rhs, x, times, rtol): each_member(*a), 1)
        print(f"{name}: {theirs / ours:.0f} times as fast as LSODA, at an error of {reached:.0e}")


def each_member(rhs, starts, times, rtol):
    return [reference(rhs, start, times, rtol=rtol) for start in starts]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ek.FilterWarning)
    sections = {section.__name__: section for section in (odebench, stiff, exchange, steps, speed)}
    for name in sys.argv[1:] or sections:
        sections[name]()
