"""The equation of a real pendulum from its angle alone, at 50 Hz (Kaheman et al. 2022).

    python examples/pendulum.py SinglePendulumDataForParameterEstimation.mat

The file is in ParameterEstimation/SinglePendulum of github.com/dynamicslab/MultiArm-Pendulum.
"""

import sys

import numpy as np
from scipy.io import loadmat

import enkfml as ek

# The angle is measured from the upright position.
PENDULUM = "angle'' = gravity*sin(angle) - damping*angle'"


def fit(path, seed=0):
    record = loadmat(path)
    pieces = [*record["Y_id"].ravel(), *record["Y_vad"].ravel()]
    angle = np.concatenate([piece[0] for piece in pieces])[::20]
    kf = ek.ETKF(
        ek.Equations(PENDULUM),
        state={"angle'": ek.Normal(0, 10)},
        parameters=ek.Normal(0, [100, 1]),
        seed=seed,
    )
    return kf.run(ek.Observations(np.arange(len(angle)) / 50, angle, std=0.002, names=["angle"]))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(fit(sys.argv[1]).equations())
