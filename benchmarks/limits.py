"""Measurements against the machine's own limits: exponentials, memory and start-up."""

import os
import subprocess
import tempfile
import time
import timeit
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.contenders import OURS, RELEASE, ROOT, Contenders, checkout, interpreter
from benchmarks.workers import Job
from sqmc_xp.backends.cpu.threads import thread_count

MILLION = """
import resource, sys, time
import numpy as np
import sqmc_xp as sx
from benchmarks.model import LOG_LIKELIHOOD, paper_model, returns, smoothed_x1
start = time.perf_counter()
run = sx.particle_filter(paper_model(), returns(), n_particles=2**20, seed=0)
error = np.sqrt(np.mean((sx.smooth_marginals(run).mean[:, 0] - smoothed_x1()) ** 2))
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
print(time.perf_counter() - start, peak / 1e9, error, run.log_likelihood - LOG_LIKELIHOOD)
"""
FIRST_FILTER = """
import numpy as np
from benchmarks.workers import Job, {library}_worker
{library}_worker.prepare(Job("filter", 256, steps=20), np.full((20, 2), 0.01))(0)
"""


def exp_floor() -> float:
    """Return the seconds of one in-cache `np.exp`, spread perfectly over the cores."""
    best = np.inf
    for size in (2**11, 2**13, 2**15):
        x = -np.random.default_rng(0).random(size)
        out = np.empty_like(x)
        timings = timeit.repeat(lambda x=x, out=out: np.exp(x, out=out), number=20, repeat=30)
        best = min(best, min(timings) / 20 / size)
    return best / thread_count()


def marginals(contenders: Contenders) -> dict[str, float]:
    jobs = {
        "dense": Job("marginals", 2**13, steps=21, variant="dense"),
        "dense float32": Job("marginals", 2**13, steps=21, variant="dense", dtype="float32"),
        "grid 2^16": Job("marginals", 2**16, steps=21, variant="grid"),
        "grid 2^16 float32": Job("marginals", 2**16, steps=21, variant="grid", dtype="float32"),
        "grid 2^20": Job("marginals", 2**20, steps=21, variant="grid"),
        "grid paths 2^16": Job("paths", 2**16, steps=21),
    }
    floor, per_particle = np.inf, {}
    for name, job in jobs.items():
        floor = min(floor, exp_floor())
        best = min(contenders.run(OURS, job, seed)["seconds"] for seed in range(3))
        per_particle[name] = best / job.n / (job.steps - 1)
        print(f"{name:20}{per_particle[name] * 1e9:8.0f} ns for each particle and step")
    ratios = {
        "exp floor, ns": floor * 1e9,
        "dense over the floor": per_particle["dense"] / 2**13 / floor,
        "floor over grid at 2^16": floor * 2**16 / per_particle["grid 2^16"],
        "grid at 2^20 over 2^16": per_particle["grid 2^20"] / per_particle["grid 2^16"],
    }
    return per_particle | _shown(ratios)


def length(contenders: Contenders) -> dict[str, float]:
    ratios = {}
    for task in ("filter", "filter and marginals", "filter and paths"):
        short, long = (
            min(contenders.run(OURS, Job(task, 2**10, steps=steps), s)["seconds"] for s in range(3))
            for steps in (400, 4000)
        )
        ratios[f"{task}, T=4000 over T=400"] = long / short
    return _shown(ratios)


def memory(contenders: Contenders) -> dict[str, float]:
    names = ("seconds", "peak GB", "RMS error of E[x_t1 | y]", "error of the log-likelihood")
    return _shown(dict(zip(names, map(float, _run(OURS, MILLION)[1].split()), strict=True)))


def startup(contenders: Contenders) -> dict[str, float]:
    seconds = {}
    for library in (OURS, "particles") * 4:
        taken, _ = _run(library, FIRST_FILTER.format(library=library))
        seconds[library] = min(seconds.get(library, np.inf), taken)
    rounds = [(_first_run(ROOT), _first_run(checkout(RELEASE))) for _ in range(6)]
    ours, released = map(min, zip(*rounds, strict=True))
    seconds[f"{OURS}, cold cache"] = ours
    return _shown(seconds | {"cold cache, over the first release": ours / released})


def _first_run(folder: Path) -> float:
    with tempfile.TemporaryDirectory() as empty:
        return _run(OURS, FIRST_FILTER.format(library=OURS), folder, NUMBA_CACHE_DIR=empty)[0]


def _run(library: str, code: str, cwd: Path = ROOT, **environment: str) -> tuple[float, str]:
    command, start = [interpreter(library), "-c", code], time.perf_counter()
    printed = subprocess.check_output(command, cwd=cwd, env=os.environ | environment, text=True)
    return time.perf_counter() - start, printed


def _shown(figures: dict[str, Any]) -> dict[str, Any]:
    for name, value in figures.items():
        print(f"  {name:45}{value:10.3g}")
    return figures
