"""The software GPU itself, against NumPy and SciPy, through CuPy and CUDA C."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import special

from tests.software_gpu.device import DeviceFault
from tests.software_gpu.translation import translate

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("device")]


@pytest.fixture
def cupy():
    import cupy

    return cupy


def kernel(cupy, body, parameters="double *x"):
    source = f'extern "C" __global__ void k({parameters}) {{ int i = threadIdx.x; {body} }}'
    return cupy.RawKernel(source, "k")


def elementwise(cupy, expression, a, b, result=None):
    out = cupy.empty(a.shape, result or a.dtype)
    function = cupy.ElementwiseKernel("T a, T b", "R c", f"c = {expression}")
    return function(cupy.asarray(a), cupy.asarray(b), out).get()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_nvidias_maths_library_gives_numpys_values(cupy, dtype):
    import cupyx.scipy.special

    x = np.append(np.random.default_rng(0).normal(size=500) * 5, [0, -0.0, np.inf, -np.inf, np.nan])
    x, close = x.astype(dtype), {"rtol": 16 * np.finfo(dtype).eps, "atol": np.finfo(dtype).tiny}
    names = ["exp", "log", "log1p", "expm1", "sqrt", "sin", "arctan", "tanh", "floor", "rint"]
    with np.errstate(all="ignore"):
        for name in names:
            found = getattr(cupy, name)(cupy.asarray(x)).get()
            np.testing.assert_allclose(found, getattr(np, name)(x), **close, err_msg=name)
    np.testing.assert_allclose(
        cupyx.scipy.special.erf(cupy.asarray(x)).get(), special.erf(x), **close
    )


@pytest.mark.parametrize("dtype", ["int32", "uint32", "int64", "uint64"])
def test_integers_wrap_shift_and_divide_as_numpys(cupy, dtype):
    limits = np.iinfo(dtype)
    a, b = np.random.default_rng(0).integers(limits.min, limits.max, (2, 500), dtype)
    b >>= np.arange(500, dtype=dtype) % (limits.bits - 4)

    def mix(xp, a, b):
        shift = b & (limits.bits - 1)
        return [a * b + a, (a >> shift) ^ (a << shift), a // (b | 1), xp.minimum(a, b) - ~b]

    for found, expected in zip(mix(cupy, *map(cupy.asarray, (a, b))), mix(np, a, b), strict=True):
        np.testing.assert_array_equal(found.get(), expected, strict=True)


@pytest.mark.parametrize(
    ("expression", "exact"),
    [
        ("__umul64hi(a, b)", lambda a, b: a * b >> 64),
        ("__popcll(a) + 99 * __clzll(b)", lambda a, b: a.bit_count() + 99 * (64 - b.bit_length())),
        ("__brevll(a)", lambda a, b: int(f"{a:064b}"[::-1], 2)),
        ("__funnelshift_l(a, b, 5)", lambda a, b: (b << 5 | a % 2**32 >> 27) % 2**32),
        ("__byte_perm(a, b, 0x4023)", lambda a, b: int.from_bytes(
            bytes([b & 255, a & 255, a >> 16 & 255, a >> 24 & 255]))),
    ],
)  # fmt: skip
def test_bit_operations_are_pythons(cupy, expression, exact):
    a, b = np.random.default_rng(0).integers(2**64, size=(2, 64), dtype=np.uint64)
    b >>= np.arange(64, dtype=np.uint64)
    assert elementwise(cupy, expression, a, b).tolist() == list(map(exact, a.tolist(), b.tolist()))


def test_directed_rounding_brackets_the_exact_result(cupy):
    a, b = np.random.default_rng(0).normal(size=(2, 200))
    down, up = (elementwise(cupy, f"__dmul_{way}(a, b)", a, b) for way in ("rd", "ru"))
    for low, high, x, y in zip(down, up, a, b, strict=True):
        assert low < Fraction(x) * Fraction(y) < high == np.nextafter(low, np.inf)


def test_conversions_saturate_and_single_precision_flushes_to_zero(cupy):
    x = np.array([1e30, -1e30, np.nan, -2.7], np.float32)
    assert elementwise(cupy, "(int)a", x, x, "int32").tolist() == [2**31 - 1, -(2**31), 0, -2]
    assert (cupy.asarray([3e-38, 1e-30], np.float32) / 4).get()[0] == 0


@pytest.mark.parametrize("is_reversed", [False, True])
def test_reductions_scans_and_atomics(cupy, device, is_reversed):
    device.reversed, x = is_reversed, np.random.default_rng(0).integers(-50, 50, (37, 300))
    for function in (
        lambda xp, x: xp.sum(x),
        lambda xp, x: xp.argmax(x * 1000 + xp.arange(300), axis=1),
        lambda xp, x: xp.cumsum(x),
        lambda xp, x: xp.cumsum(x, axis=1),
        lambda xp, x: xp.bincount(x.ravel() + 50),
    ):
        np.testing.assert_array_equal(function(cupy, cupy.asarray(x)).get(), function(np, x))


def test_shuffles_and_votes_stay_in_their_warp(cupy):
    body = """
        x[i] = __shfl_xor_sync(~0u, i, 5); x[64 + i] = __shfl_down_sync(~0u, i, 3);
        x[128 + i] = __shfl_up_sync(~0u, i, 1, 8); x[192 + i] = __ballot_sync(~0u, i % 33 == 1);"""
    kernel(cupy, body)((1,), (64,), (x := cupy.empty((4, 64)),))
    i = np.arange(64)
    expected = [i ^ 5, np.where(i % 32 < 29, i + 3, i), np.where(i % 8, i - 1, i), 2 << i // 32]
    np.testing.assert_array_equal(x.get(), expected)


@pytest.mark.filterwarnings("ignore:.*Grid size")
def test_numba_launches_its_own_kernels_on_cupys_arrays(cupy):
    from numba import cuda

    @cuda.jit
    def cube(x):
        x[cuda.grid(1)] **= 3

    cube[2, 4](x := cupy.arange(8.0))
    np.testing.assert_array_equal(x.get(), np.arange(8.0) ** 3)


def test_sorts_and_products_stand_in_for_the_libraries(cupy):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(3, 4, 5)), rng.normal(size=(3, 5, 2))
    for function in (
        lambda xp, a, b: a[0] @ b[1],
        lambda xp, a, b: b[0].T @ a[1].T,
        lambda xp, a, b: a @ b,
        lambda xp, a, b: a[:, None] @ b[:2],
        lambda xp, a, b: xp.sort(a) + xp.argsort(a),
    ):
        found = function(cupy, cupy.asarray(a), cupy.asarray(b)).get()
        np.testing.assert_allclose(found, function(np, a, b))


@pytest.mark.parametrize("barrier", ["__syncthreads();", ""])
def test_only_a_barrier_makes_a_neighbours_write_visible(cupy, device, barrier):
    body = f"volatile __shared__ double s[64]; s[i] = i; {barrier} x[i] = s[(i + 1) % 64];"
    for device.reversed in (False, True):
        kernel(cupy, body)((1,), (64,), (x := cupy.empty(64),))
        assert np.array_equal(x.get(), np.roll(np.arange(64), -1)) == bool(barrier)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("x[i + 1] = 0;", "out of bounds, in thread 6"),
        ("x[i] = x[i - 1];", "out of bounds, in thread 0"),
        ("x[i + (1L << 40)] = 0;", "out of bounds"),
        ("volatile __shared__ double s[6]; s[i] = 1; x[i] = s[0];", "out of bounds, in thread 6"),
        ("extern __shared__ double s[]; s[i] = x[i];", "out of bounds, in thread 4"),
        ("*(double *)((char *)x + i) = 0;", "misaligned"),
        ("if (i == 2) __trap();", "a trap, in thread 2"),
    ],
)
def test_a_stray_access_is_a_fault(cupy, device, body, words):
    kernel(cupy, body)((1,), (7,), (cupy.zeros(7),), shared_mem=32)
    with pytest.raises(DeviceFault, match=words):
        device.raise_faults()


def test_memory_that_is_freed_or_on_another_card_is_out_of_reach(cupy, device):
    fill, address = kernel(cupy, "x[i] = 1;"), cupy.zeros(7).data.ptr
    fill((1,), (7,), (np.uint64(address),))
    with pytest.raises(DeviceFault, match="out of bounds"):
        device.raise_faults()
    with cupy.cuda.Device(1):
        elsewhere = cupy.empty(7)
    fill((1,), (7,), (np.uint64(elsewhere.data.ptr),))
    with pytest.raises(DeviceFault, match="another device"):
        device.raise_faults()


def test_unwritten_memory_is_nan_and_traffic_is_counted(cupy, device):
    assert np.isnan((cupy.empty(3) + cupy.asarray([1.0, 2, 3])).get()).all()
    assert (device.launches.total(), device.traffic["upload"], device.traffic["download"]) == (
        1,
        1,
        1,
    )


def test_an_unknown_instruction_is_named():
    with pytest.raises(NotImplementedError, match=r"wmma\.load"):
        translate(".entry k() { wmma.load.a 0; }")
