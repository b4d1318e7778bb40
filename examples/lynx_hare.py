"""Lotka-Volterra rates from 21 years of Hudson's Bay Company pelt counts (Hewitt 1921).

    python examples/lynx_hare.py hudson-bay-lynx-hare.csv

The file is knitr/lotka-volterra/hudson-bay-lynx-hare.csv in github.com/stan-dev/example-models.
"""

import sys

import numpy as np

import enkfml as ek

# In logarithms, where the counts' relative errors become additive.
LOTKA_VOLTERRA = """
hare' = alpha - beta*exp(lynx)
lynx' = -gamma + delta*exp(hare)
"""


def fit(path, seed=0):
    pelts = ek.read_observations(path, columns=["hare", "lynx"])
    model = ek.Equations(LOTKA_VOLTERRA)
    # Rates of about one a year, and predation that matters at some tens of thousands of animals.
    rates = ek.LogNormal([1, 0.05, 1, 0.05], [0.5, 0.8, 0.5, 0.8])
    smoother = ek.IEnKS(model, lag=20, parameters=rates, inflation=1, seed=seed)
    return smoother.run(ek.Observations(pelts.times, np.log(pelts.values), std=0.25))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(fit(sys.argv[1]).equations())
