"""Error against wall time, for us and for each peer, on the paper's model."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import sqmc_xp as sx
from benchmarks.contenders import OURS, Contenders
from benchmarks.model import LOG_LIKELIHOOD, paper_model, returns, smoothed_x1
from benchmarks.workers import Job

N_RUNS = 6
LONGEST_RUN = 3.0  # seconds; a curve ends with the first size that takes longer
STEPS = {2: 400, 10: 100}  # by the state's dimension
CURVES = {
    "log-likelihood": [
        (OURS, "sqmc", "twisted filter"),
        (OURS, "sqmc", "filter"),
        ("particles", "sqmc", "filter"),
        ("particles", "smc", "filter"),
        ("smcx", "smc", "filter"),
        ("cuthbert", "smc", "filter"),
    ],
    "smoothed mean": [
        (OURS, "sqmc", "smooth"),
        (OURS, "sqmc", "filter and marginals"),
        ("particles", "sqmc", "filter and paths"),
        ("cuthbert", "smc", "filter and paths"),
    ],
}


def reference(d: int) -> dict[str, Any]:
    """Return quadrature's answers at d = 2, and else those of a far longer run."""
    if d == 2:
        return {"log_likelihood": LOG_LIKELIHOOD, "mean": smoothed_x1()}
    result = sx.smooth(
        paper_model(d), returns(d, STEPS[d]), n_particles=2**12, n_replicates=8, seed=N_RUNS
    )
    print(f"  the reference errs by {result.log_likelihood_error:.2g} in the log-likelihood")
    print(f"  and by {np.sqrt(np.mean(result.mc_error[:, 0] ** 2)):.2g} in the smoothed mean")
    return {"log_likelihood": result.log_likelihood, "mean": result.mean[:, 0]}


def curve(
    contenders: Contenders, library: str, job: Job, exact: dict[str, Any]
) -> list[dict[str, float]]:
    points: list[dict[str, float]] = []
    n = 2**10 if job.task.endswith("filter") else 2**8 if library == OURS else 2**6
    while len(points) < 2 or points[-1]["seconds"] < LONGEST_RUN:
        answers = [contenders.run(library, job._replace(n=n), seed) for seed in range(N_RUNS)]
        if job.task.endswith("filter"):
            errors = [answer["log_likelihood"] - exact["log_likelihood"] for answer in answers]
        else:
            errors = [np.array(answer["mean"])[:, 0] - exact["mean"] for answer in answers]
        seconds = np.median([answer["seconds"] for answer in answers])
        points.append({"n": n, "seconds": seconds, "error": np.sqrt(np.mean(np.square(errors)))})
        n *= 4 if seconds < LONGEST_RUN / 4 or job.task == "twisted filter" else 2
    return points


def errors(contenders: Contenders) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for d, n_steps in STEPS.items():
        exact = reference(d)
        for quantity, entries in CURVES.items():
            print(title := f"{quantity}, d = {d}")
            for library, method, task in entries:
                label = f"{library}, {method.upper()} {task.removeprefix('filter and ')}"
                points = curve(contenders, library, Job(task, 0, d, n_steps, method), exact)
                figures.setdefault(title, {})[label] = points
                print(
                    f"  {label:30}", *(f"{p['error']:.2g} in {p['seconds']:.2g} s;" for p in points)
                )
    return figures


def picture(figures: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10, 8), layout="constrained")
    colours = {OURS: "C0", "particles": "C1", "smcx": "C2", "cuthbert": "C3"}
    for axes, (quantity, curves) in zip(figure.subplots(2, 2).flat, figures.items(), strict=True):
        drawn = set()
        for label, points in curves.items():
            library = label.split(",")[0]
            xy = ([point[key] for point in points] for key in ("seconds", "error"))
            axes.loglog(
                *xy, "s--" if library in drawn else "o-", color=colours[library], label=label
            )
            drawn.add(library)
        axes.set(xlabel="seconds", ylabel=f"RMS error of the {quantity}")
        axes.legend(fontsize="small")
    return figure
