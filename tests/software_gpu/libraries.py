"""Thrust's sort and cuBLAS come as machine code for a card, so NumPy stands in for them."""

import sys
import types
from functools import partial

import numpy as np


def serve(device):
    import cupy.cuda.thrust
    import cupy_backends.cuda.libs

    def sort(dtype, data, keys, shape):
        device.launches["sort"] += 1
        device.view(data, dtype, shape).sort()

    def argsort(dtype, indices, data, keys, shape):
        device.launches["sort"] += 1
        order = np.argsort(device.view(data, dtype, shape), kind="stable")
        device.view(indices, np.intp, shape)[...] = order

    def multiply(kind, flips, sizes, a, b, out):
        """Each operand is the addresses of a batch of matrices, and their columns' stride."""
        device.launches["matrix product"] += 1
        dtype, (m, n, k) = np.dtype("fd"[kind]), sizes

        def matrices(operand, shape, is_flipped=False):
            addresses, stride = operand
            strides = (dtype.itemsize, stride * dtype.itemsize)[:: -1 if is_flipped else 1]
            return [device.view(int(address), dtype, shape, strides) for address in addresses]

        each = matrices(a, (m, k), flips[0]), matrices(b, (k, n), flips[1]), matrices(out, (m, n))
        with np.errstate(all="ignore"):
            for left, right, product in zip(*each, strict=True):
                product[...] = left @ right

    # CuPy's matmul always passes alpha = 1 and beta = 0.

    def single(_, ta, tb, m, n, k, alpha, a, kind, lda, b, __, ldb, beta, out, ___, ldc, *rest):
        multiply(kind, (ta, tb), (m, n, k), ([a], lda), ([b], ldb), ([out], ldc))

    def strided(_, ta, tb, m, n, k, alpha, *rest):
        a, b, out, count = rest[0:4], rest[4:8], rest[9:13], rest[13]
        operands = (
            (address + np.arange(count) * step * (4, 8)[kind], stride)
            for address, kind, stride, step in (a, b, out)
        )
        multiply(a[1], (ta, tb), (m, n, k), *operands)

    def by_pointers(kind, _, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, out, ldc, count):
        pairs = ((a, lda), (b, ldb), (out, ldc))
        operands = ((device.view(table, np.intp, count), stride) for table, stride in pairs)
        multiply(kind, (ta, tb), (m, n, k), *operands)

    cupy.cuda.thrust.sort, cupy.cuda.thrust.argsort = sort, argsort
    # A module of our own spares the download of the real library.
    cublas = types.ModuleType("cupy_backends.cuda.libs.cublas")
    cupy_backends.cuda.libs.cublas = sys.modules[cublas.__name__] = cublas
    cublas.__getattr__ = _constant
    cublas.create, cublas.destroy = device.handle, lambda handle: None
    cublas.gemmEx, cublas.gemmStridedBatchedEx = single, strided
    cublas.sgemmBatched, cublas.dgemmBatched = partial(by_pointers, 0), partial(by_pointers, 1)


def _constant(name):
    """Of cuBLAS's constants, only the one that asks for a transpose matters here."""
    if not name.startswith("CUBLAS_"):
        raise AttributeError(f"the software GPU has no cublas.{name}")
    return int(name == "CUBLAS_OP_T")
