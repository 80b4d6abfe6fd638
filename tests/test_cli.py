import re
import sys

import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp.cli import main


def test_the_data_sets_have_their_known_figures():
    assert sx.datasets.nile().shape == (100,)
    growth = sx.datasets.us_growth()
    assert growth.shape == (202, 2)
    deviations = np.std(growth[:100, 0]), np.std(growth[100:190, 0])
    assert deviations == pytest.approx((1.08, 0.51), abs=0.01)


def test_the_demo_shows_the_calm_after_the_mid_1980s(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--backend", "numpy", "--particles", "256"]) == 0
    text = capsys.readouterr().out
    assert "Backend numpy, float64, 256 particles" in text
    gdp = {decade: float(value) for decade, value in re.findall(r"(\d{4})s +([\d.]+)", text)}
    assert gdp["1990"] < 0.65 * gdp["1970"]
    sqmc, smc = map(float, re.search(r"smoothed state +(\S+) +(\S+)", text).groups())
    assert sqmc < smc
    assert (tmp_path / "sqmc_xp_demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")
def test_the_demo_runs_without_matplotlib(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["demo", "--particles", "16"]) == 0
    assert "Install matplotlib" in capsys.readouterr().out


def test_an_unknown_backend_is_one_line_of_error(capsys):
    assert main(["demo", "--backend", "gpu"]) == 1
    assert capsys.readouterr().err.startswith("error: backend name must be one of 'numpy'")


def test_check_passes_on_numpy(capsys):
    assert main(["check"]) == 0
    report = capsys.readouterr().out
    assert f"numpy {np.__version__}" in report
    assert "Backend numpy, float32, on cpu" in report
    assert report.endswith(" 0 failed\n")


def test_check_fails_for_a_wrong_kernel_and_the_algorithms_on_it(capsys, monkeypatch):
    from sqmc_xp.backends import cpu, registry

    def blunt(sources, targets, weights):
        return cpu.KERNELS["gaussian_sums"](sources, 0.8 * targets, weights)

    faulty = sx.Backend(np, kernels=cpu.KERNELS | {"gaussian_sums": blunt})
    monkeypatch.setitem(registry._factories, "faulty", lambda: faulty)
    assert main(["check", "--backend", "faulty"]) == 1
    failed = re.findall(r"  (.+?) +FAILED", capsys.readouterr().out)
    assert failed == ["kernel gaussian_sums", "marginal smoother"] * 2
