"""The benchmarks run and write what they promise. Their timings are not judged here."""

import json

import numpy as np
import pytest

from benchmarks import quadrature
from tests import exact
from tests.processes import run_python


def run_benchmark(name, *arguments):
    argv = [name, *map(str, arguments)]
    return run_python(f"import sys; from benchmarks.{name} import main; sys.argv = {argv}; main()")


def test_the_sweep_writes_json_and_a_picture(tmp_path):
    run_benchmark(
        "scaling", "--dtype", "float32", "--steps", 3, "--budget", 0, "--output", tmp_path
    )
    written = json.loads((tmp_path / "scaling-numpy-float32.json").read_text())
    assert written["dtype"] == "float32"
    assert [rows[0]["n"] for rows in written["figures"].values()] == [256] * 3
    assert (tmp_path / "scaling-numpy-float32.png").read_bytes().startswith(b"\x89PNG")


def test_the_quadrature_gives_the_reference_figures():
    y, smoothed_x1 = exact.sv2()
    mean, log_likelihood = quadrature.smooth(y)
    np.testing.assert_allclose(mean[:, 0], smoothed_x1, atol=1e-9)
    assert log_likelihood == pytest.approx(exact.SV2_LOG_LIKELIHOOD, abs=1e-6)


@pytest.mark.slow
def test_the_quick_reproduction_shows_a_gain(tmp_path):
    run_benchmark("reproduce", "--quick", "--output", tmp_path)
    gains = json.loads((tmp_path / "reproduction.json").read_text())["figures"]["median gain"][
        "256"
    ]
    assert min(gains[name] for name in ("marginal", "Algorithm 3", "hybrid", "sequential")) > 1
    assert len(list(tmp_path.glob("*.png"))) == 3
