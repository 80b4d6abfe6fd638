"""Run a kernel's own LLVM IR on the CPU, so that it has the types it would have on a GPU.

Only one CUDA thread is awake at a time. It runs until it ends or meets a barrier, and the
threads take turns in ascending or descending order, so a missing barrier shows in one of
the two. Shared memory starts each block as NaN. Mathematics comes from the C library.
"""

import ctypes
import ctypes.util
import itertools
import re
from functools import cache

import greenlet
import llvmlite.binding as llvm
import numpy as np

from tests.cuda.compiling import compile_kernel

SPECIAL_REGISTERS = [
    f"{kind}.{axis}" for kind in ("tid", "ctaid", "ntid", "nctaid") for axis in "xyz"
]


@ctypes.CFUNCTYPE(None)
def barrier():
    greenlet.getcurrent().parent.switch()


def for_the_host(ir):
    """Strip what is particular to NVIDIA's target, and rename its intrinsics as plain calls."""
    if " asm " in ir:
        raise NotImplementedError("inline PTX")
    dropped = ("target ", '@"llvm.used"', "@llvm.used", "!nvvm.annotations")
    lines = [line for line in ir.splitlines() if not line.startswith(dropped)]
    text = "\n".join(line for line in lines if '!"kernel"' not in line)
    text = re.sub(r" addrspace\(\d+\)", "", text).replace("addrspacecast", "bitcast")
    return text.replace("llvm.nvvm.", "emulated.")


def supply(name):
    """Make the external function `name` available. Return IR if it has to be defined."""
    if register := re.fullmatch(r"emulated\.read\.ptx\.sreg\.(.+)", name):
        slot = f"getelementptr(i32, ptr @registers, i32 {SPECIAL_REGISTERS.index(register[1])})"
        return f'define i32 @"{name}"() {{\n %v = load volatile i32, ptr {slot}\n ret i32 %v\n}}'
    if name == "emulated.barrier0":
        function = barrier
    elif name.startswith("__nv_"):
        function = getattr(ctypes.CDLL(ctypes.util.find_library("m")), name.removeprefix("__nv_"))
    else:
        raise NotImplementedError(name)
    llvm.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    return ""


class Program:
    """A kernel, compiled for the CPU."""

    def __init__(self, modules):
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_default_triple().create_target_machine(opt=0)

        def parse(text):
            module = llvm.parse_assembly(text)
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            return module

        linked, *others = (parse(for_the_host(ir)) for ir in modules)
        for module in others:
            linked.link_in(module)
        wanted = [f.name for f in linked.functions if f.is_declaration]
        wanted = [name for name in wanted if not name.startswith("llvm.")]
        registers = f"@registers = global [{len(SPECIAL_REGISTERS)} x i32] zeroinitializer"
        linked.link_in(parse("\n".join([registers, *map(supply, wanted)])))
        linked.verify()
        shared_sizes = {
            variable.name: machine.target_data.get_abi_size(variable.global_value_type)
            for variable in linked.global_variables
            if "_smem" in variable.name
        }
        self._has_barriers = "emulated.barrier0" in wanted
        self._engine = llvm.create_mcjit_compiler(linked, machine)
        self._engine.finalize_object()
        locate = self._engine.get_global_value_address
        self._shared = [(locate(name), size) for name, size in shared_sizes.items()]
        self._registers = (ctypes.c_int32 * len(SPECIAL_REGISTERS)).from_address(
            locate("registers")
        )
        entry = re.search(r'@"?([\w.$]+)"?, !"kernel"', "\n".join(modules))[1]
        self._entry = ctypes.PYFUNCTYPE(None)(self._engine.get_function_address(entry))

    def run(self, grid, n_threads, arguments, descending):
        words = list(itertools.chain.from_iterable(map(as_parameters, arguments)))
        grid = (*grid, 1, 1)[:3]
        order = reversed if descending else iter
        self._registers[6:] = (n_threads, 1, 1, *grid)
        for block in order(list(np.ndindex(grid))):
            self._registers[3:6] = block
            for address, size in self._shared:
                ctypes.memset(address, 0xFF, size)
            self._run_block(list(order(range(n_threads))), words)

    def _run_block(self, threads, words):
        if not self._has_barriers:
            for thread in threads:
                self._registers[0] = thread
                self._entry(*words)
            return
        coroutines = [greenlet.greenlet(lambda: self._entry(*words)) for _ in threads]
        while not coroutines[0].dead:
            for thread, coroutine in zip(threads, coroutines, strict=True):
                self._registers[0] = thread
                coroutine.switch()
            assert len({c.dead for c in coroutines}) == 1, "some threads skipped a barrier"


def as_parameters(value):
    """Flatten an argument as numba's calling convention does."""
    if isinstance(value, np.ndarray):
        fields = (0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides)
        return [ctypes.c_int64(field) for field in fields]
    return [np.ctypeslib.as_ctypes_type(np.asarray(value).dtype)(value)]


def signature_of(arguments):
    from numba import typeof

    # CuPy has no read-only arrays.
    types = [typeof(argument) for argument in arguments]
    return tuple(t.copy(readonly=False) if hasattr(t, "layout") else t for t in types)


@cache
def program(kernel, signature):
    return Program(compile_kernel(kernel, signature).ir)


class Emulator:
    """Stands in for numba.cuda behind `launch`, and notes what is launched."""

    STREAM = 0x5EED

    def __init__(self, monkeypatch):
        from sqmc_xp.backends.cuda import launching

        self.descending = False
        self.launched = {}
        monkeypatch.setattr(launching, "current_stream_pointer", lambda: self.STREAM)
        monkeypatch.setattr(launching.cuda, "external_stream", lambda pointer: ("stream", pointer))
        monkeypatch.setattr(launching, "_configured", launching._configured.__wrapped__)
        monkeypatch.setattr(launching, "_compiled", lambda kernel: _Launcher(self, kernel))


class _Launcher:
    def __init__(self, emulator, kernel):
        self._emulator, self._kernel = emulator, kernel

    def __getitem__(self, configuration):
        grid, n_threads, stream = configuration
        assert stream == ("stream", Emulator.STREAM)
        assert 0 < n_threads <= 1024
        assert 0 < grid[0] < 2**31
        assert all(0 < extent < 2**16 for extent in grid[1:])

        def run(*arguments):
            assert all(a.flags.c_contiguous for a in arguments if isinstance(a, np.ndarray))
            signature = signature_of(arguments)
            self._emulator.launched[self._kernel, signature] = arguments
            program(self._kernel, signature).run(
                grid, n_threads, arguments, self._emulator.descending
            )

        return run
