"""Jobs for particles, which computes in float64 only."""

from typing import Any

import numpy as np
import particles
from particles import distributions as dists
from particles import mcmc
from particles import state_space_models as ssm

from benchmarks.workers import (
    MU,
    MU_PRIOR,
    PHI,
    PHI_PRIOR,
    PMMH_ITERATIONS,
    PSI,
    SIGMA_PRIOR,
    STUDENT_DF,
    Job,
    Runner,
    covariances,
    serve,
)


class Volatility(ssm.StateSpaceModel):
    def PX0(self) -> Any:
        return dists.MvNormal(loc=np.full(self.d, MU), cov=self.state_cov / (1 - PHI**2))

    def PX(self, t: int, xp: Any) -> Any:
        return dists.MvNormal(loc=MU + PHI * (xp - MU), cov=self.state_cov)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.MvNormal(loc=np.zeros(self.d), scale=np.exp(x / 2), cov=self.return_cov)


class StudentVolatility(Volatility):
    def PX(self, t: int, xp: Any) -> Any:
        means = (MU + PHI * (xp - MU)).T
        return dists.IndepProd(*(dists.Student(STUDENT_DF, mean, PSI**0.5) for mean in means))


def make_model(job: Job) -> Any:
    if job.d == 1:  # its scalar model is faster than a 1 x 1 multivariate one
        return ssm.StochVol(mu=MU, rho=PHI, sigma=PSI**0.5)
    state_cov, return_cov = covariances(job.d)
    model = StudentVolatility if job.variant == "student" else Volatility
    return model(d=job.d, state_cov=state_cov, return_cov=return_cov)


def pmmh(job: Job, y: np.ndarray, seed: int) -> dict[str, Any]:
    """Run its adaptive random walk from the true parameters, and drop the first tenth."""
    np.random.seed(seed)  # noqa: NPY002
    laws = {
        "mu": dists.Normal(*MU_PRIOR),
        "rho": dists.Beta(*PHI_PRIOR),
        "sigma": dists.Gamma(*SIGMA_PRIOR),
    }
    prior, n_iterations = dists.StructDist(laws), PMMH_ITERATIONS * len(y) // job.steps
    sampler = mcmc.PMMH(
        niter=n_iterations,
        ssm_cls=ssm.StochVol,
        prior=prior,
        data=y,
        Nx=job.n,
        theta0=np.array([(MU, PHI, PSI**0.5)], dtype=prior.dtype),
        rw_cov=np.diag([0.2, 0.04, 0.07]) ** 2,
    )
    sampler.run()
    return {name: sampler.chain.theta[name][None, n_iterations // 10 :] for name in laws}


def prepare(job: Job, y: np.ndarray) -> Runner:
    if job.task == "pmmh":
        return lambda seed: pmmh(job, y, seed)
    fk = ssm.Bootstrap(ssm=make_model(job), data=y)

    def run_filter(seed: int, keep: bool) -> Any:
        np.random.seed(seed)  # noqa: NPY002
        run = particles.SMC(
            fk=fk, N=job.n, qmc=job.method == "sqmc", ESSrmin=1, store_history=keep, collect="off"
        )
        run.run()
        return run

    def mean_path(history: Any) -> dict[str, Any]:
        sample = (
            history.backward_sampling_qmc if job.method == "sqmc" else history.backward_sampling_ON2
        )
        return {"mean": np.mean(sample(job.n), axis=1)}

    if job.task == "filter":
        return lambda seed: {"log_likelihood": run_filter(seed, False).logLt}
    if job.task == "filter and paths":
        return lambda seed: mean_path(run_filter(seed, True).hist)
    history = run_filter(0, True).hist
    return lambda seed: mean_path(history)


if __name__ == "__main__":
    serve(prepare, warm_in_full=False)
