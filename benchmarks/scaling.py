"""Time the filter and the dense smoothers against N, as far as memory and time allow."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

import sqmc_xp as sx
from benchmarks import report
from benchmarks.model import paper_model, returns


class Task(NamedTuple):
    smoother: Callable[[Any], Any] | None
    largest_power: int
    order: int
    """The work of a step is N to this power."""


TASKS = {
    "filter": Task(None, 24, 1),
    "dense marginals": Task(partial(sx.smooth_marginals, method="dense"), 18, 2),
    "dense paths": Task(partial(sx.sample_paths, points="sobol"), 18, 2),
}


def seconds(work: Callable[[], Any]) -> float:
    backend = sx.get_backend()
    backend.synchronize()
    start = time.perf_counter()
    work()
    backend.synchronize()
    return time.perf_counter() - start


def measure(task: Task, n: int, n_steps: int) -> float:
    """Return the best of up to three timings, in seconds for each step."""
    run = partial(sx.particle_filter, paper_model(), returns(2, n_steps), n_particles=n, seed=0)
    if task.smoother is None:
        work, steps = partial(run, history="none", progress=False), n_steps
    else:
        work, steps = partial(task.smoother, run(history="all"), progress=False), n_steps - 1
    timings = [seconds(work)]
    while len(timings) < 3 and sum(timings) < 3:
        timings.append(seconds(work))
    return min(timings) / steps


def sweep(task: Task, n_steps: int, budget: float) -> Iterator[dict[str, float]]:
    measure(task, 256, 3)  # compiles
    for power in range(8, task.largest_power + 1):
        try:
            per_step = measure(task, 2**power, n_steps)
        except (MemoryError, ValueError) as error:
            if isinstance(error, ValueError) and "of memory" not in str(error):
                raise
            print(f"  stopped at 2^{power} for lack of memory")
            return
        rate = per_step / 2 ** (power * task.order) * 1e9
        unit = ("particle", "pair")[task.order - 1]
        print(f"  2^{power:<3}{per_step * 1e3:12.3f} ms a step{rate:10.3f} ns a {unit}", flush=True)
        yield {"n": 2**power, "seconds_per_step": per_step, f"ns_per_{unit}": rate}
        if power < task.largest_power and per_step * n_steps * 2**task.order > budget:
            print("  stopped, as the next size would pass the time budget")
            return


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="numpy")
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--budget", type=float, default=30, help="seconds for the longest run")
    parser.add_argument("--output", type=Path, default=report.RESULTS)
    options = parser.parse_args()
    sx.set_backend(options.backend, dtype=options.dtype)
    figures, picture = {}, Figure(figsize=(6.5, 4), layout="constrained")
    axes = picture.subplots()
    for name, task in TASKS.items():
        print(name)
        rows = figures[name] = list(sweep(task, options.steps, options.budget))
        axes.loglog([r["n"] for r in rows], [r["seconds_per_step"] for r in rows], "o-", label=name)
    axes.set_xscale("log", base=2)
    axes.set(xlabel="particles", ylabel="seconds for each step", title=repr(sx.get_backend()))
    axes.legend()
    name = f"scaling-{sx.get_backend().name}-{options.dtype}"
    report.save(options.output, name, figures, **{name: picture})


if __name__ == "__main__":
    main()
