"""Learn Lorenz-96 from noisy observations, starting from nothing."""

from __future__ import annotations

import argparse

from enkfml import _checks
from enkfml.experiments.paper import lorenz96_coefficients
from enkfml.experiments.twin import simulate
from enkfml.filters.etkf import ETKF
from enkfml.models.lorenz import Lorenz96
from enkfml.models.monomial import Monomial
from enkfml.models.printing import with_error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cycles", type=int, default=5000, help="observation times (default 5000)")
    parser.add_argument("--seed", type=int, default=0, help="for the data and the filter")
    parser.add_argument("--figure", metavar="FILE", help="also draw the run")


def run(options: argparse.Namespace) -> None:
    cycles = _checks.integer("--cycles", options.cycles, 10, 1_000_000)
    twin = simulate(Lorenz96(40), cycles, interval=0.05, std=1.0, seed=options.seed)
    print(f"Observing 40 chaotic variables {cycles:,} times, with an error of 1.")
    print("The filter is told only that each depends on its neighbours, at most quadratically.\n")
    learner = ETKF(Monomial(40), seed=options.seed)
    learned = learner.run(twin.observations, progress=True)
    knower = ETKF(Lorenz96(40), members=learner.members, seed=options.seed)
    known = knower.run(twin.observations, progress=True)

    print(f"{'term of dx[n]/dt':18}{'true':>5}   learned")
    estimates = learned.parameter_mean[-1], learned.parameter_std[-1], lorenz96_coefficients()
    for name, mean, std, true in zip(learned.parameter_names, *estimates, strict=True):
        print(f"{name:18}{true:5g}  {'' if mean < 0 else ' '}{with_error(mean, std)}")
    print(f"\nTrue:\n{known.equations()}")
    print(
        f"Learned, without the terms within 4 standard deviations of zero:\n{learned.equations(4)}"
    )
    print("\nRMSE of the state over the second half:")
    for label, result in {"learned model": learned, "known model": known}.items():
        print(f"  {label:15}{result.rmse(twin.truth, cycles // 2):.3f}")
    if options.figure:
        learned.plot("parameters", "state", "error", truth=twin.truth).savefig(options.figure)
