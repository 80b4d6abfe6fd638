"""One worker for each library. It runs in that library's own environment, and times jobs.

A worker reads one JSON job a line, and answers with the seconds and the estimates.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MU, PHI, PSI = -9.0, 0.9, 0.1
STUDENT_DF = 5.0
# The priors of the PMMH benchmark: normal for mu, beta for phi, gamma (shape, rate) for sigma.
MU_PRIOR, PHI_PRIOR, SIGMA_PRIOR = (-9.0, 2.0), (20.0, 1.5), (2.0, 4.0)
PMMH_ITERATIONS = 3000
MEASLES = {"beta": 3.629, "gamma": 2.0, "rho": 0.0557, "population": 38000.0, "eta": 0.6126}
REPORT_SIZE = 10.0


class Job(NamedTuple):
    """A piece of work on the paper's model. A smoother's time leaves out its filter."""

    task: str
    n: int
    d: int = 2
    steps: int = 400
    method: str = "sqmc"
    dtype: str = "float64"
    variant: str = ""
    """ "student" for Student t state noise, or a smoother's method."""


Runner = Callable[[int], dict[str, Any]]
"""Takes a seed, does a job to its end, and returns the estimates."""


def covariances(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance of the state noise and the correlation of the returns."""
    return PSI * (0.8 + 0.2 * np.eye(d)), 0.6 + 0.4 * np.eye(d)


def batch_parameters() -> np.ndarray:
    """Return 256 rows of mu, phi and sigma."""
    return np.random.default_rng(0).uniform([-9.5, 0.85, 0.25], [-8.5, 0.95, 0.4], (256, 3))


def serve(prepare: Callable[[Job, np.ndarray], Runner], *, warm_in_full: bool) -> None:
    """Answer jobs until the input ends. Each is warmed up before it is first timed."""
    runners: dict[Job, Runner] = {}
    for line in sys.stdin:
        request = json.loads(line)
        job, y = Job(*request["job"]), np.array(request["y"])
        if job not in runners:
            if len(runners) > 2:
                runners.clear()
            runners[job] = prepare(job, y)
            (runners[job] if warm_in_full else prepare(job, y[:3]))(0)
        start = time.perf_counter()
        estimates = runners[job](request["seed"])
        seconds = time.perf_counter() - start
        answer = {name: np.asarray(value).tolist() for name, value in estimates.items()}
        print(json.dumps(answer | {"seconds": seconds}), flush=True)
