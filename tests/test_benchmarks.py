"""The benchmarks run and write what they promise. Their timings are not judged here."""

import json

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
