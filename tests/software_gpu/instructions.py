"""One PTX instruction as C. Every register is 64 raw bits, which an instruction's type reads."""

import re

_TYPE = re.compile(r"[busf](8|16|32|64)|pred")
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {
    "eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=",
    "lo": "<", "ls": "<=", "hi": ">", "hs": ">=",
}  # fmt: skip
_TO_WHOLE = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_TESTS = {"finite": "isfinite", "infinite": "isinf", "notanumber": "isnan", "normal": "isnormal"}

# The operands are {1}, {2}, ... as the instruction's type, and {n[1]}, {n[2]}, ... as counts.
_REAL = {name: f"{{1}} {_INFIX[name]} {{2}}" for name in ("add", "sub", "mul", "div")} | {
    "fma": "__builtin_fma{f}({1}, {2}, {3})",
    "mad": "__builtin_fma{f}({1}, {2}, {3})",
    "min": "__builtin_fmin({1}, {2})",
    "max": "__builtin_fmax({1}, {2})",
    "copysign": "__builtin_copysign{f}({2}, {1})",
    "abs": "__builtin_fabs{f}({1})",
    "neg": "-{1}",
    "rcp": "1 / {1}",
    "sqrt": "__builtin_sqrt({1})",
    "rsqrt": "1 / __builtin_sqrt({1})",
    "ex2": "__builtin_exp2({1})",
    "lg2": "__builtin_log2({1})",
    "sin": "__builtin_sin({1})",
    "cos": "__builtin_cos({1})",
    "tanh": "__builtin_tanh({1})",
}
_INTEGER = {name: f"{{1}} {_INFIX[name]} {{2}}" for name in ("and", "or", "xor")} | {
    "not": "{bits} == 1 ? !{1} : ~{1}",
    "neg": "-(u64){1}",
    "abs": "{1} < 0 ? -(u64){1} : {1}",
    "min": "{1} < {2} ? {1} : {2}",
    "max": "{1} > {2} ? {1} : {2}",
    # The least integer over -1 would stop the CPU.
    "div": "!{2} ? -1 : {signed} && {2} == -1 ? -{1} : {1} / {2}",
    "rem": "!{2} ? -1 : {signed} && {2} == -1 ? 0 : {1} % {2}",
    "shl": "{n[2]} < {bits} ? (u64){1} << {n[2]} : 0",
    "shr": "{n[2]} < {bits} ? {1} >> {n[2]} : -({1} < 0)",
    "shf": "funnel_shift({1}, {2}, {n[3]}, {left}, {wrap})",
    "popc": "__builtin_popcountl({1})",
    "clz": "{1} ? __builtin_clzl({1}) - 64 + {bits} : {bits}",
    "brev": "reversed_bits({1}, {bits})",
    "prmt": "permuted_bytes({1}, {2}, {3})",
    "bfe": "bit_field({1}, {n[2]} & 255, {n[3]} & 255, {signed})",
    "bfi": "with_bit_field({1}, {2}, {n[3]} & 255, {n[4]} & 255)",
    "lop3": "by_truth_table({1}, {2}, {3}, {4})",
}


def split(text):
    """Split at the commas that are not inside brackets."""
    parts = re.findall(r"(?:\{[^}]*\}|\([^)]*\)|[^,])+", text)
    return [part.strip() for part in parts if part.strip()]


def _inner(group):
    return split(group.strip("{}() "))


class Instruction:
    """`scope` is the `translation.Function` that it stands in."""

    def __init__(self, scope, opcode, operands):
        self.scope, self.opcode, self.operands = scope, opcode, operands
        self.name, *self.modifiers = opcode.split(".")
        self.types = list(filter(_TYPE.fullmatch, self.modifiers)) or ["u32"]
        self.type = self.types[-1]
        self.bits = 1 if self.type == "pred" else int(self.type[1:])
        self.direction = next((m[1] for m in self.modifiers if m in ("rz", "rm", "rp")), None)

    def to_c(self):
        is_real = self.type[0] == "f"
        if formula := (_REAL if is_real else _INTEGER).get(self.name):
            return self.put(self._filled(formula))
        if method := getattr(self, f"_{self.name}", None):
            return method()
        raise NotImplementedError(f"the software GPU does not know the instruction {self.opcode}")

    def has(self, modifier):
        return modifier in self.modifiers

    def raw(self, operand):
        return self.scope.value(self.operands[operand] if isinstance(operand, int) else operand)

    def get(self, operand, kind=None):
        """Read an operand, given by its place or its text."""
        kind, bits = kind or self.type, self.raw(operand)
        bits = f"HELD({bits})" if self.direction else bits
        if kind[0] != "f":
            return f"(({kind}){bits})"
        return self._flushed(f"{kind.upper()}({bits})", kind)

    def put(self, value, kind=None, to=0):
        kind, target = kind or self.type, self.raw(to)
        if kind[0] != "f":
            return f"{target} = ({kind})({value});"
        if self.has("sat"):
            value = f"__builtin_fmin(__builtin_fmax({value}, 0), 1)"
        bits = f"BITS{kind[1:]}({self._flushed(value, kind)})"
        if self.direction is None:
            return f"{target} = {bits};"
        held = f"gpu_round('{self.direction}'); volatile u64 r = {bits}; gpu_round('n');"
        return f"{{ {held} {target} = r; }}"

    def _flushed(self, value, kind):
        return f"flushed({value})" if kind == "f32" and self.has("ftz") else value

    def _filled(self, formula):
        places = range(len(self.operands))
        return formula.format(
            *map(self.get, places),
            n=[self.get(k, "u32") for k in places],
            f="f" * (self.type == "f32"),
            bits=self.bits,
            signed=int(self.type[0] == "s"),
            left=int(self.has("l")),
            wrap=int(self.has("wrap")),
        )

    # Control

    def _bra(self):
        return f"goto {self.scope.label(self.operands[0])};"

    def _ret(self):
        return "goto done;"

    def _trap(self):
        return 'gpu_abort("a trap");'

    def _membar(self):
        return ";"  # every write is seen at once

    def _bar(self):
        if self.has("red"):
            raise NotImplementedError(f"the software GPU does not know {self.opcode}")
        return self.scope.pause("AT_WARP_BARRIER" if self.has("warp") else "AT_BLOCK_BARRIER")

    def _call(self):
        (callee,) = (operand for operand in self.operands if operand[0] != "(")
        passed = [name for group in self.operands if group != callee for name in _inner(group)]
        return self.scope.call(callee, list(map(self.raw, passed)))

    _exit, _fence, _barrier = _ret, _membar, _bar

    # Memory

    def _address(self, operand, size):
        base, _, offset = operand.strip("[]").partition("+")
        address = f"{self.raw(base.strip())} + ({offset or 0})"
        if any(modifier.startswith("shared") for modifier in self.modifiers):
            address = f"gpu_place.shared + (u32)({address})"
        return f"({address})" if self.has("param") else f"gpu_checked({address}, {size})"

    def _transfer(self, where, values, form):
        values, cell = _inner(values), self.type.replace("f", "u")
        moves = [form.format(self.raw(v), f"p[{k}]") for k, v in enumerate(values) if v != "_"]
        address = self._address(where, len(values) * self.bits // 8)
        return f"{{ {cell} *p = (void *){address}; {' '.join(moves)} }}"

    def _ld(self):
        return self._transfer(self.operands[1], self.operands[0], "{0} = {1};")

    def _st(self):
        return self._transfer(*self.operands, "{1} = {0};")

    def _cvta(self):
        shift = f" {'-' if self.has('to') else '+'} gpu_place.shared" if self.has("shared") else ""
        return self.put(self.raw(1) + shift)

    def _atom(self):
        returns = self.name == "atom"
        where, *given = self.operands[returns:]
        a, b = self.get(given[0]), self.get(given[-1])
        updates = {name: f"old {_INFIX[name]} {a}" for name in ("add", "and", "or", "xor")} | {
            "min": f"old < {a} ? old : {a}",
            "max": f"old > {a} ? old : {a}",
            "exch": a,
            "cas": f"old == {a} ? {b} : old",
            "inc": f"old >= {a} ? 0 : old + 1",
        }
        (new,) = (updates[modifier] for modifier in self.modifiers if modifier in updates)
        read = f"{self.type} *p = {self._address(where, self.bits // 8)}, old = *p;"
        return f"{{ {read} *p = {new}; {self.put('old') if returns else ''} }}"

    _ldu, _red = _ld, _atom

    # Moving and converting

    def _mov(self):
        target, source = self.operands
        if target[0] == "{":
            width = self.bits // len(parts := _inner(target))
            pieces = (
                self.put(f"whole >> {k * width}", f"u{width}", part)
                for k, part in enumerate(parts)
                if part != "_"
            )
            return f"{{ u64 whole = {self.raw(1)}; {' '.join(pieces)} }}"
        if source[0] == "{":
            width = self.bits // len(parts := _inner(source))
            pieces = (
                f"(u64){self.get(p, f'u{width}')} << {k * width}" for k, p in enumerate(parts)
            )
            return self.put(" | ".join(pieces))
        return f"{self.raw(0)} = {self.raw(1)};"

    def _selp(self):
        return f"{self.raw(0)} = {self.get(3, 'pred')} ? {self.raw(1)} : {self.raw(2)};"

    def _cvt(self):
        value, target = self.get(1), self.types[0]
        for modifier in _TO_WHOLE.keys() & self.modifiers:
            value = f"__builtin_{_TO_WHOLE[modifier]}({value})"
        if self.type[0] == "f" and target[0] != "f":
            bits = int(target[1:])
            for_nan = 0 if self.type == "f32" and bits < 64 else 1 << (bits - 1)
            value = f"saturated({value}, {bits}, {int(target[0] == 's')}, {for_nan}UL)"
        return self.put(f"({target}){value}", target)

    # Comparing

    def _setp(self):
        a, b, relation = self.get(1), self.get(2), self.modifiers[0]
        unordered = f"__builtin_isunordered({a}, {b})"
        if relation in ("nan", "num"):
            test = unordered if relation == "nan" else f"!{unordered}"
        else:
            test = f"{a} {_COMPARISONS[relation[:2]]} {b}"
            if self.type[0] == "f":
                test += f" || {unordered}" if relation[2:] == "u" else f" && !{unordered}"
        if len(self.operands) == 4:
            test = f"({test}) {_INFIX[self.modifiers[1]]} {self.get(3, 'pred')}"
        return self.put(test, "pred")

    def _testp(self):
        return self.put(f"__builtin_{_TESTS[self.modifiers[0]]}({self.get(1)})", "pred")

    # Integers

    def _product(self):
        return f"({'s' if self.type[0] == 's' else 'u'}128){self.get(1)} * {self.get(2)}"

    def _sum(self, a, sign, b):
        """Add or subtract, with the carry that goes between the words of a long integer."""
        carry, word = self.scope.carry, f"(u128)(u{self.bits})"
        total = f"{word}({a}) {sign} {word}({b})" + f" {sign} {carry}" * (self.name[-1] == "c")
        if not self.has("cc"):
            return self.put(total)
        return f"{{ u128 t = {total}; {self.put('t')} {carry} = t >> {self.bits} & 1; }}"

    def _add(self):
        return self._sum(self.get(1), _INFIX[self.name[:3]], self.get(2))

    def _mul(self):
        if self.has("wide"):
            double = f"{self.type[0]}{2 * self.bits}"
            addend = 0 if self.name == "mul" else self.get(3, double)
            return self.put(f"{self._product()} + {addend}", double)
        half = f"{self._product()} >> {self.bits * self.has('hi')}"
        return self.put(half) if self.name == "mul" else self._sum(half, "+", self.get(3))

    _addc = _sub = _subc = _add
    _mad = _madc = _mul

    def _bfind(self):
        if self.type[0] != "u":
            raise NotImplementedError(f"the software GPU does not know {self.opcode}")
        place = f"(63 - __builtin_clzl({self.get(1)}))"
        found = f"{self.bits - 1} - {place}" if self.has("shiftamt") else place
        return self.put(f"{self.get(1)} ? {found} : -1", "u32")

    # Within a warp

    def _exchange(self, value, reading):
        """Each lane leaves a value, all wait, each reads, and all wait again."""
        first, second = (self.scope.pause("AT_WARP_BARRIER") for _ in range(2))
        return f"gpu_place.slots[gpu_place.rank] = {value}; {first} {{ {reading} }} {second}"

    def _shfl(self):
        target, _, is_valid = self.operands[0].partition("|")
        source = f"shuffle_source(SHUFFLE_{self.modifiers[1]}, {self.get(2)}, {self.get(3)})"
        reading = f"int k = {source}; "
        reading += self.put("gpu_place.slots[k < 0 ? gpu_place.rank : k]", to=target)
        reading += self.put("k >= 0", "pred", is_valid) if is_valid else ""
        return self._exchange(self.get(1), reading)

    def _vote(self):
        mask = self.get(2, "u32")
        outcome = {"ballot": "", "any": " != 0", "all": f" == {mask}"}[self.modifiers[1]]
        return self._exchange(self.get(1, "pred"), self.put(f"ballot({mask}){outcome}"))
