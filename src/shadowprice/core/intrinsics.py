"""The few operations that kernels get as LLVM instructions, through Numba's low-level interface.

Numba documents little of the `context` that builds them, so every use of it is in this file.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, type_callable

from shadowprice.core import interpreted
from shadowprice.core.jit import INTERPRETED


def _call_address(_context: Any, address: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """In a kernel, call the C function `double f(intptr, intptr)` that lies at `address`."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        word = context.get_value_type(numba.intp)
        target = ir.FunctionType(ir.DoubleType(), [word, word]).as_pointer()
        return builder.call(builder.inttoptr(args[0], target), args[1:])

    return numba.float64(numba.intp, numba.intp, numba.intp), build


call_address: Callable[[int, int, int], float] = (
    interpreted.call_address if INTERPRETED else intrinsic(_call_address)
)


def _call_kernel(
    _context: Any, address: Any, costs: Any, state: Any, menu: Any, first: Any, end: Any
) -> tuple[Any, Any]:
    """In a kernel, call a policy's kernel at `address`. So the caller is compiled only once."""
    kinds = (costs, state, menu, numba.int64, numba.int64)

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        target = context.call_conv.get_function_type(types.none, kinds).as_pointer()
        function = builder.inttoptr(args[0], target)
        context.call_conv.call_function(builder, function, types.none, kinds, args[1:])
        return context.get_dummy_value()

    return types.none(numba.intp, *kinds), build


call_kernel: Callable[..., None] = (
    interpreted.call_kernel if INTERPRETED else intrinsic(_call_kernel)
)


def _prefetch(_context: Any, array: Any, index: Any) -> tuple[Any, Any]:
    """In a kernel, start to bring `array[index]` into the processor's cache. It cannot fail."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        byte, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        # For reading, into every level of the cache for data.
        hints = number(0), number(3), number(1)
        builder.call(function, [builder.bitcast(builder.gep(data, [args[1]]), byte), *hints])
        return context.get_dummy_value()

    return types.none(array, numba.intp), build


prefetch: Callable[[Any, int], None] = (
    (lambda _array, _index: None) if INTERPRETED else intrinsic(_prefetch)
)


def compile_as_record(accessor: Any, array: str, first: int, dtype: np.dtype[Any]) -> None:
    """In kernels, `accessor(state)` is the record that starts at `state.<array>[first]`."""
    record_type = numba.from_dtype(dtype)

    def build(context: Any, builder: Any, source: Any) -> Any:
        start = builder.gep(source.data, [context.get_constant(types.intp, first)])
        return builder.bitcast(start, context.get_value_type(record_type))

    _define(accessor, array, record_type, build)


def compile_as_row_record(accessor: Any, array: str, first: int, dtype: np.dtype[Any]) -> None:
    """In kernels, `accessor(state, k)` is the record that starts at `state.<array>[k, first]`."""
    record_type = numba.from_dtype(dtype)

    def build(context: Any, builder: Any, source: Any, k: Any) -> Any:
        # A negative column counts back from the start of the next row.
        row = builder.add(k, context.get_constant(types.intp, int(first < 0)))
        row_start = builder.mul(row, builder.extract_value(source.shape, 1))
        offset = builder.add(row_start, context.get_constant(types.intp, first))
        start = builder.gep(source.data, [offset])
        return builder.bitcast(start, context.get_value_type(record_type))

    _define(accessor, array, record_type, build, indexed=True)


def compile_as_views(
    accessor: Any, array: str, places: Sequence[int | slice], named_tuple: type
) -> None:
    """In kernels, `accessor(state)` is a `named_tuple` of `state.<array>[place]` for each place."""
    vector, matrix = types.float64[::1], types.float64[:, ::1]
    view_types = [matrix if isinstance(place, slice) else vector for place in places]
    tuple_type = types.BaseTuple.from_types(view_types, named_tuple)

    def build(context: Any, builder: Any, source: Any) -> Any:
        views = [
            _view(context, builder, source, place, view_type)
            for place, view_type in zip(places, view_types, strict=True)
        ]
        return context.make_tuple(builder, tuple_type, views)

    _define(accessor, array, tuple_type, build)


def _view(context: Any, builder: Any, source: Any, place: int | slice, view_type: Any) -> Any:
    """`source[place]`, for a matrix of doubles in C order."""
    columns = builder.extract_value(source.shape, 1)
    if isinstance(place, slice):
        first = place.start
        shape = [context.get_constant(types.intp, place.stop - place.start), columns]
        strides = source.strides
    else:
        first = place
        shape = [columns]
        strides = [source.itemsize]
    offset = builder.mul(context.get_constant(types.intp, first), columns)
    view = context.make_array(view_type)(context, builder)
    context.populate_array(
        view,
        data=builder.gep(source.data, [offset]),
        shape=shape,
        strides=strides,
        itemsize=source.itemsize,
        meminfo=None,
    )
    return view._getvalue()


def _define(
    accessor: Any, array: str, result_type: Any, build: Callable[..., Any], *, indexed: bool = False
) -> None:
    """Let kernels call `accessor` on a named tuple, and on an index too if it is `indexed`.

    `build` gets the tuple's field `array`, and the index.
    """

    def infer(_context: Any) -> Callable[..., Any]:
        return (lambda state, index: result_type) if indexed else (lambda state: result_type)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        state_type = signature.args[0]
        place = state_type.fields.index(array)
        value = builder.extract_value(args[0], place)
        source = context.make_array(state_type[place])(context, builder, value)
        index = [context.cast(builder, args[1], signature.args[1], types.intp)] if indexed else []
        return build(context, builder, source, *index)

    type_callable(accessor)(infer)
    lower_builtin(accessor, types.BaseNamedTuple, *[types.Integer] * indexed)(lower)
