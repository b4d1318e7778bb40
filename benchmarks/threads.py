"""Calls `forecast` and `predict` on one filter from eight threads, and counts wrong results.

python benchmarks/threads.py [SECONDS]
"""

from __future__ import annotations

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import enkfml as ek

if __name__ == "__main__":
    twin = ek.simulate(ek.Lorenz96(40), 200, seed=0)
    kf = ek.ETKF(ek.Monomial(40), model_noise=0.1, seed=0)
    kf.run(twin.observations)
    ahead = kf.time + 0.05 * np.arange(10)
    expected = [(call, call(ahead)) for call in (kf.forecast, kf.predict)]
    end = time.monotonic() + float(sys.argv[1] if len(sys.argv) > 1 else 60)

    def keep_calling(_: int) -> list[bool]:
        same = []
        while time.monotonic() < end:
            same += [np.array_equal(call(ahead), alone) for call, alone in expected]
        return same

    with ThreadPoolExecutor(8) as threads:
        same = np.concatenate(list(threads.map(keep_calling, range(8))))
    print(f"{len(same):,} calls, of which {(~same).sum():,} differ from those of one thread")
    sys.exit(not same.all())
