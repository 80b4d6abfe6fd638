"""A digest of the kernels' source, so that machine code on disk does not outlive it."""

import hashlib
from functools import cache
from pathlib import Path


@cache
def digest_of_sources(package: str) -> str:
    """Digest one package of kernels, and those whose functions and constants it compiles in."""
    digest = hashlib.blake2b(digest_size=6)
    for pattern in (f"{package}/*.py", "portable/*.py", "scalar/*.py", "*stages.py"):
        for path in sorted(Path(__file__).parent.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()
