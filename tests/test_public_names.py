"""What users may rely on. A name that is listed here can never be taken away."""

import importlib
import inspect
from pathlib import Path

import pytest

import sqmc_xp as sx

PUBLIC = {
    "sqmc_xp": """
        Backend BackendUnavailableError DataError DegeneracyWarning DegenerateWeightsError
        FeynmanKac ModelError OnlineFilter SqmcError StateSpaceModel array_namespace asarray
        available_backends datasets distributions fit forecast get_backend kalman_smoother models
        particle_filter particle_gibbs plot pmmh qmc register_backend replicate sample_paths
        set_backend simulate smooth_additive smooth_fixed_lag smooth_forward smooth_marginals
        smooth_two_filter to_numpy use_backend""",
    "sqmc_xp.distributions": """
        Beta Binomial Categorical Dirac Distribution Gamma Independent Laplace LogNormal Mixture
        MultivariateNormal NegativeBinomial Normal Poisson StudentT TruncatedNormal Uniform""",
    "sqmc_xp.models": """
        BearingsOnly BinomialAR LinearGaussian NonlinearGrowth PoissonAR StochasticVolatility
        ThetaLogistic""",
    "sqmc_xp.qmc": "hilbert_argsort hilbert_cells hilbert_keys sobol",
    "sqmc_xp.plot": "ess forecast gain paths states",
    "sqmc_xp.datasets": "nile us_growth",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_these_and_are_documented(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert all(inspect.getdoc(getattr(module, each)) for each in module.__all__)


def test_the_package_is_marked_as_typed():
    assert Path(sx.__file__).with_name("py.typed").exists()
