"""The measles model in pypomp, with its own fast binomial draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.special import gammaln, xlogy
from pypomp.random import fast_binomial

from benchmarks.workers import MEASLES, REPORT_SIZE, Job, Runner, serve


def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
    return {"S": jnp.round(theta_["eta"] * theta_["population"]), "I": 1.0, "cases": 0.0}


def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
    first, second = jax.random.split(key)
    force = theta_["beta"] * X_["I"] / theta_["population"]
    infected = fast_binomial(first, X_["S"], -jnp.expm1(-force * dt))
    recovered = fast_binomial(second, X_["I"], -jnp.expm1(-theta_["gamma"] * dt))
    return {
        "S": X_["S"] - infected,
        "I": X_["I"] + infected - recovered,
        "cases": X_["cases"] + recovered,
    }


def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
    k, n, mean = Y_["reports"], REPORT_SIZE, theta_["rho"] * X_["cases"]
    ways = gammaln(k + n) - gammaln(n) - gammaln(k + 1)
    return ways + n * jnp.log(n / (n + mean)) + xlogy(k, mean / (n + mean))


def prepare(job: Job, y: np.ndarray) -> Runner:
    model = pypomp.Pomp(
        ys=pd.DataFrame({"reports": y[:, 0]}, index=np.arange(1.0, len(y) + 1)),
        theta=pypomp.PompParameters(MEASLES),
        statenames=["S", "I", "cases"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=7,
        accumvars=["cases"],
    )

    def run(seed: int) -> dict[str, Any]:
        model.pfilter(job.n, key=jax.random.key(seed))
        return {"log_likelihood": np.asarray(model.results_history[-1].logLiks).item()}

    return run


if __name__ == "__main__":
    serve(prepare, warm_in_full=True)
