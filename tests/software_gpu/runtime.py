"""Answer CuPy's calls into CUDA, which all pass through two of its Cython modules."""

import ctypes

from tests.software_gpu.device import CUDA_VERSION, MEMORY, N_CARDS

_new_capsule = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p
)(("PyCapsule_New", ctypes.pythonapi))


def serve(device):
    from cupy_backends.cuda.api import driver, runtime

    host_blocks = {}

    def allocate_on_host(size, flags):
        block = ctypes.create_string_buffer(size)
        host_blocks[ctypes.addressof(block)] = block
        return ctypes.addressof(block)

    def properties(card):
        capability = dict(zip(("major", "minor"), device.capability, strict=True))
        return {"name": b"Software GPU", "warpSize": 32, "totalGlobalMem": MEMORY, **capability}

    def attributes(address):
        card = device.card_of(address)
        return runtime.PointerAttributes(card or 0, address, address, 0 if card is None else 2)

    def each(names, function):
        return dict.fromkeys(names.split(), function)

    runtime_calls = {
        **each("driverGetVersion runtimeGetVersion", lambda: CUDA_VERSION),
        "_getCUDAMajorVersion": lambda: CUDA_VERSION // 1000,
        "getDeviceCount": lambda: N_CARDS,
        "getDevice": lambda: device.current.card,
        "setDevice": lambda card: setattr(device.current, "card", card),
        "deviceGetAttribute": lambda number, card: device.attribute(number),
        "getDeviceProperties": properties,
        "memGetInfo": lambda: (MEMORY, MEMORY),
        "malloc": device.allocate,
        "free": device.free,
        "hostAlloc": allocate_on_host,
        "freeHost": host_blocks.pop,
        "pointerGetAttributes": attributes,
        **each("memcpy memcpyAsync", lambda *a: device.copy(*a[:3])),
        **each("memcpyPeer memcpyPeerAsync", lambda *a: device.copy(a[0], a[2], a[4])),
        **each("memset memsetAsync", lambda *a: device.fill(*a[:3])),
        **each("streamSynchronize deviceSynchronize eventSynchronize", lambda *a: device.wait()),
        **each(
            "streamCreate streamCreateWithFlags streamCreateWithPriority eventCreate "
            "eventCreateWithFlags",
            lambda *a: device.handle(),
        ),
        # Work is done as soon as it is queued, so there is nothing to order or to wait for.
        **each(
            "_ensure_context eventRecord eventDestroy eventQuery streamDestroy streamWaitEvent "
            "streamQuery streamIsCapturing pointerGetMemoryType deviceCanAccessPeer",
            lambda *a: 0,
        ),
    }
    driver_calls = {
        "moduleLoadData": device.load,
        "moduleGetFunction": device.kernel,
        "moduleUnload": lambda module: None,
        "launchKernel": lambda kernel, *a: device.launch(kernel, a[:6], a[6], a[8]),
        "funcGetAttribute": lambda number, kernel: 1024 if number == 0 else 0,  # its most threads
        "ctxGetCurrent": lambda: device.current.card + 1,
        "ctxGetDevice": lambda: device.current.card,
    }
    for module, calls in ((runtime, runtime_calls), (driver, driver_calls)):
        for name, function in calls.items():
            _replace(device, module, name, function)

    import cupy

    # The pool cuts up large blocks, which would hide where an array ends.
    cupy.cuda.set_allocator(None)


def _replace(device, module, name, function):
    """Replace a function for Python, and for the Cython modules that are imported later."""
    setattr(module, name, function)
    if (capsule := module.__pyx_capi__.get(name)) is None:
        return
    signature = repr(capsule).split('"')[1]
    result, arguments = signature.rstrip(")").split("(")
    # Cython's own arguments come last, and can be left unread.
    wanted = [each for each in arguments.split(", ") if each != "void" and "__pyx_" not in each]
    address = device.callback(ctypes.PYFUNCTYPE(_c_type(result), *map(_c_type, wanted)), function)
    title = signature.encode()
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(title))  # the capsule only points to it
    module.__pyx_capi__[name] = _new_capsule(address, title, None)


def _c_type(text):
    if "PyObject" in text or "__pyx_obj" in text:
        return ctypes.py_object
    return ctypes.c_int if "int" in text.split() else ctypes.c_int64
