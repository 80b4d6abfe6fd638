"""Small operations written straight into the caller's IR.

numba has its own `min`, `max`, `view` and `np.empty`, but compiles each as a function apart,
for every type and every set of options. Together that takes seconds.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sqmc_xp.backends.arrays import Array

_CACHE_LINE = 64
_MOST_ON_THE_STACK = 2**14  # bytes of one array


def _selector(replaces: Callable[[Any, Any], Any]) -> Any:
    def select(typing_context: Any, a: Any, b: Any) -> Any:
        kind = typing_context.unify_types(a, b)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first, second = arguments
            compare = context.get_function(replaces, types.boolean(kind, kind))
            return builder.select(compare(builder, (second, first)), second, first)

        return kind(kind, kind), generate

    return intrinsic(select)


def _view(typing_context: Any, value: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(kind.dtype))

    return kind.dtype(value, kind), generate


def _allocator(*, zeroed: bool, is_local: bool = False) -> Any:
    def allocate(typing_context: Any, shape: Any, kind: Any) -> Any:
        is_tuple = isinstance(shape, types.BaseTuple)
        result = types.Array(kind.dtype, len(shape) if is_tuple else 1, "C")

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            lengths = cgutils.unpack_tuple(builder, arguments[0]) if is_tuple else [arguments[0]]
            itemsize = n_bytes = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
            strides: list[Any] = []
            for length in reversed(lengths):
                strides.insert(0, n_bytes)
                n_bytes = builder.mul(n_bytes, length)
            array, on_heap = context.make_array(result)(context, builder), cgutils.true_bit
            if is_local:
                on_heap = builder.icmp_unsigned(">", n_bytes, n_bytes.type(_MOST_ON_THE_STACK))
                stack = builder.alloca(cgutils.int8_t, builder.select(on_heap, itemsize, n_bytes))
                stack.align = _CACHE_LINE
                array.data = builder.bitcast(stack, array.data.type)
            with builder.if_then(on_heap):
                array.meminfo = context.nrt.meminfo_alloc_aligned(builder, n_bytes, _CACHE_LINE)
                heap = context.nrt.meminfo_data(builder, array.meminfo)
                array.data = builder.bitcast(heap, array.data.type)
            data, memory = array.data, array.meminfo
            if zeroed:
                cgutils.memset(builder, data, n_bytes, 0)
            context.populate_array(
                array, data=data, shape=lengths, strides=strides, itemsize=itemsize, meminfo=memory
            )
            return array._getvalue()

        extent = types.UniTuple(types.intp, result.ndim) if is_tuple else types.intp
        return result(extent, kind), generate

    return intrinsic(allocate)


lesser: Callable[[Any, Any], Any] = _selector(operator.lt)
"""`min` of two numbers."""

greater: Callable[[Any, Any], Any] = _selector(operator.gt)
"""`max` of two numbers."""

view: Callable[[Any, Any], Any] = intrinsic(_view)
"""Read a number's bits as another type of the same size."""

empty: Callable[[Any, Any], Array] = _allocator(zeroed=False)
"""`np.empty`, starting on a cache line, or each wide load would touch two lines."""

zeros: Callable[[Any, Any], Array] = _allocator(zeroed=True)
"""`np.zeros`, likewise."""

scratch: Callable[[Any, Any], Array] = _allocator(zeroed=False, is_local=True)
"""`empty` for an array that is neither returned nor made in a loop.

A small one lies on the stack, as the heap would take a third of a small cloud's time.
"""

zeroed_scratch: Callable[[Any, Any], Array] = _allocator(zeroed=True, is_local=True)
