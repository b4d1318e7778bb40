"""Checks that memory stays flat over a million cycles of a filter that is learning."""

import sys

from scaling import peak_megabytes

import enkfml as ek

CYCLES, STRETCH = 1_000_000, 10_000
#: In MB. The allocator's peak steps up by as much as 3 now and then, and stays there. A leak of one
#: number in each cycle would add 7.
MOST_GROWTH = 5.0

if __name__ == "__main__":
    kf, state, peaks = ek.ETKF(ek.Monomial(8), members=32, seed=0), None, []
    for first in range(0, CYCLES, STRETCH):
        twin = ek.simulate(ek.Lorenz96(8), STRETCH + 1, state=state, seed=first)
        times, state = 0.05 * first + twin.times[:-1], twin.truth[-1]
        result = kf.run(ek.Observations(times, twin.observations.values[:-1], 1.0))
        peaks.append(peak_megabytes())
    print(f"RMSE {result.rmse(twin.truth[:-1]):.3f} after {CYCLES:,} cycles")
    print(f"peak memory: {peaks[9]:.1f} MB after a tenth of them, {peaks[-1]:.1f} MB at the end")
    sys.exit(peaks[-1] > peaks[9] + MOST_GROWTH)
