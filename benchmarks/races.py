"""The same job for us and for our peers."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.contenders import OURS, Contenders
from benchmarks.workers import Job


class Race(NamedTuple):
    job: Job
    rivals: dict[str, list[str]]
    """For each peer, the methods to try. Its fastest one counts."""
    rounds: int = 3


SQMC, SMC, BOTH = ["sqmc"], ["smc"], ["sqmc", "smc"]
LARGE = Job("filter", 2**16, steps=100)
FILTERS = [
    Race(Job("filter", 2**10), {"particles": SQMC, "smcx": SMC, "cuthbert": SMC}, rounds=9),
    Race(LARGE, {"particles": SQMC, "smcx": SMC, "cuthbert": SMC}),
    Race(LARGE._replace(d=1), {"particles": SQMC}, rounds=9),
    Race(LARGE._replace(d=4), {"particles": SQMC}),
    Race(LARGE._replace(d=10), {"particles": SQMC}),
    Race(LARGE._replace(dtype="float32"), {"smcx": SMC, "cuthbert": SMC}),
]
PATHS = [
    Race(Job("paths", 2**10), {"particles": BOTH, "cuthbert": SMC}, rounds=2),
    Race(Job("paths", 2**10, steps=30, variant="student"), {"particles": BOTH}, rounds=2),
    Race(Job("paths", 2**10, dtype="float32"), {"cuthbert": SMC}, rounds=2),
]


def race(contenders: Contenders, entry: Race) -> dict[str, Any]:
    """Alternate between the libraries, so that a busy spell slows all of them alike."""
    job = entry.job
    starters = [(OURS, job.method)]
    starters += [(peer, method) for peer, methods in entry.rivals.items() for method in methods]
    seconds: dict[str, float] = {}
    estimates = {}
    for seed in range(entry.rounds):
        for library, method in starters:
            answer = contenders.run(library, job._replace(method=method), seed)
            seconds[library] = min(seconds.get(library, np.inf), answer.pop("seconds"))
            estimates[library] = np.mean(*answer.values())  # shows that all solve one problem
    print(f"{job.task} {job.variant}: N={job.n}, d={job.d}, T={job.steps}, {job.dtype}")
    for library, best in seconds.items():
        ratio = "" if library == OURS else f"{best / seconds[OURS]:7.1f} times ours"
        print(f"  {library:10}{best:9.3f} s   estimate {estimates[library]:10.3f}  {ratio}")
    return {"job": job._asdict(), "seconds": seconds}


def filters(contenders: Contenders) -> list[dict[str, Any]]:
    return [race(contenders, entry) for entry in FILTERS]


def paths(contenders: Contenders) -> list[dict[str, Any]]:
    return [race(contenders, entry) for entry in PATHS]
