"""Each job of the tables in docs/performance.md, beside the first release."""

import argparse

import numpy as np
from scipy import stats

from benchmarks.contenders import OURS, RELEASE, Contenders
from benchmarks.workers import Job

JOBS = [
    Job("filter", 2**10),
    *(Job("filter", 2**16, d, steps=100) for d in (2, 1, 4, 10)),
    Job("filter", 2**16, steps=100, dtype="float32"),
    Job("paths", 2**10),
    Job("paths", 2**10, dtype="float32"),
    Job("paths", 2**10, steps=30, variant="student"),
    *(
        Job("marginals", n, steps=20, dtype=dtype, variant=method)
        for n, method in ((2**13, "dense"), (2**16, "grid"))
        for dtype in ("float64", "float32")
    ),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=8, help="to spend on each job")
    budget = parser.parse_args().seconds
    with Contenders() as contenders:
        for job in JOBS:
            times: list[list[float]] = []
            while np.sum(times) < budget:
                times.append([contenders.run(each, job, 0)["seconds"] for each in (OURS, RELEASE)])
            ours, released = np.transpose(times)
            ratio = f"{np.median(ours / released):.3f} +- {stats.sem(np.log(ours / released)):.3f}"
            print(f"{ours.min():7.3f} s, {ratio} of the release's:", *job, flush=True)


if __name__ == "__main__":
    main()
