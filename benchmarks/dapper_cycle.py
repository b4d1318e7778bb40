"""Times one DAPPER method for speed.py, in an interpreter that has DAPPER.

It prints the RMSE, and then the seconds a cycle for each line that it reads.
"""

import json
import sys
import time
from unittest import mock

import dapper
import dapper.da_methods as methods
import dapper.mods as modelling
import dapper.tools.progressbar
from dapper.mods import Lorenz96
from dapper.tools.localization import nd_Id_localization

method, settings = sys.argv[1], json.loads(sys.argv[2])


def system(cycles, size=40):
    observing = modelling.partial_Id_Obs(size, range(size))
    # Two sites to an analysis, as in DAPPER's own set-up for this system. enkfml does one each.
    observing |= {"noise": 1, "localizer": nd_Id_localization((size,), (2,))}
    steps = round(settings.get("interval", 0.05) / 0.05)
    model = modelling.HiddenMarkovModel(
        {"M": size, "model": Lorenz96.step, "noise": 0},
        observing,
        modelling.Chronology(0.05, dko=steps, Ko=cycles - 1, BurnIn=10),
        modelling.GaussRV(mu=Lorenz96.x0(size), C=0.001),
    )
    return model, *model.simulate()


shared = {"N": settings["members"], "infl": settings["inflation"]}
build = {
    "ETKF": lambda: methods.EnKF("Sqrt", **shared),
    # DAPPER's half-width is 1.82 times its radius.
    "LETKF": lambda: methods.LETKF(loc_rad=settings["half_width"] / 1.82, **shared),
    # The tolerance that DAPPER recommends; its default always takes 10 iterations.
    "IEnKF": lambda: methods.iEnKS("Sqrt", wtol=1e-5, **shared),
}[method]

dapper.tools.progressbar.disable_progbar = True
dapper.set_seed(3000)
scored = build()
scored.assimilate(*system(2200))
scored.stats.average_in_time()


def ignore(*_, **__):
    """Stands in for the statistics, at less cost than a mock."""


cycles = 2000 if method == "ETKF" else 400
timed = system(cycles)
print("RMSE", scored.avrgs.err.rms.a.val, flush=True)
with mock.patch("dapper.stats.Stats.assess", ignore):
    for _ in sys.stdin:
        start = time.perf_counter()
        build().assimilate(*timed)
        print((time.perf_counter() - start) / cycles, flush=True)
