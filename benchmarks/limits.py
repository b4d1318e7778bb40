"""Tries input just under and just past the limits in docs/files.md, each in a process of its own.

python benchmarks/limits.py [--past] [NAME ...]

Input past a limit must be refused within 20 s and 2 GB. Input under it may take 20 GB, and some
of it minutes; --past leaves that side out.
"""

import argparse
import gzip
import multiprocessing
import os
import resource
import sys
import tempfile
import time
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5netcdf
import numpy as np
import openpyxl

import enkfml as ek


def reading(path):
    return lambda: ek.read_observations(path)


def columns(count):
    Path("a").write_text("time" + "".join(f",c{k}" for k in range(count - 1)))
    with open("a", "a") as table:
        table.writelines(f"\n{t}" + f",{t}.5" * (count - 1) for t in range(3))
    return reading("a")


def compressed(size):
    line = "1{:08}" + ",0.1234567890123456" * 13 + "\n"
    with gzip.open("a", "wt", 1) as table:
        rows = size // len(line.format(0))
        table.writelines(line.format(k) for k in range(rows))
        table.write("\n" * (size - rows * len(line.format(0))))
    return reading("a")


def empty_cells(count):
    book, gap = openpyxl.Workbook(), 10_000
    book.active.append(["time"])
    book.active.cell(1, gap + 2, "x")
    for row in range(2, 1 + -(-count // gap)):
        book.active.cell(row, 1, row)
        book.active.cell(row, gap + 2, row % 7)
    book.save("a.xlsx")
    return reading("a.xlsx")


def unpacked(size):
    """An npz file, nearly all of which is one array of long doubles."""
    rows = (size - 128) // (16 * 1000)
    with (
        zipfile.ZipFile("a", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("values.npy", "w", force_zip64=True) as entry,
    ):
        shape = (rows + size % 2, 1000)
        np.lib.format.write_array(entry, np.broadcast_to(np.longdouble(1), shape))
    return lambda: ek.read_observations("a", time=False)


def netcdf(times, cells):
    with h5netcdf.File("a", "w") as file:
        file.dimensions = {"time": times, "cell": cells}
        file.create_variable("time", ["time"], data=np.arange(times))
        file["time"].attrs["units"] = "minutes since 2000-01-01"
        file.create_variable("x", ["time", "cell"], "f4", chunks=True, fillvalue=-1)
    return reading("a")


def long_table(values):
    rows = (f"{k},{k % 20_000},1.5\n" for k in range(-(-values // 20_000)))
    Path("a").write_text("time,site,value\n" + "".join(rows))
    return reading("a")


def one_cycle(make, time=0.05):
    def run():
        kf = make()
        for now in (0, time):
            kf.assimilate(now, np.ones(kf.model.n_state), 1.0)

    return run


def runs(count):
    """It is stopped at its first result, since the rest would only take longer."""

    def run():
        try:
            ek.sweep(lambda seed: 1 / 0, seeds=count, executor=ThreadPoolExecutor(1))
        except ZeroDivisionError:
            return

    return run


def linear(count):
    """A polynomial with nearly count parameters: 4,970 and then 5,112."""
    return ek.Polynomial([f"x{k}" for k in range(70 + (count > 5000))], 1)


LIMITS = {
    "parameters": (5000, lambda n: one_cycle(lambda: ek.ETKF(linear(n), members=20))),
    "members": (10_000, lambda n: one_cycle(lambda: ek.ETKF(ek.Lorenz63(), members=n))),
    "steps": (
        10**7,
        lambda n: one_cycle(lambda: ek.ETKF(ek.Lorenz63(step=2**-7), members=4), n / 2**7),
    ),
    "lag": (100_000, lambda n: one_cycle(lambda: ek.EnKS(ek.Lorenz63(), lag=n))),
    "runs": (10**7, runs),
    "columns": (100_000, columns),
    "compressed": (2**28, compressed),
    "empty-cells": (10**7, empty_cells),
    "unpacked": (2**32, unpacked),
    "times": (10**7, lambda n: netcdf(n, 1)),
    "cells": (10**7, lambda n: netcdf(3, n)),
    "values": (5 * 10**8, lambda n: netcdf(-(-n // 10**5), 10**5)),
    "long": (5 * 10**8, long_table),
}


def attempt(name, past, most):
    warnings.simplefilter("ignore")
    limit, prepare = LIMITS[name]
    call, cap = prepare(limit + past), (2 if past else 20) * 2**30
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    resource.setrlimit(
        resource.RLIMIT_CPU, (int(time.process_time()) + (20 if past else most),) * 2
    )
    began, outcome = time.process_time(), "works"
    try:
        call()
    except (ValueError, ek.DivergenceError) as error:
        outcome = str(error)
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{name:12}{'past' if past else 'under':6}{seconds:6.1f} s{peak / 2**20:5.1f} GB  {outcome}"
    )
    sys.exit((outcome == "works") == past or "memory" in outcome)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(LIMITS))
    parser.add_argument("--past", action="store_true")
    parser.add_argument("--seconds", type=int, default=600, help="for input under a limit")
    options, failed = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in options.names:
            for past in (True,) if options.past else (True, False):
                child = multiprocessing.get_context("fork").Process(
                    target=attempt, args=(name, past, options.seconds)
                )
                child.start()
                child.join()
                failed += [name] * bool(child.exitcode)
    sys.exit(f"not as documented: {', '.join(failed)}" if failed else 0)
