"""Each backend's kernels against the portable ones, and those against brute force."""

import dataclasses

import array_api_strict
import numpy as np
import pytest
from scipy import special

import sqmc_xp as sx
from sqmc_xp.backends import activated, registry
from sqmc_xp.backends.cpu.hilbert import two_digit_order
from sqmc_xp.backends.kernels import Kernels
from sqmc_xp.backends.portable.backward import GaussianSources
from sqmc_xp.backends.stages import Strata
from sqmc_xp.backends.trials import TRIALS, mismatch
from tests.scenarios import SCENARIOS

pytestmark = pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")


def test_every_kernel_has_trials():
    assert set(TRIALS) > {field.name for field in dataclasses.fields(Kernels)}


@pytest.mark.parametrize("kernel", TRIALS)
@pytest.mark.parametrize("n", [1, 7, 700])
def test_each_kernel_matches_its_portable_version(backend, kernel, n):
    assert mismatch(backend, kernel, n) is None


@pytest.mark.parametrize("kernel", [field.name for field in dataclasses.fields(Kernels)])
def test_the_comparison_notices_a_wrong_kernel(kernel):
    def nudge(result):
        if isinstance(result, tuple):
            return nudge(result[0]), *result[1:]
        return result * (1 + 1e-6) if result.dtype.kind == "f" else np.roll(result, 1)

    right = getattr(Kernels(), kernel)
    broken = sx.Backend(np, kernels={kernel: lambda *arguments: nudge(right(*arguments))})
    assert kernel in mismatch(broken, kernel, 70)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("n", "d", "n_axes", "bits"),
    [
        (1, 1, 1, 8),
        (7, 2, 2, 6),
        (700, 3, 1, 19),
        (5000, 2, 2, 13),
        (70, 9, 9, 3),
        (2**17, 2, 1, 9),
    ],
)
def test_fused_stages_give_what_the_stages_do(dtype, n, d, n_axes, bits):
    with sx.use_backend("numpy", dtype=dtype) as backend:
        fused = backend.kernels
    rng = np.random.default_rng(n)
    x = rng.normal(size=(n, d)).astype(dtype).round(2)  # with ties
    log_weights = np.where(np.arange(n) % 5 == 1, -np.inf, rng.normal(size=n)).astype(dtype)
    coordinates = x if n_axes == d else x[:, -n_axes:]
    arguments = (x, log_weights, -0.3, coordinates, bits, x[:, 0].round(), np.arange(n) // 2)
    found, expected = fused.weigh(*arguments), Kernels.weigh(fused, *arguments)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    np.testing.assert_array_equal(found[4], x[found[3] // 2, 0].round())
    for count in (n, 4 * n, n // 4 + 1):  # in double precision, where exp's rounding moves no draw
        arguments = (x.astype(float), found[1].astype(float), count, Strata(2**64 - 5))
        np.testing.assert_equal(fused.resample(*arguments), Kernels().resample(*arguments))


def call(backend, kernel, *arguments):
    def move(value):
        if isinstance(value, GaussianSources):
            return GaussianSources(*map(move, value))
        if not isinstance(value, np.ndarray):
            return value
        return backend.real(value) if value.dtype.kind == "f" else backend.constant(value)

    with activated(backend):
        return sx.to_numpy(getattr(backend.kernels, kernel)(*map(move, arguments)))


def test_the_normal_quantile_is_scipys(backend):
    smallest = -300 if backend.itemsize == 8 else -37
    tails = np.logspace(smallest, -1, 600)
    u = np.concatenate([[0, 1], tails, 1 - tails, np.linspace(0.01, 0.99, 999)])
    u = u.astype(backend.dtype_name)[:, None]
    z = call(backend, "gaussian_ppf", u, np.zeros(1), None, None)
    np.testing.assert_allclose(z, special.ndtri(u.astype(float)), rtol=20 * np.finfo(u.dtype).eps)


def test_the_inverse_cdf_never_overruns_or_picks_a_zero_weight(backend):
    weights = np.random.default_rng(0).random(2**20)
    weights[[0, 1, -1]] = 0
    weights /= weights.sum()
    ticks = np.array([0, 2**31, 2**32 - 1])
    first, middle, last = call(backend, "inverse_cdf", weights, ticks)
    assert (first, last) == (2, 2**20 - 2)
    assert abs(middle - np.searchsorted(np.cumsum(weights), 0.5)) <= 1


def test_weights_of_nan_give_valid_indices(backend):
    ticks = np.array([0, 5, 2**32 - 1])
    indices = call(backend, "inverse_cdf", np.full(9, np.nan), ticks)
    assert ((indices >= 0) & (indices < 9)).all()


def test_backward_sums_and_draws_equal_brute_force(backend):
    rng = np.random.default_rng(0)
    centres, targets, u = rng.normal(size=(600, 2)), rng.normal(size=(50, 2)), rng.random(50)
    targets[7] = 45  # this row underflows unless it is taken relative to its own peak
    log_weights = np.where(rng.random(600) < 0.3, -np.inf, rng.normal(size=600))
    weights = rng.dirichlet(np.ones(50))
    distances = ((targets[:, None] - centres) ** 2).sum(axis=-1)
    rows = special.softmax(log_weights - distances / 2, axis=1)
    sources = GaussianSources(centres, log_weights)
    sums = call(backend, "gaussian_sums", sources, targets, weights)
    np.testing.assert_allclose(sums, weights @ rows, rtol=1e-11 if backend.itemsize == 8 else 1e-3)
    expected = [np.searchsorted(np.cumsum(row), v) for row, v in zip(rows, u, strict=True)]
    assert call(backend, "gaussian_draws", sources, targets, u).tolist() == expected


def test_a_registered_kernel_gets_and_gives_unsigned_integers(monkeypatch):
    seen, portable = {}, Kernels()

    def spy(name, result_type=None):
        def kernel(*arguments):
            arrays = (each for each in arguments if isinstance(each, np.ndarray))
            seen[name] = [each.dtype.name for each in arrays if each.dtype.kind in "iu"]
            result = getattr(portable, name)(*arguments)
            return result.astype(result_type or result.dtype)

        return kernel

    kernels = {name: spy(name) for name in ("sobol", "key_order", "inverse_cdf")}
    kernels |= {"strata": spy("strata", "uint32"), "hilbert_keys": spy("hilbert_keys", "uint64")}
    monkeypatch.setitem(registry._factories, "spied", lambda: sx.Backend(np, kernels=kernels))
    with sx.use_backend("spied") as backend:
        found = SCENARIOS["paths-continuous"](4, 0)
    np.testing.assert_allclose(found, SCENARIOS["paths-continuous"](4, 0))
    assert [mismatch(backend, name, 70) for name in kernels] == [None] * 5
    assert [seen[name] for name in kernels] == [["uint32"], ["uint64"], ["uint32"], [], []]


def test_no_algorithm_needs_an_unsigned_type(monkeypatch):
    for bits in (8, 16, 32, 64):
        monkeypatch.delattr(array_api_strict, f"uint{bits}")
    make = type(array_api_strict.asarray(0))._new

    def signed_only(x, device):
        assert x.dtype.kind != "u"
        return make(x, device=device)

    monkeypatch.setattr(type(array_api_strict.asarray(0)), "_new", staticmethod(signed_only))
    with sx.use_backend("strict"):
        for name in ("sqmc", "multinomial", "summaries", "paths-continuous", "paths-mixed"):
            assert np.isfinite(SCENARIOS[name](4, 0)[0]).all()
        with pytest.raises(AssertionError):
            array_api_strict.asarray(np.zeros(1, np.uint32))


@pytest.mark.parametrize("n", [1, 7, 32, 33])
def test_a_few_keys_are_sorted_stably(n):
    keys, order = np.random.default_rng(n).integers(5, size=(1, n)) << 9, np.empty(n, np.int64)
    two_digit_order(keys.astype(np.uint64), 12, order)
    np.testing.assert_array_equal(order, np.argsort(keys[0], kind="stable"))


@pytest.mark.parametrize("leading", [((), ()), ((4,), ()), ((4,), (4,))], ids=str)
def test_the_twists_stages_are_their_formulas(backend, leading):
    (rows, own), rng = leading, np.random.default_rng(0)
    e, x = rng.normal(size=(*rows, 9, 2)), rng.normal(size=(*rows, 9, 3))
    centre, shift, slope = rng.normal(size=(3, *own, 3, 1))
    gain, root = rng.normal(size=(2, *own, 3, 3))
    root, curvature, s = np.tril(root), gain @ gain.mT, x - centre.mT
    z = (shift.mT + s @ gain.mT + e @ root[..., :2].mT)[..., :2]
    bent = np.einsum("...ni,...ij,...nj->...n", s, curvature, s)
    kernels = (backend.for_batches() if rows else backend).kernels
    with activated(backend):
        found = (
            *kernels.twisted_scores(*map(backend.real, (e, x, centre, shift, gain, root))),
            kernels.quadratic(*map(backend.real, (x, centre, slope, curvature))),
        )
    expected = z, np.sum(e**2 - z**2, axis=-1) / 2, (s @ slope)[..., 0] - bent / 2
    for values, exact in zip(found, expected, strict=True):
        np.testing.assert_allclose(sx.to_numpy(values), exact, atol=1e-4)
