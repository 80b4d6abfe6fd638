"""Print the table of kernel resources in docs/gpu.md: ``python -m tests.cuda.resources``."""

import inspect
import re

import sqmc_xp as sx
from sqmc_xp.backends.trials import TRIALS, mismatch
from tests import software_gpu
from tests.cuda.compiling import ARCHITECTURES, assemble, loaded_ptx, recorded


def label(kernel, kinds):
    settings = inspect.getclosurevars(kernel).nonlocals
    name = kernel.__name__.removesuffix("_kernel")
    if name == "draw":
        return "draw, Gaussian" if isinstance(kinds[0], tuple) else "draw, block"
    if "by_target" in settings:
        return f"{name}, by {'target' if settings['by_target'] else 'source'}"
    return name


def arithmetic_per_pair(ptx, suffix):
    """Count the additions and FMAs of every pair. A multiplication may yet be fused into one."""
    before_barrier = ptx.split("bar.sync")[1]
    always = [part for part in re.split(r"\n\$L\w+:|bra\s", before_barrier) if "fma" in part]
    return len(re.findall(rf"\b(?:add|sub|fma)\.(?:\w+\.)*{suffix}", always[0]))


def main():
    software_gpu.install()
    rows = {}
    for dtype, suffix in (("float64", "f64"), ("float32", "f32")):
        with sx.use_backend("cupy", dtype=dtype) as backend, recorded() as launched:
            for name in TRIALS:  # the first input of each has d = 2 and a constant covariance
                mismatch(backend, name, 7, first_only=True)
        for kernel, kinds in launched:
            ptx = loaded_ptx(kernel, kinds)
            found = [assemble(ptx, sm) for sm in ARCHITECTURES]
            registers = " / ".join(str(resources.registers) for resources in found)
            rows.setdefault(label(kernel, kinds), []).extend([registers, found[0].shared_bytes])
            if kernel.__name__ == "gaussian":
                count = arithmetic_per_pair(ptx, suffix)
                print(f"{label(kernel, kinds)}, {dtype}: {count} operations for each pair")
    for name, cells in rows.items():
        print("|", " | ".join(map(str, [name, *cells])), "|")


if __name__ == "__main__":
    main()
