"""Each library in an environment and a process of its own."""

import json
import subprocess
import sys
import venv
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.model import returns
from benchmarks.workers import Job

ROOT = Path(__file__).parents[1]
OURS, RELEASE = "sqmc_xp", "162edb8"  # the second is the commit of our first release
PEERS = {
    "particles": "particles==0.4",
    "smcx": "smcx==2.1.0",
    "cuthbert": "cuthbert==0.1.1",
    "numpyro": "numpyro==0.22.0",
    "pypomp": "pypomp==1.1.0",
}


@cache
def interpreter(library: str) -> str:
    """Return the Python that has `library`, installing a peer if need be."""
    if library in (OURS, RELEASE):
        return sys.executable
    home = ROOT / "benchmarks" / ".peers" / PEERS[library].replace("==", "-")
    python = home / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    if not (home / "installed").exists():
        print(f"Installing {PEERS[library]}", file=sys.stderr)
        venv.create(home, with_pip=True, clear=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", PEERS[library]], check=True)
        (home / "installed").touch()
    return str(python)


def checkout(library: str) -> Path:
    """Return the folder to run `library` in. The release comes from this clone's history."""
    if library != RELEASE:
        return ROOT
    if not (folder := ROOT / "benchmarks" / ".peers" / RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder


class Contenders:
    """Starts each worker when it is first needed. Only one computes at a time."""

    def __init__(self) -> None:
        self._workers: dict[tuple[str, str], subprocess.Popen[str]] = {}

    def __enter__(self) -> "Contenders":
        return self

    def __exit__(self, *exception: object) -> None:
        for worker in self._workers.values():
            worker.communicate()

    def run(self, library: str, job: Job, seed: int, y: Any = None) -> dict[str, Any]:
        """Return the seconds and estimates of one run of `job`, by default on the paper's data."""
        if (library, job.dtype) not in self._workers:  # JAX fixes its precision as it starts
            module = f"benchmarks.workers.{OURS if library == RELEASE else library}_worker"
            self._workers[library, job.dtype] = subprocess.Popen(
                [interpreter(library), "-m", module, job.dtype],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                cwd=checkout(library),
            )
        worker = self._workers[library, job.dtype]
        data = _data(job.d, job.steps) if y is None else y.tolist()
        request = {"job": job, "y": data, "seed": seed}
        print(json.dumps(request), file=worker.stdin, flush=True)
        if not (answer := worker.stdout.readline()):
            raise RuntimeError(f"the {library} worker failed on {job}")
        return json.loads(answer)


@cache
def _data(d: int, n_steps: int) -> list[list[float]]:
    return returns(d, n_steps).tolist()
