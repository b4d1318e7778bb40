"""enkfml's analysis as a data assimilation method inside DAPPER, beside DAPPER's own ETKF."""

import dapper
import dapper.tools.progressbar
from dapper.da_methods import EnKF, da_method
from dapper.mods.Lorenz96.sakov2008 import HMM

import enkfml as ek


@da_method()
class EnkfmlETKF:
    N: int
    infl: float = 1.0

    def assimilate(self, HMM, xx, yy):
        ensemble = HMM.X0.sample(self.N)
        self.stats.assess(0, E=ensemble)
        for k, ko, t, dt in HMM.tseq.ticker:
            ensemble = HMM.Dyn(ensemble, t - dt, dt)
            if ko is not None:
                self.stats.assess(k, ko, "f", E=ensemble)
                observe = HMM.Obs(ko)
                errors = observe.noise.C.full
                ensemble = ek.analysis.etkf(ensemble, observe(ensemble), yy[ko], covariance=errors)
                # DAPPER inflates after the analysis.
                ensemble += (self.infl - 1) * (ensemble - ensemble.mean(axis=0))
            self.stats.assess(k, ko, E=ensemble)


def analyses():
    """The analysis means of both methods, from the same first ensemble."""
    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(1)
    truth, observations = HMM.simulate()
    for method in EnkfmlETKF(N=28, infl=1.02), EnKF("Sqrt", N=28, infl=1.02):
        dapper.set_seed(2)
        method.assimilate(HMM, truth, observations)
        yield method.stats.mu.a


if __name__ == "__main__":
    ours, theirs = analyses()
    print(f"largest difference: {abs(ours - theirs).max():.1e}")
