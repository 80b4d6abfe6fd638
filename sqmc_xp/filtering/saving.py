"""The file that holds an online filter. docs/filtering.md describes its format."""

import json
import math
import os
import secrets
import stat
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, Backend, to_numpy
from sqmc_xp.errors import DataError
from sqmc_xp.filtering.cloud import Cloud
from sqmc_xp.filtering.options import Options

FORMAT = "sqmc_xp.OnlineFilter"
VERSION = 2
_MOST_COMPRESSION = 1032  # what deflate can reach, should someone have repacked the file


class Progress(NamedTuple):
    """How far an online filter has come."""

    n_steps: int
    cloud: Cloud | None
    log_likelihood: Fraction
    observation_dim: int
    """Zero until something has been observed."""
    families: Array | None = None
    """Each particle's ancestor, as `Watch` labels them."""
    y_prev: Any = math.nan
    """The last observation, shape (d_y,), or NaN. None if a file has not kept it."""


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
        if progress.y_prev is not None:
            arrays["y_prev"] = np.broadcast_to(progress.y_prev, max(progress.observation_dim, 1))
        entries = progress.cloud._asdict() | {"families": progress.families}
        arrays |= {name: to_numpy(value) for name, value in entries.items() if value is not None}
    _replace(Path(os.path.realpath(path)), partial(np.savez, **arrays))


def _replace(path: Path, write: Callable[[Any], None]) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: its folder does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"cannot save {path}: it is a folder. Give the name of a file.")
    if path.exists() and not path.is_file():
        raise OSError(
            f"cannot save {path}: it is a pipe, a socket or a device, which saving would replace. "
            "Save to an ordinary file, and copy that."
        )
    old = path.stat() if path.exists() else None
    draft = path.with_name(f".sqmc_xp.{secrets.token_hex(8)}.tmp")
    try:
        # Until it has the old file's group and mode, the draft is for its owner alone.
        with open(draft, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if old:
            _inherit_access(draft, old)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _inherit_access(draft: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except PermissionError:
            mode &= ~stat.S_IRWXG  # those rights were meant for another group
    draft.chmod(mode)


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
                _check_sizes(archive.zip, os.fstat(file.fileno()).st_size)
                if "format" not in archive or archive["format"].tolist() != FORMAT:
                    raise foreign
                if (version := int(archive["version"])) > VERSION:
                    raise DataError(
                        f"{name} has format version {version}, and this sqmc_xp reads up to "
                        f"{VERSION}. Upgrade sqmc_xp."
                    )
                return _read(archive, version, backend)
        except (DataError, MemoryError):
            raise
        except Exception as error:  # a damaged zip file can raise nearly anything
            raise DataError(
                f"{name} is cut off or damaged ({type(error).__name__}: {error}). "
                "Restore it from a copy, or filter the data again."
            ) from error


def _check_sizes(archive: Any, file_size: int) -> None:
    """Refuse a shape that its entry cannot fill. NumPy would allocate it before finding out."""
    for entry in archive.infolist():
        with archive.open(entry) as content:
            if content.peek(6)[:6] != np.lib.format.MAGIC_PREFIX:
                continue
            is_short = np.lib.format.read_magic(content) == (1, 0)
            readers = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
            shape, _, dtype = readers[not is_short](content)
        if math.prod(shape) * dtype.itemsize > min(entry.file_size, _MOST_COMPRESSION * file_size):
            raise ValueError(f"{entry.filename} is too short for its shape {shape}")


def _read(archive: Any, version: int, backend: Backend) -> tuple[Options, Progress]:
    header = json.loads(archive["header"].item())
    if version == 1 and header["options"]["method"] == "sqmc":
        header["options"]["ess_threshold"] = 1.0  # it resampled at every step
    options, cloud, families = _decode(header["options"]), None, None
    if n_steps := _arguments.integer("n_steps", header["n_steps"], least=0):
        particles, log_weights, summary = (archive[name] for name in Cloud._fields[:3])
        n, d = particles.shape
        if (n, log_weights.shape, summary.shape) != (options.n_particles, (n,), (2 + 2 * d,)):
            raise ValueError("its arrays disagree in shape")
        if not (np.isfinite(particles).all() and abs(np.exp(log_weights).sum() - 1) < 1e-2):
            raise ValueError("its particles are not a weighted cloud")
        cloud = Cloud(*(backend.snapshot(array) for array in (particles, log_weights, summary)))
        if "ess_threshold" in archive:
            threshold = archive["ess_threshold"].astype(float).reshape(())
            cloud = cloud._replace(ess_threshold=backend.snapshot(threshold))
        if "families" in archive:
            families = backend.real(archive["families"].astype(float).reshape(n))
    width = _arguments.integer("observation_dim", header["observation_dim"], least=0)
    y_prev = (
        archive["y_prev"].astype(float).reshape(max(width, 1))
        if "y_prev" in archive
        else (None if n_steps else math.nan)
    )
    log_likelihood = Fraction(header["log_likelihood"])
    return options, Progress(n_steps, cloud, log_likelihood, width, families, y_prev)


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
