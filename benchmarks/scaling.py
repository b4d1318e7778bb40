"""Time and memory of the local filters against the size of the state. Run it on an idle machine.

python benchmarks/scaling.py
"""

from __future__ import annotations

import resource
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits
from timing import row, table, timed

from enkfml.experiments import paper


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def measure(method: str, size: int) -> tuple[float, float, float]:
    """Seconds a cycle once settled, and the peak memory before and after."""
    settle, cycles, before = (20, 4, peak_megabytes()) if size < 1e6 else (4, 2, peak_megabytes())
    with threadpool_limits(1):
        settings = {"method": method, "size": size, "members": 40, "half_width": 12}
        kf, twin = paper.set_up(seed=0, cycles=settle + 2 * cycles, **settings)
        kf.run(twin.observations[:settle], every=settle)
        parts = (twin.observations[settle + k * cycles :][:cycles] for k in range(2))
        seconds = min(timed(lambda part=part: kf.run(part, every=cycles), cycles) for part in parts)
    return seconds, before, peak_megabytes()


if __name__ == "__main__":
    table("Filter", "Sites", "µs a site", "Peak memory, MB", "kB a site above the interpreter")
    for method, sizes in {"LETKF": (3, 4, 5, 6), "LEnSRF": (3, 4, 5)}.items():
        for size in (10**power for power in sizes):
            with ProcessPoolExecutor(1) as fresh:
                seconds, before, peak = fresh.submit(measure, method, size).result()
            each = f"{(peak - before) * 1e3 / size:.1f}"
            row(method, f"{size:,}", f"{seconds * 1e6 / size:.1f}", f"{peak:,.0f}", each)
