"""Effective samples per second on univariate stochastic volatility, in one process each."""

import itertools
from typing import Any

import numpy as np

from benchmarks.contenders import OURS, Contenders
from benchmarks.workers import Job

PEER_SIZES = (300, 600, 1200)
ROUNDS = 8  # one run's ESS is uncertain by a fifth or so


def effective_samples(contenders: Contenders) -> dict[str, Any]:
    """Take turns, and add up each parameter's ESS and the seconds over the rounds."""
    import arviz

    entries = {OURS: (OURS, 0), "NumPyro's NUTS": ("numpyro", 0)}
    entries |= {f"particles, N={n}": ("particles", n) for n in PEER_SIZES}
    sizes, times = dict.fromkeys(entries, 0), dict.fromkeys(entries, 0.0)
    for seed, (label, (library, n)) in itertools.product(range(ROUNDS), entries.items()):
        if seed and library == "particles":  # it takes minutes, and the race is not close
            continue
        draws = contenders.run(library, Job("pmmh", n, d=1), seed=seed)
        seconds, chains = draws.pop("seconds"), list(map(np.array, draws.values()))
        ess = np.array([float(arviz.ess(values)) for values in chains])
        sizes[label], times[label] = sizes[label] + ess, times[label] + seconds
        means = ", ".join(f"{values.mean():.3f}" for values in chains)
        print(f"  {label:20}least ESS {ess.min():5.0f} in {seconds:4.0f} s; means {means}")
    figures = {label: float(np.min(sizes[label]) / times[label]) for label in entries}
    for label, figure in figures.items():
        print(f"  {label:20}{figure:6.2f} a second")
    ours, nuts, *theirs = figures.values()
    print(f"  ours is {ours / max(theirs):.1f} times particles' best, and {ours / nuts:.2f} NUTS")
    return figures
