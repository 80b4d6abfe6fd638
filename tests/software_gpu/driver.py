"""Answer numba-cuda's calls into CUDA, through a library that passes for the driver's."""

import ctypes

from tests.software_gpu import building
from tests.software_gpu.device import CUDA_VERSION, MEMORY, N_CARDS

# NVIDIA's bindings ask this one function for all the others.
_LIBCUDA = """
void *(*find)(const char *symbol);
int cuGetProcAddress_v2(const char *symbol, void **function, int version, long flags, int *status) {
  if (status) *status = 0;
  *function = find(symbol);
  return 0;
}
"""
_SUCCESS, _NOT_SUPPORTED = 0, 801
_Call = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_uint64] * 4)
_Find = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)


def serve(device):
    calls = _calls(device)

    def find(symbol):
        def call(*arguments):
            calls[symbol.decode()](*arguments)
            return _SUCCESS

        return device.callback(_Call, call, on_error=_NOT_SUPPORTED)

    path = building.library(_LIBCUDA, lambda: _LIBCUDA, "-Wl,-soname,libcuda.so.1")
    library = ctypes.CDLL(path, ctypes.RTLD_GLOBAL)
    ctypes.c_void_p.in_dll(library, "find").value = device.callback(_Find, find)
    _hand_over_ptx()


def _calls(device):
    """Each takes four words, of which the first is usually the address of its answer."""
    current, earlier_cards = device.current, []

    def answer(kind, function):
        return lambda out, *a: setattr(kind.from_address(out), "value", function(*a))

    def number(function):
        return answer(ctypes.c_int, function)

    def pointer(function):
        return answer(ctypes.c_void_p, function)

    def low(word):  # the upper half of an int's register holds anything
        return word & 0xFFFFFFFF

    def launch(config, kernel, parameters, _):
        *shape, shared_bytes = (ctypes.c_uint32 * 7).from_address(config)
        device.launch(kernel, shape, shared_bytes, parameters)

    # A card's context is its number plus one.
    def enter(context, *_):
        current.card = max(context - 1, 0)

    def push(context, *_):
        earlier_cards.append(current.card)
        enter(context)

    def pop(out, *_):
        context(out)
        current.card = earlier_cards.pop()

    context = pointer(lambda *_: current.card + 1)
    memory = answer(ctypes.c_size_t, lambda: MEMORY)
    words = answer(ctypes.c_char_p, lambda: b"not supported by the software GPU")
    return {
        "cuDriverGetVersion": number(lambda *_: CUDA_VERSION),
        "cuDeviceGetCount": number(lambda *_: N_CARDS),
        "cuDeviceGet": number(lambda card, *_: low(card)),
        "cuDeviceGetAttribute": number(lambda which, *_: device.attribute(low(which))),
        "cuDeviceGetName": lambda out, *_: ctypes.memmove(out, b"Software GPU\0", 13),
        "cuDeviceGetUuid": lambda out, card, *_: ctypes.memset(out, low(card), 16),
        "cuMemGetInfo": lambda free, total, *_: (memory(free), memory(total)),
        "cuDevicePrimaryCtxRetain": pointer(lambda card, *_: low(card) + 1),
        "cuCtxGetCurrent": context,
        "cuCtxSetCurrent": enter,
        "cuCtxPushCurrent": push,
        "cuCtxPopCurrent": pop,
        "cuCtxGetDevice": number(lambda *_: current.card),
        "cuStreamGetCtx": lambda stream, out, *_: context(out),
        "cuLibraryLoadData": pointer(lambda ptx, *_: device.load(ctypes.string_at(ptx))),
        "cuLibraryGetKernel": pointer(
            lambda module, symbol, _: device.kernel(module, ctypes.string_at(symbol).decode())
        ),
        "cuKernelGetFunction": pointer(lambda kernel, *_: kernel),
        "cuLaunchKernelEx": launch,
        **dict.fromkeys(("cuKernelGetAttribute", "cuFuncGetAttribute"), number(lambda *_: 0)),
        **dict.fromkeys(("cuStreamSynchronize", "cuCtxSynchronize"), lambda *_: device.wait()),
        **dict.fromkeys(("cuGetErrorName", "cuGetErrorString"), lambda _, out, *a: words(out)),
        **dict.fromkeys(
            ("cuInit", "cuDevicePrimaryCtxRelease", "cuLibraryUnload"), lambda *_: None
        ),
    }


def _hand_over_ptx():
    """Have numba load a kernel's PTX in place of its machine code, once that has been linked."""
    from cuda.core import ObjectCode
    from numba.cuda.codegen import CUDACodeLibrary

    link = CUDACodeLibrary.get_cubin

    def get_cubin(library, cc=None):
        link(library, cc)
        ptx = library.get_lto_ptx(cc) if library._lto else library.get_asm_str(cc)
        return ObjectCode.from_ptx(ptx.encode())

    CUDACodeLibrary.get_cubin = get_cubin
