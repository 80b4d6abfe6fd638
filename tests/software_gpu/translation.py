"""A PTX module as C.

A kernel with barriers becomes a function that can be resumed: its registers live in a struct for
each thread, and it returns to the scheduler at each barrier.
"""

import re
from typing import NamedTuple

from tests.software_gpu.instructions import Instruction, split

_NOISE = re.compile(r"//[^\n]*|^\s*\.(?:version|target|address_size|file|loc)\s[^\n]*", re.M)
_HEADER = re.compile(
    r"\.(?P<kind>entry|func)\s*(?:\((?P<results>[^)]*)\))?\s*(?P<symbol>[\w$]+)\s*"
    r"(?:\((?P<parameters>[^)]*)\))?[^;{]*(?P<end>[;{])"
)
_DECLARATION = re.compile(
    r"(?:\.(?:visible|extern|weak|common)\s+)*\.(?P<space>reg|param|local|shared|global|const)\s+"
    r"(?:\.align\s+\d+\s+)?\.(?P<type>\w+)\s+(?:\.ptr\s+(?:\.global\s+)?\.align\s+\d+\s+)?"
    r"(?P<names>[^=]+?)(?:\s*=\s*(?P<values>.*))?",
    re.S,
)
_STATEMENT = re.compile(r"[\w$]+:(?!:)|[^;{}\s][^;]*;")  # a label, or up to a semicolon
_INSTRUCTION = re.compile(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", re.S)
_BARRIER = re.compile(r"\b(?:bar|barrier|shfl|vote)\.")
_REAL_BITS = re.compile(r"0[fFdD]([0-9A-Fa-f]{8,16})")
_SPECIAL = {
    "%laneid": "(gpu_place.rank % 32)",
    "WARP_SZ": "32",
    "%dynamic_smem_size": "gpu_place.dynamic_size",
} | {
    f"%{name}.{axis}": f"gpu_place.{name}[{k}]"
    for name in ("tid", "ntid", "ctaid", "nctaid")
    for k, axis in enumerate("xyz")
}
_GAP = 256  # between shared arrays, so that an index past the end of one is not in the next


def c_name(symbol):
    return "v_" + re.sub(r"\W", lambda match: f"_{ord(match[0]):x}", symbol)


class Variable(NamedTuple):
    symbol: str
    size: int

    @classmethod
    def of(cls, declaration):
        pattern = r"([^\[\s]+)\s*(?:\[(\d*)\])?"
        symbol, count = re.fullmatch(pattern, declaration["names"].strip()).groups("1")
        return cls(symbol, int(declaration["type"][1:]) // 8 * int(count or 0))


def translate(ptx):
    """Return C that defines a `struct kernel`, under its `c_name`, for each entry."""
    outside, functions = _take_apart(_NOISE.sub("", ptx))
    module = Module({header["symbol"] for header, _ in functions})
    for statement in outside.split(";"):
        if declaration := _DECLARATION.fullmatch(statement.strip()):
            module.declare(declaration)
    return module.to_c([Function(module, header, body) for header, body in functions])


def _take_apart(text):
    """Return the text outside all functions, and each function's header and body."""
    outside, functions, at = "", [], 0
    while header := _HEADER.search(text, at):
        outside, at = f"{outside}{text[at : header.start()]};", header.end()
        if header["end"] == "{":
            depth = 1
            for brace in re.compile("[{}]").finditer(text, at):
                if (depth := depth + (1 if brace[0] == "{" else -1)) == 0:
                    break
            functions.append((header, text[at : brace.start()]))
            at = brace.end()
    return outside + text[at:], functions


class Module:
    """The variables that all threads, or those of a block, share."""

    def __init__(self, functions):
        self.functions = functions
        self.addresses = {}
        self._definitions, self._variables, self._shared, self._shared_end = [], [], [], _GAP

    def declare(self, declaration):
        symbol, size = Variable.of(declaration)
        if declaration["space"] != "shared":
            self._define(symbol, size, declaration)
        elif size == 0:
            self.addresses[symbol] = "DYNAMIC_SHARED"
        else:
            self.addresses[symbol] = f"{self._shared_end}UL"
            self._shared.append(f"{{{self._shared_end}, {size}}}, ")
            self._shared_end += -(-size // 16) * 16 + _GAP

    def _define(self, symbol, size, declaration):
        name, bits = c_name(symbol), int(declaration["type"][1:])
        values = _REAL_BITS.sub(r"0x\1UL", declaration["values"] or "0").strip("{} \n")
        values = re.sub(r"generic\(([^)]+)\)", lambda match: self.addresses[match[1]], values)
        length = max(8 * size // bits, 1)
        self._definitions.append(f"static _Alignas(16) u{bits} {name}[{length}] = {{{values}}};")
        self._variables.append(f"{{(u64){name}, sizeof {name}}}, ")
        self.addresses[symbol] = f"(u64){name}"

    def to_c(self, functions):
        return "\n".join(
            [
                f"#define DYNAMIC_SHARED {self._shared_end}UL",
                *self._definitions,
                f"static const struct span variables[] = {{{''.join(self._variables)}{{0}}}};",
                f"static const struct span shared[] = {{{''.join(self._shared)}{{0}}}};",
                *(f"static void {f.name}(void **);" for f in functions if not f.is_kernel),
                *(function.to_c() for function in functions),
            ]
        )


class Function:
    """A kernel, or a function that kernels call. It is the scope of its instructions."""

    def __init__(self, module, header, body):
        self.name, self.is_kernel = c_name(header["symbol"]), header["kind"] == "entry"
        self._module, self._n_pauses = module, 0
        self._registers, self._arrays, self._used = set(), {}, set()
        self._has_barriers = bool(_BARRIER.search(body))
        if self._has_barriers and not self.is_kernel:
            raise NotImplementedError("the software GPU has no barriers in called functions")
        self._home = "own->" if self._has_barriers else ""
        self.carry = f"{self._home}carry"
        self._results, self._parameters = (
            [self._declare(_DECLARATION.fullmatch(text)) for text in split(header[part] or "")]
            for part in ("results", "parameters")
        )
        self._lines = [self._statement(text.rstrip(";")) for text in _STATEMENT.findall(body)]

    def value(self, operand):
        """Return the raw bits of an operand. Those of a variable are its address."""
        if operand[0] == "!":
            return f"!{self.value(operand[1:])}"
        if operand in self._registers:
            self._used.add(operand)
            return self._home + c_name(operand)
        if operand in self._arrays:
            return f"(u64){self._home}{c_name(operand)}"
        if known := self._module.addresses.get(operand) or _SPECIAL.get(operand):
            return known
        if real := _REAL_BITS.fullmatch(operand):
            return f"0x{real[1]}UL"
        return f"{int(operand.rstrip('U'), 0) % 2**64}UL"

    label = staticmethod(c_name)

    def pause(self, status):
        self._n_pauses += 1
        return f"own->resume = {self._n_pauses}; return {status}; resume_{self._n_pauses}:;"

    def call(self, symbol, addresses):
        if symbol not in self._module.functions:  # a failed assertion, say
            return f'gpu_abort("a call of {symbol}");'
        return f"{c_name(symbol)}((void *[]){{{''.join(f'(void *){a}, ' for a in addresses)}0}});"

    def _declare(self, declaration):
        if declaration["space"] == "shared":
            return self._module.declare(declaration)
        if declaration["space"] != "reg":
            symbol, size = variable = Variable.of(declaration)
            self._arrays[symbol] = max(size, self._arrays.get(symbol, 0))  # calls reuse names
            return variable
        for name in split(declaration["names"]):
            stem, _, count = name.rstrip(">").partition("<")
            self._registers.update([f"{stem}{k}" for k in range(int(count))] if count else [stem])
        return None

    def _statement(self, text):
        if text.endswith(":"):
            return f"{self.label(text[:-1])}:;"
        if text.startswith(".pragma"):
            return ""
        if declaration := _DECLARATION.fullmatch(text.strip()):
            self._declare(declaration)
            return ""
        guard, opcode, operands = _INSTRUCTION.fullmatch(text).groups()
        code = Instruction(self, opcode, split(operands)).to_c()
        return f"if ((pred){self.value(guard)}) {{ {code} }}" if guard else code

    def to_c(self):
        storage = "int carry; " + "".join(f"u64 {c_name(name)}; " for name in sorted(self._used))
        for symbol, size in self._arrays.items():
            storage += f"_Alignas(16) char {c_name(symbol)}[{size}]; "
        enter = leave = ""
        for k, (symbol, size) in enumerate(self._results + self._parameters):
            own = self._home + c_name(symbol)
            if k < len(self._results):
                leave += f"__builtin_memcpy(passed[{k}], {own}, {size});"
            else:
                enter += f"__builtin_memcpy({own}, passed[{k}], {size});"
        name, body = self.name, "\n".join([enter, *self._lines, f"done:; {leave}"])
        if not self.is_kernel:
            return f"static void {name}(void **passed) {{ {storage}\n{body} }}"
        kept, start = "", storage
        if self._has_barriers:
            cases = "".join(f"case {k + 1}: goto resume_{k + 1}; " for k in range(self._n_pauses))
            kept, start = storage, f"switch (own->resume) {{ {cases} }}"
        return f"""
            struct state_{name} {{ _Alignas(16) int resume; {kept} }};
            static enum status thread_{name}(void *state, void **passed) {{
              struct state_{name} *own = state; {start}
              {body}
              return DONE;
            }}
            const struct kernel {name} = {{
              thread_{name}, sizeof(struct state_{name}), {int(self._has_barriers)},
              variables, shared, DYNAMIC_SHARED
            }};"""
