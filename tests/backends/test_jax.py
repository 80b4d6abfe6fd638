"""JAX, plugged in as the manual says. It runs apart, as its settings and threads stay."""

import pytest

from tests.processes import run_python
from tests.test_docs import blocks_that_import

pytestmark = pytest.mark.jax


def test_check_passes():
    (registration,) = blocks_that_import("jax")
    code = registration + "from sqmc_xp.cli import main; main(['check', '--backend', 'jax'])"
    # Most of the time goes on compiling each operation for each shape.
    report = run_python(
        "import sqmc_xp as sx\n" + code, JAX_DISABLE_MOST_OPTIMIZATIONS="1", timeout=3000
    )
    assert "Backend jax, float32" in report
    assert report.endswith(" 0 failed\n"), report


def test_without_64_bits_the_error_gives_the_cure():
    code = """
import jax, sqmc_xp as sx
sx.register_backend("jax", lambda: sx.Backend(jax.numpy))
try:
    sx.set_backend("jax", dtype="float32")
except sx.BackendUnavailableError as error:
    print(error)
"""
    assert "jax_enable_x64" in run_python(code)
