"""A measles outbreak at N = 2^14: our filter, one written by hand in NumPy, and pypomp's."""

import argparse
from typing import Any

import numpy as np

import sqmc_xp as sx
from benchmarks.contenders import OURS, Contenders
from benchmarks.workers import MEASLES, Job

JOB = Job("epidemic", n=2**14, steps=42)
ENTRIES = {
    "sqmc_xp": (OURS, JOB),
    "NumPy": (OURS, JOB._replace(variant="by hand")),
    "pypomp": ("pypomp", JOB._replace(dtype="float32")),  # its default
}


def outbreak() -> Any:
    """Return the reports of the first simulated epidemic that takes off."""
    series = (sx.simulate(sx.models.SIR(**MEASLES), JOB.steps, seed=k)[1] for k in range(100))
    return next(y for y in series if y.sum() > 100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    seeds, y = range(parser.parse_args().runs), outbreak()
    with Contenders() as contenders:
        runs = [[contenders.run(*entry, seed, y) for entry in ENTRIES.values()] for seed in seeds]
    print("filter     seconds  log-likelihood  variance  variance x seconds")
    for name, own in zip(ENTRIES, zip(*runs, strict=True), strict=True):
        seconds = np.median([run["seconds"] for run in own])
        values = np.array([run["log_likelihood"] for run in own])
        variance = values.var(ddof=1)
        columns = f"{seconds:8.3f} {values.mean():15.3f} {variance:9.1e}"
        print(f"{name:9} {columns} {variance * seconds:19.1e}")


if __name__ == "__main__":
    main()
