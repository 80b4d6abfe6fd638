"""What users may rely on. A name that is listed here can never be taken away."""

import importlib
import inspect
import json
from pathlib import Path

import pytest

import sqmc_xp as sx
from tests import signatures

PUBLIC = {
    "sqmc_xp": """
        Backend BackendUnavailableError DataError DegeneracyWarning DegenerateWeightsError
        FeynmanKac ModelError OnlineFilter Panel SqmcError StateSpaceModel array_namespace asarray
        available_backends datasets distributions fit forecast get_backend kalman_smoother
        log_likelihood log_likelihoods models predictions
        particle_filter particle_gibbs plot pmmh qmc register_backend replicate sample_paths
        set_backend simulate smc2 smooth smooth_additive smooth_fixed_lag smooth_forward
        smooth_marginals smooth_two_filter to_numpy use_backend""",
    "sqmc_xp.distributions": """
        Beta Binomial Categorical Dirac Distribution Gamma Independent Laplace LogNormal Mixture
        Multinomial MultivariateNormal NegativeBinomial Normal Poisson StudentT TruncatedNormal
        Uniform VonMises""",
    "sqmc_xp.models": """
        BearingsOnly BinomialAR LinearGaussian NonlinearGrowth PoissonAR StochasticVolatility
        ThetaLogistic SIR Heston""",
    "sqmc_xp.qmc": "hilbert_argsort hilbert_cells hilbert_keys sobol",
    "sqmc_xp.plot": "checks ess forecast gain paths profile states",
    "sqmc_xp.datasets": "nile us_growth",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_these_and_are_documented(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert all(inspect.getdoc(getattr(module, each)) for each in module.__all__)


def breaks(released, current):
    """Return the parameters for which a call that was right might no longer be."""
    now = {
        name: (position, kind, default) for position, (name, kind, default) in enumerate(current)
    }
    broken = []
    for position, (name, kind, default) in enumerate(released):
        new_position, new_kind, new_default = now.pop(name, (None, None, None))
        has_moved = kind.startswith("POSITIONAL") and new_position != position
        if has_moved or new_kind != kind or default not in (None, new_default):
            broken.append(name)
    required = (name for name, (_, kind, default) in now.items() if default is None)
    return broken + [name for name in required if not now[name][1].startswith("VAR")]


def test_every_released_signature_still_holds():
    released = json.loads((Path(__file__).parent / "data" / "released-signatures.json").read_text())
    assert len(released) > 300
    broken = {}
    for path, parameters in released.items():
        current = signatures.lookup(path)
        if (parameters is None) != (current is None) or breaks(parameters or [], current or []):
            broken[path] = current
    assert broken == {}


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, c=2, *, k=0, new=None: 0, []),
        (lambda a, c=2, b=1, *, k=0: 0, ["b"]),
        (lambda a, b=2, *, k=0: 0, ["b"]),
        (lambda a, *, b=1, k=0: 0, ["b"]),
        (lambda a, b=1, *, key=0: 0, ["k"]),
        (lambda a, b=1, *, k=0, new: 0, ["new"]),
    ],
)
def test_a_broken_signature_would_be_seen(changed, broken):
    released = signatures.parameters(lambda a, b=1, *, k=0: 0)
    assert breaks(released, signatures.parameters(changed)) == broken


def test_the_package_is_marked_as_typed():
    assert Path(sx.__file__).with_name("py.typed").exists()
