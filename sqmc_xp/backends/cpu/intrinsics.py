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


def _allocator(*, zeroed: bool) -> Any:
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
            memory = context.nrt.meminfo_alloc_aligned(builder, n_bytes, _CACHE_LINE)
            array = context.make_array(result)(context, builder)
            data = builder.bitcast(context.nrt.meminfo_data(builder, memory), array.data.type)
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
