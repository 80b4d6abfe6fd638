"""A numba pipeline for functions that only compiled code calls, which spares needless work.

numba optimises each function and makes its machine code, and then does both again in every
caller, which links in its callees' IR. This pipeline stops at the IR, and the kernel at the
top does that work once.

It overrides private parts of numba, so `jit` uses it only under the release that it has been tested
with. Under any other, compiling takes longer.
"""

import gc
from types import SimpleNamespace
from typing import Any

from numba.core import cgutils, codegen, compiler, ir, lowering, typed_passes, types
from numba.core.compiler_machinery import register_pass

# These are for comprehensions and for arithmetic on whole arrays, which kernels do without.
_IDLE_PASSES = ("inline_closure_likes", "nopython_rewrites")


class _ForLinking(codegen.JITCodeLibrary):  # type: ignore[misc]
    """IR that numba has simplified function by function, without which loops vectorise badly."""

    @property
    def codegen(self) -> Any:
        # numba would store a pointer in the machine code, of which there is none.
        return SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_functions(self, module: Any) -> None:
        # numba would set up its passes anew for each mere declaration too.
        defined = [function for function in module.functions if not function.is_declaration]
        super()._optimize_functions(SimpleNamespace(functions=defined))

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _QuickFlags(compiler.Flags):  # type: ignore[misc]
    """Options that compare quickly. numba looks them up to type nearly every expression."""

    def __hash__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _QuickFlags) and self._values == other._values


class _ShortLower(lowering.Lower):  # type: ignore[misc]
    """Writes less IR for the commonest statements, since Python builds it line by line."""

    def pre_lower(self) -> None:
        if not self.context.enable_nrt:  # then `del` has no reference to let go of
            for block in self.blocks.values():
                block.body = [line for line in block.body if not isinstance(line, ir.Del)]
        super().pre_lower()

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        # numba would type the operation again, up to four times. Only a power gains by that.
        signature = self.fndesc.calltypes[expr]
        if "pow" in op.__name__ or not all(kind in types.number_domain for kind in signature.args):
            return super().lower_binop(resty, expr, op)
        operands = list(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
        result = self.context.get_function(op, signature)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def lower_getitem(self, resty: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if not self._is_plain(array, index):
            return super().lower_getitem(resty, expr, array, index, signature)
        data, shape = self._locate(array, index)
        if not shape:
            return self.builder.load(data)
        part = self.context.make_array(resty)(self.context, self.builder)
        strides = cgutils.unpack_tuple(self.builder, self._field(array, "strides"))[-len(shape) :]
        shared = {name: self._field(array, name) for name in ("itemsize", "meminfo", "parent")}
        self.context.populate_array(part, data=data, shape=shape, strides=strides, **shared)
        self.incref(resty, result := part._getvalue())
        return result

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op == "getattr" and expr.attr == "size" and self._is_dense(expr.value):
            return self._field(expr.value, "nitems")
        if expr.op == "getattr" and expr.attr == "itemsize" and self._is_dense(expr.value):
            # As a constant, it spares compiling the branches for the other dtype.
            n_bytes = self.typeof(expr.value.name).dtype.bitwidth // 8
            return self.context.get_constant(resty, n_bytes)
        return super().lower_expr(resty, expr)

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.SetItem) and self._is_plain(inst.target, inst.index):
            data, shape = self._locate(inst.target, inst.index)
            if not shape:
                value = self._cast_var(inst.value, self.typeof(inst.target.name).dtype)
                self.builder.store(value, data)
                return
        super().lower_inst(inst)

    def _is_dense(self, array: Any) -> bool:
        kind = self.typeof(array.name)
        is_plain = isinstance(kind, types.Array) and kind.layout == "C" and kind.aligned
        return is_plain and isinstance(kind.dtype, types.Number)

    def _is_plain(self, array: Any, index: Any) -> bool:
        """Tell whether the index is of integers, save that the last may be a slice without step."""
        if not self._is_dense(array) or self.context.enable_boundscheck:
            return False
        kinds = self._index_types(index)
        whole = kinds[:-1] if kinds[-1:] == [types.slice2_type] else kinds
        return all(isinstance(kind, types.Integer) for kind in whole)

    def _index_types(self, index: Any) -> list[Any]:
        kind = self.typeof(index.name)
        return list(kind) if isinstance(kind, types.BaseTuple) else [kind]

    def _field(self, array: Any, name: str) -> Any:
        model = self.context.data_model_manager[self.typeof(array.name)]
        return model.get(self.builder, self.loadvar(array.name), name)

    def _locate(self, array: Any, index: Any) -> tuple[Any, list[Any]]:
        """Return the address of what a plain index selects, and its shape."""
        builder, value, kinds = self.builder, self.loadvar(index.name), self._index_types(index)
        is_tuple = isinstance(self.typeof(index.name), types.BaseTuple)
        offset, shape = None, []
        for axis, length in enumerate(cgutils.unpack_tuple(builder, self._field(array, "shape"))):
            if axis >= len(kinds):
                i = length.type(0)
                shape.append(length)
            else:
                i = builder.extract_value(value, axis) if is_tuple else value
                if kinds[axis] == types.slice2_type:
                    i, stop = (self._from_end(builder.extract_value(i, k), length) for k in (0, 1))
                    i = self._clip(i, length.type(0), length)
                    shape.append(builder.sub(self._clip(stop, i, length), i))
                else:
                    i = self.context.cast(builder, i, kinds[axis], types.intp)
                    i = self._from_end(i, length) if kinds[axis].signed else i
            offset = i if offset is None else builder.add(builder.mul(offset, length), i)
        return builder.gep(self._field(array, "data"), [offset]), shape

    def _from_end(self, i: Any, length: Any) -> Any:
        builder = self.builder
        return builder.select(cgutils.is_neg_int(builder, i), builder.add(i, length), i)

    def _clip(self, i: Any, low: Any, high: Any) -> Any:
        i = self.builder.select(self.builder.icmp_signed("<", i, low), low, i)
        return self.builder.select(self.builder.icmp_signed(">", i, high), high, i)


@register_pass(mutates_CFG=True, analysis_only=False)
class _ShortLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "sqmc_xp_lowering"
    lowering_class = _ShortLower


class InnerCompiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (_ShortLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in manager.passes
            if step.name() not in _IDLE_PASSES
        ]
        manager.finalize()
        return [manager]

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), func.__qualname__)
        self.state.flags = _QuickFlags(self.state.flags)
        # Compiling makes millions of objects, and searching them for cycles frees few.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_collecting:
                gc.enable()
