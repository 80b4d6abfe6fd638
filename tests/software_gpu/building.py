"""Compile C into shared libraries, which are kept between runs."""

import hashlib
import os
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / ".cache" / "software-gpu"

# PTX wraps around, reads bits as any type, and says itself where to fuse a multiplication.
_FLAGS = (
    "-O1 -shared -fPIC -pipe -w -fwrapv -fno-strict-aliasing -ffp-contract=off -fno-math-errno "
    "-fno-stack-protector"
)


def library(key, make_source, *flags):
    """Return the path of the library for `key`. Only if that is new is its source asked for."""
    path = CACHE / f"{hashlib.sha1(key.encode()).hexdigest()}.so"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")  # another worker may be making it too
        command = ["cc", *_FLAGS.split(), "-xc", "-", "-o", draft, *flags]
        result = subprocess.run(command, input=make_source(), text=True, capture_output=True)
        if result.returncode:
            raise RuntimeError(f"the C compiler failed:\n{result.stderr[:2000]}")
        draft.replace(path)
    return str(path)


def text_of(*names):
    return "".join((HERE / name).read_text() for name in names)
