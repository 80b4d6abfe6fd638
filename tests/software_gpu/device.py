"""Two cards' memory and launches, and a record of both."""

import collections
import ctypes
import itertools
import math
import threading
import time
import traceback

import numpy as np

from tests.software_gpu import building
from tests.software_gpu.translation import c_name, translate

CUDA_VERSION, N_CARDS, MEMORY = 13050, 2, 2**32
_SHARED_SPACE = 2**17  # at the start of memory
_GAP = 256  # after each block at least, and a block's alignment
_PRELUDE = building.text_of("machine.h", "operations.h")
_TRANSLATOR = building.text_of("building.py", "instructions.py", "translation.py")


class DeviceFault(AssertionError):
    """A kernel or a call did something that a card would not forgive."""


class _Current(threading.local):
    card = 0


class Device:
    """What CUDA's calls act on.

    Attributes
    ----------
    launches : Counter
        By the kernel's name. A sort, a matrix product and a copy on the device count as one each.
    traffic : Counter
        Of "upload", "download" and "wait".
    seconds : float
        Spent inside kernels. The rest of a run is the host's.
    reversed : bool
        Turns round the order of blocks and threads, which a sound kernel does not notice.
    """

    def __init__(self, capability):
        self.capability, self.current = capability, _Current()
        self.launches, self.traffic = collections.Counter(), collections.Counter()
        self.seconds, self.reversed = 0.0, False
        self._faults, self._objects, self._handles = [], {}, itertools.count(0x1000, 16)
        # The system gives these pages only when they are touched.
        self._bytes, self._owners = np.zeros(MEMORY + _GAP, np.uint8), np.zeros(MEMORY, np.uint8)
        self._bytes = self._bytes[-self._bytes.ctypes.data % _GAP :]
        self._start, self._end = self._bytes.ctypes.data, _SHARED_SPACE
        self._sizes, self._spare = {}, collections.defaultdict(list)
        source = building.text_of("machine.h", "machine.c")
        # As a PyDLL it holds the interpreter's lock, so that one kernel runs at a time.
        machine = ctypes.PyDLL(building.library(source, lambda: source, "-lm"), ctypes.RTLD_GLOBAL)
        machine.gpu_attach.argtypes = [ctypes.c_size_t] * 3
        machine.gpu_attach(self._start, self._owners.ctypes.data, MEMORY)
        self._launch = machine.gpu_launch
        self._launch.argtypes, self._launch.restype = [ctypes.c_void_p] * 6, ctypes.c_char_p

    def attribute(self, number):
        """Return a limit, by its number in CUDA's list. They are an A100's."""
        threads = {1: 1024, 2: 1024, 3: 1024, 4: 64, 10: 32, 39: 2048}
        blocks = {5: 2**31 - 1, 6: 65535, 7: 65535, 8: 49152, 16: 108}
        card = {41: 1, 75: self.capability[0], 76: self.capability[1]}
        return (threads | blocks | card).get(number, 0)

    # As on a card, a fault does not stop the call that caused it. Someone must ask for it later.

    def callback(self, prototype, function, on_error=0):
        """Return an address by which C can call `function`, until the process ends."""

        def guarded(*arguments):
            try:
                return function(*arguments)
            except BaseException:  # C cannot carry it
                self._faults.append(traceback.format_exc())
                return on_error

        pointer = prototype(guarded)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(pointer))
        return ctypes.cast(pointer, ctypes.c_void_p).value

    def raise_faults(self):
        faults, self._faults = self._faults, []
        if faults:
            raise DeviceFault(f"{faults[0]} ({len(faults)} in all)")

    # Memory

    def allocate(self, size):
        room = 1 << (size + _GAP).bit_length()
        try:
            offset = self._spare[room].pop()
        except IndexError:
            offset, self._end = self._end, self._end + room
        if offset + room > MEMORY:
            raise MemoryError("the software GPU is full")
        self._bytes[offset : offset + size] = 0xFF  # unwritten memory reads as NaN
        self._owners[offset : offset + size] = self.current.card + 1
        self._sizes[offset] = size, room
        return self._start + offset

    def free(self, address):
        size, room = self._sizes.pop(offset := address - self._start)
        self._owners[offset : offset + size] = 0
        self._spare[room].append(offset)

    def card_of(self, address):
        """Return the card that an address is allocated on, or None."""
        offset = address - self._start
        return int(self._owners[offset]) - 1 if 0 <= offset < MEMORY else None

    def view(self, address, dtype, shape, strides=None):
        return np.ndarray(shape, dtype, self._bytes, address - self._start, strides)

    def copy(self, target, source, size):
        for address in (target, source):
            if size and -1 in (self.card_of(address), self.card_of(address + size - 1)):
                raise DeviceFault("a copy out of bounds")
        is_up, is_down = self.card_of(source) is None, self.card_of(target) is None
        if is_up or is_down:
            self.traffic["upload" if is_up else "download"] += 1
        else:
            self.launches["copy"] += 1
        ctypes.memmove(target, source, size)

    def fill(self, address, value, size):
        self.launches["fill"] += 1
        self.view(address, np.uint8, size)[:] = value

    def wait(self):
        self.traffic["wait"] += 1

    # Kernels

    def handle(self, value=None):
        """Return a new number that stands for `value` in CUDA's calls."""
        self._objects[handle := next(self._handles)] = value
        return handle

    def load(self, ptx):
        ptx = (ptx if isinstance(ptx, str) else bytes(ptx).decode()).rstrip("\0")
        key = _PRELUDE + _TRANSLATOR + ptx
        path = building.library(key, lambda: _PRELUDE + translate(ptx), "-nostdlib", "-lgcc")
        return self.handle(ctypes.CDLL(path))

    def kernel(self, module, symbol):
        address = ctypes.addressof(ctypes.c_char.in_dll(self._objects[module], c_name(symbol)))
        return self.handle((symbol, address))

    def launch(self, kernel, shape, shared_bytes, parameters):
        """`shape` is the grid's three sizes, and then a block's."""
        symbol, address = self._objects[kernel]
        if min(shape) < 1 or max(shape[1:3]) >= 2**16 or math.prod(shape[3:]) > 1024:
            raise DeviceFault(f"{symbol} is launched with the shape {shape}")
        if shared_bytes > self.attribute(8):
            raise DeviceFault(f"{symbol} asks for {shared_bytes} bytes of shared memory")
        self.launches[symbol] += 1
        began, sizes = time.perf_counter(), (ctypes.c_uint32 * 6)(*shape)
        where = (self.current.card, int(self.reversed))
        if fault := self._launch(address, sizes, shared_bytes, parameters, *where):
            self._faults.append(f"{symbol} made {fault.decode()}")
        self.seconds += time.perf_counter() - began
