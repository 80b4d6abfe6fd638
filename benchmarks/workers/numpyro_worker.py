"""A job for NumPyro: NUTS on the parameters and the state's shocks together."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as laws
from numpyro.infer import MCMC, NUTS

from benchmarks.workers import MU_PRIOR, PHI_PRIOR, PMMH_ITERATIONS, SIGMA_PRIOR, Job, Runner, serve

numpyro.enable_x64()


def volatility(y: jax.Array) -> None:
    """Not centred, which suits NUTS far better than sampling the states."""
    mu = numpyro.sample("mu", laws.Normal(*MU_PRIOR))
    phi = numpyro.sample("phi", laws.Beta(*PHI_PRIOR))
    sigma = numpyro.sample("sigma", laws.Gamma(*SIGMA_PRIOR))
    shocks = sigma * numpyro.sample("shocks", laws.Normal().expand([len(y)]))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
    _, x = jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, 0.0, shocks)
    numpyro.sample("y", laws.Normal(0.0, jnp.exp((mu + x) / 2)), obs=y)


def prepare(job: Job, y: np.ndarray) -> Runner:
    sampler = MCMC(
        NUTS(volatility), num_warmup=500, num_samples=2 * PMMH_ITERATIONS, progress_bar=False
    )

    def run(seed: int) -> dict[str, np.ndarray]:
        sampler.run(jax.random.key(seed), jnp.asarray(y[:, 0]))
        draws = sampler.get_samples(group_by_chain=True)
        return {name: np.asarray(draws[name]) for name in ("mu", "phi", "sigma")}

    return run


if __name__ == "__main__":
    serve(prepare, warm_in_full=True)
