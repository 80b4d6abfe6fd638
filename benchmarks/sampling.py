"""Effective samples per second of PMMH on univariate stochastic volatility, on one core each."""

from typing import Any

import numpy as np

from benchmarks.contenders import OURS, Contenders
from benchmarks.workers import Job

PEER_SIZES = (300, 900, 2700)


def effective_samples(contenders: Contenders) -> dict[str, Any]:
    import arviz

    figures = {}
    for library, n in [(OURS, 0), *(("particles", n) for n in PEER_SIZES)]:
        draws = contenders.run(library, Job("pmmh", n, d=1), seed=0)
        seconds, chains = draws.pop("seconds"), list(map(np.array, draws.values()))
        least = min(float(arviz.ess(values)) for values in chains)
        label = f"{library}, N={n or 'auto'}"
        figures[label] = least / seconds
        means = ", ".join(f"{values.mean():.3f}" for values in chains)
        print(f"  {label:20}least ESS {least:5.0f} in {seconds:4.0f} s; posterior means {means}")
    ours, *theirs = figures.values()
    print(f"  ours {ours:.2f} a second, {ours / max(theirs):.1f} times the best of theirs")
    return figures
