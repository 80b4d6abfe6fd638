"""What is particular to the torch backend: networks in a model, gradients and devices."""

import pickle

import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp import distributions as dist
from sqmc_xp.backends import registry
from sqmc_xp.backends.trials import TRIALS, mismatch
from sqmc_xp.cli import main
from sqmc_xp.cli.laws import FAMILIES, law_mismatch
from tests import plain
from tests.montecarlo import assert_agrees, assert_unbiased, replicates
from tests.scenarios import SCENARIOS

pytestmark = pytest.mark.torch


@pytest.fixture
def torch():
    import torch

    return torch


class Neural(sx.StateSpaceModel):
    def __init__(self, network):
        self.network = network

    def initial(self):
        return dist.Normal([0.0, 0.0], 1.0)

    def transition(self, t, x_prev):
        return dist.Normal(self.network(x_prev), 0.6)

    def observation(self, t, x):
        return dist.Normal(x[..., 0:1], 1.0)


def linear_network(torch):
    """Return two layers as they come from training, and the same model for Kalman."""
    inner, outer = (
        np.array([[1, 0.5], [-0.5, 1], [0.25, 0]]),
        np.array([[2, -1, 1], [0, 2, -1]]) / 4,
    )
    layers = [torch.nn.Linear(*matrix.T.shape, bias=False) for matrix in (inner, outer)]
    for layer, matrix in zip(layers, (inner, outer), strict=True):
        layer.weight.data = torch.tensor(matrix, dtype=torch.float32)
    twin = sx.models.LinearGaussian(
        F=outer @ inner, Q=0.36 * np.eye(2), H=[[1, 0]], R=1, mean0=[0, 0], cov0=np.eye(2)
    )
    return torch.nn.Sequential(layers[0], torch.nn.Dropout(0.5), layers[1]), twin


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_linear_network_gives_kalmans_answer(torch, dtype):
    network, twin = linear_network(torch)
    y = sx.simulate(twin, 10, seed=0)[1]
    exact = sx.kalman_smoother(twin, y)

    def estimates(seed):
        run = sx.particle_filter(Neural(network), y, n_particles=512, seed=seed)
        smoothed, paths = sx.smooth_marginals(run), sx.sample_paths(run, seed=seed)
        assert not any(x.requires_grad for x in (run.particles, smoothed.weights, paths.paths))
        log_likelihoods.append(run.log_likelihood)
        return {"filtered": run.mean, "smoothed": smoothed.mean, "var": paths.var}

    log_likelihoods = []
    with sx.use_backend("torch", dtype=getattr(torch, dtype)):
        found = replicates(estimates, 24)
    assert_agrees(
        found, {"filtered": exact.filtered_mean, "smoothed": exact.mean, "var": exact.var}
    )
    assert_unbiased(log_likelihoods, exact.log_likelihood)
    assert network.training
    assert (network[0].weight.dtype, network[0].weight.requires_grad) == (torch.float32, True)


def test_a_run_keeps_the_weights_that_it_started_with(torch):
    network, _ = linear_network(torch)
    with sx.use_backend("torch"):
        run = sx.particle_filter(Neural(network), [0.3, 1.0, -0.5], seed=0)
    before = sx.smooth_marginals(run).mean
    network[0].weight.data *= 2
    np.testing.assert_array_equal(sx.smooth_marginals(run).mean, before)


def test_a_shared_network_records_no_gradients_and_a_change_in_it_is_noticed(torch):
    network = linear_network(torch)[0].double().eval()
    with sx.use_backend("torch"):
        run = sx.particle_filter(Neural(lambda x: network(x)), [0.3, 1.0, -0.5], seed=0)
        assert torch.is_grad_enabled()
    assert not sx.sample_paths(run).paths.requires_grad
    network[0].weight.data *= 2
    with pytest.raises(sx.ModelError, match="changed"):
        sx.smooth_marginals(run)


def test_a_model_may_be_a_module_with_parameters_of_its_own(torch):
    class Learnt(Neural, torch.nn.Module):
        def __init__(self, network):
            torch.nn.Module.__init__(self)
            self.network, self.noise = network, torch.nn.Parameter(torch.ones(1))

        def observation(self, t, x):
            return dist.Normal(x[..., 0:1], self.noise)

    network, _ = linear_network(torch)
    with sx.use_backend("torch"):
        found, expected = (
            sx.particle_filter(model(network), [0.3, 1.0], seed=0).mean
            for model in (Learnt, Neural)
        )
    np.testing.assert_allclose(found, expected)


def test_a_network_can_be_simulated_and_sent_to_workers(torch):
    network, twin = linear_network(torch)
    with sx.use_backend("torch", device="cpu"):
        states, y = sx.simulate(Neural(network), 5, seed=0)
        alone, spread = (
            sx.replicate(
                lambda seed: sx.particle_filter(Neural(network), y, seed=seed).mean,
                2,
                n_jobs=n,
                seed=0,
            )
            for n in (1, 2)
        )
    np.testing.assert_allclose(states, sx.simulate(twin, 5, seed=0)[0])
    np.testing.assert_array_equal(alone.values, spread.values)


def test_a_batch_shares_a_network(torch):
    network, twin = linear_network(torch)
    y, params = [0.3, 1.0, -0.5], {"row": [0, 1, 2]}
    with sx.use_backend("torch"):
        found = plain.log_likelihoods(lambda row: Neural(network), y, params, seed=0)
    expected = plain.log_likelihoods(lambda row: twin, y, params, proposal="bootstrap", seed=0)
    np.testing.assert_allclose(found, expected)


def test_layers_that_work_in_place_change_no_particle(torch):
    def results(inplace):
        model = Neural(layer := torch.nn.ReLU(inplace=inplace))
        with sx.use_backend("torch"):
            states, y = sx.simulate(model, 5, seed=0)
            run = sx.particle_filter(model, y, seed=0)
        return states, run.expect(layer), run.expect(lambda x: x), sx.smooth_marginals(run).mean

    np.testing.assert_array_equal(results(True), results(False))


def test_under_numpy_a_network_is_told_of_the_backend(torch):
    with pytest.raises(sx.ModelError, match="set_backend\\('torch'\\)"):
        sx.particle_filter(Neural(linear_network(torch)[0]), [0.3, 1.0])


def test_the_cpu_kernels_work_on_a_tensors_own_memory(torch):
    from sqmc_xp.backends.pytorch import _on_tensors

    x = torch.zeros(5, 3).T
    assert _on_tensors(lambda array: array, x).data_ptr() == x.data_ptr()


def test_devices_are_named_as_in_pytorch(torch):
    with sx.use_backend("torch", device=torch.device("cpu")) as backend:
        assert backend.device == torch.device("cpu")
        assert pickle.loads(pickle.dumps(backend)) is backend
    for device in ("cuda:99", "abacus", "meta"):
        with pytest.raises(sx.BackendUnavailableError, match=f"cannot use device '{device}'"):
            sx.use_backend("torch", device=device)


def test_check_passes(capsys):
    assert main(["check", "--backend", "torch", "--device", "cpu"]) == 0
    assert "Backend torch, float32, on cpu" in capsys.readouterr().out


@pytest.fixture
def as_on_a_card(torch, monkeypatch):
    """Register what other devices get, on the CPU."""
    from sqmc_xp.backends.pytorch import OnAnyDevice

    monkeypatch.setitem(registry._factories, "card", lambda: OnAnyDevice(torch.device("cpu")))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_portable_kernels_and_laws_of_other_devices(as_on_a_card, dtype):
    with sx.use_backend("card", dtype=dtype) as backend:
        faults = [mismatch(backend, kernel, 300) for kernel in TRIALS]
        faults += [law_mismatch(name, 301) for name in FAMILIES]
    assert list(filter(None, faults)) == []


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
@pytest.mark.parametrize("name", SCENARIOS)
def test_every_algorithm_as_on_other_devices(as_on_a_card, name):
    with sx.use_backend("card"):
        found = SCENARIOS[name](4, 7)
    for ours, theirs in zip(found, SCENARIOS[name](4, 7), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)
