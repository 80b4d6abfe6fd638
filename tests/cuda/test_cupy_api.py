"""Everything that the library asks of an array namespace, looked up in the real CuPy.

CuPy imports without a driver. The calls are recorded while the algorithms run on
array-api-strict, and each must have its name, its signature and its dtype loop in CuPy.
"""

import inspect
import sys

import array_api_strict
import numpy as np
import pytest

import sqmc_xp as sx
from tests.scenarios import SCENARIOS

pytestmark = [pytest.mark.cuda, pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")]

Array = type(array_api_strict.asarray(0))
OPERATORS = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "pow",
    "floordiv": "floor_divide", "mod": "remainder", "and": "bitwise_and", "or": "bitwise_or",
    "xor": "bitwise_xor", "lshift": "bitwise_left_shift", "rshift": "bitwise_right_shift",
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal",
    "ne": "not_equal", "neg": "negative", "abs": "abs", "invert": "bitwise_invert",
    "matmul": "matmul",
}  # fmt: skip
# On CuPy these wait for the device, or fail without a word.
UNSAFE = {"clip", "nonzero", "repeat", "unique_values", "linalg.cholesky", "linalg.solve"}


def record_calls(monkeypatch):
    calls = set()

    def note(label, arguments, options):
        loop = "".join(a._array.dtype.char for a in arguments if isinstance(a, Array))
        calls.add((label, len(arguments), tuple(options), loop))

    def spy(owner, attribute, label):
        original = getattr(owner, attribute)

        def recorded(*arguments, **options):
            if sys._getframe(1).f_globals["__name__"].startswith("sqmc_xp"):
                note(label, arguments, options)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, attribute, recorded)

    for prefix, module in (("", array_api_strict), ("linalg.", array_api_strict.linalg)):
        for name in module.__all__:
            if inspect.isfunction(getattr(module, name)):
                spy(module, name, prefix + name)
    for operator, name in OPERATORS.items():
        for method in (f"__{operator}__", f"__r{operator}__"):
            if method in vars(Array):
                spy(Array, method, name)
    special = sx.Backend.special

    def recorded_special(backend, name, *arguments):
        if backend.xp is array_api_strict:  # the examples simulate their data on NumPy
            note(f"special.{name}", arguments, {})
        return special(backend, name, *arguments)

    monkeypatch.setattr(sx.Backend, "special", recorded_special)
    return calls


def problem_with(label, n_arguments, keywords, loop):
    import array_api_compat.cupy
    import cupy
    import cupyx.scipy.special

    *path, name = label.split(".")
    homes = {"linalg": array_api_compat.cupy.linalg, "special": cupyx.scipy.special}
    function = getattr(homes[path[0]] if path else array_api_compat.cupy, name, None)
    if function is None or label in UNSAFE:
        return "is missing or unsafe"
    if isinstance(function, cupy.ufunc):
        loops = [set(map(np.dtype, types.split("->")[0])) for types in function.types]
        if n_arguments != function.nin or set(map(np.dtype, loop)) not in loops:
            return f"has no loop {loop!r}"
    elif inspect.isfunction(function):
        try:
            inspect.signature(function).bind(*[None] * n_arguments, **dict.fromkeys(keywords))
        except TypeError as error:
            return str(error)
    return None


@pytest.mark.parametrize(("name", "dtype"), [("strict", "float64"), ("strict32", "float32")])
def test_cupy_has_every_function_and_loop_that_is_used(monkeypatch, name, dtype):
    calls = record_calls(monkeypatch)
    with sx.use_backend(name, dtype=dtype):
        for scenario in SCENARIOS.values():
            scenario(3, 0)
    assert {"searchsorted", "exp", "bitwise_xor", "linalg.diagonal"} <= {call[0] for call in calls}
    assert {call: problem for call in calls if (problem := problem_with(*call))} == {}


def test_the_lookup_can_fail():
    assert problem_with("special.stdtrit", 2, (), "dd")
    assert problem_with("bitwise_xor", 2, (), "dd")
    assert problem_with("take", 2, ("mode_of_ours",), "dl")


def test_the_backend_is_assembled_from_names_that_cupy_has(monkeypatch):
    import array_api_compat.cupy
    import cupy
    import cupyx.scipy.special

    from sqmc_xp.backends import gpu
    from sqmc_xp.backends.cuda import launching

    monkeypatch.setattr(gpu, "_require_device", lambda runtime: None)
    if cupy.cuda.runtime.driverGetVersion() == 0:  # as good as a card that cannot be used
        with pytest.raises(sx.BackendUnavailableError, match="cannot be used"):
            gpu.cupy_backend()
    monkeypatch.setattr(cupy, "zeros", np.zeros)
    monkeypatch.setattr(cupy.cuda, "Device", lambda: "a device")
    monkeypatch.setattr(cupy.cuda.runtime, "memGetInfo", lambda: (5, 9))
    monkeypatch.setattr(gpu, "Backend", lambda *arguments, **options: (arguments, options))
    (xp, _), options = gpu.cupy_backend()
    assert xp is array_api_compat.cupy
    assert sx.Backend(np, kernels=options["kernels"]).kernels.sobol is options["kernels"]["sobol"]
    assert {"f->f", "d->d"} <= set(cupyx.scipy.special.ndtri.types)
    assert callable(xp.ascontiguousarray)
    assert callable(cupy.get_default_memory_pool().free_bytes)
    assert callable(cupy.cuda.runtime.getDeviceProperties)
    assert callable(launching.cuda.external_stream)
    assert cupy.cuda.Stream.null.ptr == 0
    assert callable(cupy.cuda.Stream.null.synchronize)
    assert cupy.ndarray.__weakrefoffset__  # a model's arrays are tied to their host values so


def test_without_a_driver_the_error_says_so():
    import cupy

    if cupy.cuda.runtime.driverGetVersion() == 0:
        with pytest.raises(sx.BackendUnavailableError, match="No NVIDIA driver"):
            sx.set_backend("cupy")
    else:
        assert cupy.cuda.runtime.driverGetVersion() >= 12000
