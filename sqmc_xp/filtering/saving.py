"""The file that holds an online filter. docs/filtering.md describes its format."""

import json
import os
import secrets
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp.backends import Backend, to_numpy
from sqmc_xp.errors import DataError
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.options import Options

FORMAT = "sqmc_xp.OnlineFilter"
VERSION = 1


class Progress(NamedTuple):
    """How far an online filter has come."""

    n_steps: int
    cloud: Cloud | None
    log_likelihood: Fraction
    observation_dim: int
    """Zero until something has been observed."""


def save(path: str | os.PathLike[str], options: Options, progress: Progress) -> None:
    """Write beside `path`, and then rename."""
    header = {
        "options": _encode(options),
        "n_steps": progress.n_steps,
        "log_likelihood": str(progress.log_likelihood),
        "observation_dim": progress.observation_dim,
    }
    text = json.dumps(header, default=int)  # a seed may hold NumPy integers
    arrays: dict[str, Any] = {"format": FORMAT, "version": VERSION, "header": text}
    if progress.cloud is not None:
        arrays |= {name: to_numpy(value) for name, value in progress.cloud._asdict().items()}
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: its folder does not exist")
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], backend: Backend) -> tuple[Options, Progress]:
    """Read a file, and move its cloud to `backend`."""
    name = os.fspath(path)
    foreign = DataError(f"{name} is not a saved filter. Pass a file from OnlineFilter.save.")
    with open(path, "rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise foreign
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                if "format" not in archive or archive["format"].tolist() != FORMAT:
                    raise foreign
                if (version := int(archive["version"])) > VERSION:
                    raise DataError(
                        f"{name} has format version {version}, and this sqmc_xp reads up to "
                        f"{VERSION}. Upgrade sqmc_xp."
                    )
                return _read(archive, backend)
        except (DataError, MemoryError):
            raise
        except Exception as error:  # a damaged zip file can raise nearly anything
            raise DataError(
                f"{name} is cut off or damaged ({type(error).__name__}: {error}). "
                "Restore it from a copy, or filter the data again."
            ) from error


def _read(archive: Any, backend: Backend) -> tuple[Options, Progress]:
    header = json.loads(archive["header"].item())
    options, cloud = _decode(header["options"]), None
    if n_steps := _arguments.integer("n_steps", header["n_steps"], least=0):
        particles, log_weights, summary = (archive[name] for name in Cloud._fields)
        n, d = particles.shape
        if (n, log_weights.shape, summary.shape) != (options.n_particles, (n,), (2 + 2 * d,)):
            raise ValueError("its arrays disagree in shape")
        if not (np.isfinite(particles).all() and abs(np.exp(log_weights).sum() - 1) < 1e-2):
            raise ValueError("its particles are not a weighted cloud")
        cloud = Cloud(*(backend.snapshot(array) for array in (particles, log_weights, summary)))
    width = _arguments.integer("observation_dim", header["observation_dim"], least=0)
    return options, Progress(n_steps, cloud, Fraction(header["log_likelihood"]), width)


def _encode(options: Options) -> dict[str, Any]:
    fields = dict(vars(options))
    if isinstance(seed := options.seed, np.random.SeedSequence):
        fields["seed"] = {
            "entropy": np.array(seed.entropy, dtype=object, ndmin=1).tolist(),
            "spawn_key": list(seed.spawn_key),
            "pool_size": seed.pool_size,
        }
    if isinstance(engine := options.points, type):
        if _engine(engine.__name__) is not engine:
            raise ValueError(
                f"points={engine.__name__} cannot be saved, since a file holds no code. "
                "Use 'sobol' or one of SciPy's own engines."
            )
        fields["points"] = {"engine": engine.__name__}
    return fields


def _decode(fields: dict[str, Any]) -> Options:
    if isinstance(fields["seed"], dict):
        fields["seed"] = np.random.SeedSequence(**fields["seed"])
    if isinstance(fields["points"], dict):
        fields["points"] = _engine(fields["points"]["engine"]) or fields["points"]
    return Options.read(**fields)


def _engine(name: str) -> Any:
    from scipy.stats import qmc

    return getattr(qmc, name, None)
