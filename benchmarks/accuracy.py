"""Error against wall time, for us and for each peer, on the reference series."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.contenders import OURS, Contenders
from benchmarks.model import LOG_LIKELIHOOD, smoothed_x1
from benchmarks.workers import Job

N_RUNS = 8
LONGEST_RUN = 1.0  # seconds; a curve ends with the first size that takes longer
CURVES = {
    "log-likelihood": [
        (OURS, "sqmc", "filter"),
        ("particles", "sqmc", "filter"),
        ("particles", "smc", "filter"),
        ("smcx", "smc", "filter"),
        ("cuthbert", "smc", "filter"),
    ],
    "smoothed mean": [
        (OURS, "sqmc", "filter and marginals"),
        (OURS, "sqmc", "filter and paths"),
        ("particles", "sqmc", "filter and paths"),
        ("cuthbert", "smc", "filter and paths"),
    ],
}


def curve(contenders: Contenders, library: str, method: str, task: str) -> list[dict[str, float]]:
    points: list[dict[str, float]] = []
    n = 2**8 if task == "filter" else 2**4
    while len(points) < 2 or points[-1]["seconds"] < LONGEST_RUN:
        answers = [contenders.run(library, Job(task, n, method=method), s) for s in range(N_RUNS)]
        if task == "filter":
            errors = [answer["log_likelihood"] - LOG_LIKELIHOOD for answer in answers]
        else:
            errors = [np.array(answer["mean"])[:, 0] - smoothed_x1() for answer in answers]
        seconds = np.median([answer["seconds"] for answer in answers])
        points.append({"n": n, "seconds": seconds, "error": np.sqrt(np.mean(np.square(errors)))})
        n *= 4
    return points


def errors(contenders: Contenders) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for quantity, entries in CURVES.items():
        print(quantity)
        for library, method, task in entries:
            label = f"{library}, {method.upper()} {task.removeprefix('filter and ')}"
            points = figures.setdefault(quantity, {})[label] = curve(
                contenders, library, method, task
            )
            print(f"  {label:26}", *(f"{p['error']:.2g} in {p['seconds']:.2g} s;" for p in points))
    return figures


def picture(figures: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    colours = {OURS: "C0", "particles": "C1", "smcx": "C2", "cuthbert": "C3"}
    for axes, (quantity, curves) in zip(figure.subplots(1, 2), figures.items(), strict=True):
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
