"""Where the benchmarks put their figures."""

import json
import os
import platform
from pathlib import Path
from typing import Any

import numpy as np

import sqmc_xp as sx

RESULTS = Path(__file__).parent / "results"


def machine() -> dict[str, Any]:
    """Describe what the figures were measured on."""
    backend = sx.get_backend()
    return {
        "backend": backend.name,
        "dtype": backend.dtype_name,
        "device": backend.describe_device(),
        "cpu": f"{os.cpu_count()} x {platform.machine()}",
        "versions": {"sqmc_xp": sx.__version__, "numpy": np.__version__},
    }


def save(folder: Path, name: str, figures: Any, **pictures: Any) -> None:
    """Write `figures` as JSON, and each matplotlib figure under its keyword."""
    folder.mkdir(parents=True, exist_ok=True)
    text = json.dumps(machine() | {"figures": figures}, indent=1, default=lambda a: a.tolist())
    (folder / f"{name}.json").write_text(text)
    for title, picture in pictures.items():
        picture.savefig(folder / f"{title}.png", dpi=100)
    print(f"Wrote {', '.join([f'{name}.json', *(f'{p}.png' for p in pictures)])} in {folder}")
