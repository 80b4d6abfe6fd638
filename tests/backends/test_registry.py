import importlib.metadata
import pickle
import sys
import threading

import array_api_strict
import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp.backends import current, registry
from tests.examples import case
from tests.processes import run_python


@pytest.fixture(autouse=True)
def _private_registry(monkeypatch):
    monkeypatch.setattr(current, "_default", None)
    monkeypatch.setattr(registry, "_factories", dict(registry._factories))


def test_use_backend_nests_and_is_local_to_its_thread():
    sx.set_backend("numpy", dtype=np.float32)
    seen = []
    with sx.use_backend("strict") as backend:
        thread = threading.Thread(target=lambda: seen.append(sx.get_backend()))
        thread.start()
        thread.join()
        assert sx.get_backend() is backend
        assert backend.device == array_api_strict.Device("device1")
    assert seen == [sx.get_backend()]
    assert (seen[0].name, seen[0].dtype) == ("numpy", np.float32)


def test_the_environment_sets_the_default(monkeypatch):
    monkeypatch.setenv("SQMC_XP_BACKEND", "nonsense")
    with pytest.raises(ValueError, match="SQMC_XP_BACKEND must be one of 'numpy'"):
        sx.get_backend()
    monkeypatch.setenv("SQMC_XP_BACKEND", "strict")
    assert sx.get_backend().name == "strict"


def test_a_failed_selection_changes_nothing():
    sx.register_backend("absent", lambda: importlib.import_module("no_such_library"))
    sx.set_backend("strict")
    with pytest.raises(sx.BackendUnavailableError, match="no_such_library"):
        sx.set_backend("absent")
    with pytest.raises(sx.BackendUnavailableError, match="cannot hold float64"):
        sx.set_backend("strict32")
    with pytest.raises(ValueError, match="dtype"):
        sx.set_backend("numpy", dtype="float16")
    with pytest.raises(ValueError, match="backend name must be one of"):
        sx.set_backend("numpi")
    assert sx.get_backend().name == "strict"
    assert "absent" not in sx.available_backends()


def test_bad_registrations():
    with pytest.raises(ValueError, match="reserved"):
        sx.register_backend("numpy", lambda: sx.Backend(np))
    with pytest.raises(TypeError, match="factory"):
        sx.register_backend("mine", sx.Backend(np))
    with pytest.raises(ValueError, match="unknown names"):
        sx.Backend(np, kernels={"sobel": print})


def test_only_a_built_in_backend_takes_a_device():
    with sx.use_backend("numpy", device="cpu") as backend:
        assert backend.device == "cpu"
    for name in ("numpy", "strict"):
        with pytest.raises(ValueError, match="device"):
            sx.set_backend(name, device=1)


def test_a_users_own_torch_takes_precedence(monkeypatch):
    monkeypatch.setattr(registry, "_instances", dict(registry._instances))
    sx.register_backend("torch", lambda: sx.Backend(np))
    with sx.use_backend("torch") as backend:
        assert backend.xp is np


def test_without_pytorch_the_error_names_the_extra(monkeypatch):
    monkeypatch.setattr(registry, "_instances", {})
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(sx.BackendUnavailableError, match=r"not installed.*\[torch\]"):
        sx.set_backend("torch")


def test_an_entry_point_adds_a_backend(tmp_path, monkeypatch):
    (tmp_path / "plugin_for_test.py").write_text(
        "import numpy, sqmc_xp\ndef make(): return sqmc_xp.Backend(numpy)\n"
    )
    info = tmp_path / "plugin_for_test-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: plugin_for_test\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[sqmc_xp.backends]\nplugged = plugin_for_test:make\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "plugged" in sx.available_backends()
    with sx.use_backend("plugged"):
        assert sx.particle_filter(*case("nile", 3)[:2]).backend.name == "plugged"


def test_a_result_remembers_its_backend():
    with sx.use_backend("strict"):
        run = sx.particle_filter(*case("nile", 3)[:2], n_particles=16)
    smoothed = sx.smooth_marginals(run)
    assert smoothed.backend.name == "strict"
    assert smoothed.weights.device == array_api_strict.Device("device1")


def test_a_backend_is_pickled_by_name(backend):
    assert pickle.loads(pickle.dumps(backend)) is backend


def test_asarray_follows_like(backend):
    x = sx.asarray([[0.1, 2]])
    assert backend.owns(x)
    assert x.dtype == backend.dtype
    with sx.use_backend("numpy"):
        assert backend.owns(sx.asarray([1, 2], like=x))
    assert sx.asarray(3, like=x).dtype == x.dtype
    assert sx.asarray([True, False], like=x).dtype == backend.xp.bool
    first = sx.asarray([1.0, 2.0], like=x)
    first[0] = 9
    assert sx.to_numpy(sx.asarray([1.0, 2.0], like=x)).tolist() == [1, 2]


def test_importing_the_package_loads_nothing_heavy():
    loaded = run_python("import sys, sqmc_xp; print(*sys.modules)").split()
    assert not {"cupy", "torch", "numba", "numba.cuda", "matplotlib", "pandas", "polars"} & set(
        loaded
    )
