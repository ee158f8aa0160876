"""Sixteen float32 values that kernels treat as one.

A live block has too few samples, and a probe too few channels, for the compiler's own vectorised loops to pay.
LLVM maps these onto whatever the CPU has. Lanes take `+ - * /`, `abs`, and `< > ==`, which give 1 or 0 per lane.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from rtsort.core.arrays import BoolArray, Float32Array
from rtsort.engine.kernels.jit import inlined

WIDTH = 16
"""Sixteen float32 values fill one cache line."""
FLAG_RUN = 64
"""Flags that `next_set` tests at once."""
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)
_ZERO = ir.Constant(_VECTOR, [0.0] * WIDTH)
_ONE = ir.Constant(_VECTOR, [1.0] * WIDTH)

Lanes = Any
"""For annotations."""


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _spread(builder: Any, value: Any) -> Any:
    """A vector with `value` in every lane."""
    kind = ir.VectorType(value.type, WIDTH)
    first = builder.insert_element(ir.Constant(kind, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INDICES, None))


def _operation(emit: Callable[..., Any]) -> Any:
    """An intrinsic of two operands, either of which may be a plain number."""

    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = []
            for kind, value in zip(signature.args, values, strict=True):
                if kind != _lanes:
                    value = _spread(builder, context.cast(builder, value, kind, types.float32))
                operands.append(value)
            return emit(builder, *operands)

        return _lanes(a, b), generate

    return operation


def _comparison(relation: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(relation, a, b), _ONE, _ZERO)


def _instruction(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b)


def _bind(python_operator: Any, emit: Callable[..., Any]) -> None:
    """Let kernels use `python_operator` where either operand is lanes."""
    operation = _operation(emit)

    @overload(python_operator, jit_options={"_nrt": False, "forceinline": True})
    def implementation(a: Any, b: Any) -> Any:
        if _lanes not in (a, b):
            return None

        def apply(a: Any, b: Any) -> Any:
            return operation(a, b)

        return apply


_bind(operator.add, _instruction("fadd"))
_bind(operator.sub, _instruction("fsub"))
_bind(operator.mul, _instruction("fmul"))
_bind(operator.truediv, _instruction("fdiv"))
_bind(operator.lt, _comparison("<"))
_bind(operator.gt, _comparison(">"))
_bind(operator.eq, _comparison("=="))

_first_operand = _operation(lambda builder, a, b: a)
larger = _operation(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _operation(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
only_where = _operation(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, _ZERO), a, _ZERO))
"""The first operand where the second is positive, and 0 elsewhere, even in place of NaN."""


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


_magnitude = _operation(lambda builder, a, b: _call(builder, f"llvm.fabs.v{WIDTH}f32", _VECTOR, a))


@overload(abs, jit_options={"_nrt": False, "forceinline": True})
def _abs(values: Any) -> Any:
    if values != _lanes:
        return None

    def apply(values: Any) -> Any:
        return _magnitude(values, values)

    return apply


@intrinsic
def add_product(_: Any, summed: Any, a: Any, b: Any) -> Any:
    """`summed + a * b`, in one instruction where the CPU has one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.v{WIDTH}f32", _VECTOR, values[1], values[2], values[0])

    return _lanes(_lanes, _lanes, _lanes), generate


@inlined
def zeros() -> Lanes:
    return _first_operand(0, 0)


def _reduction(combine: Callable[..., Any]) -> Any:
    """An intrinsic that folds the lanes into one value, always in the same order."""

    @intrinsic
    def reduction(_: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = arguments[0]
            while vector.type.count > 1:
                half = vector.type.count // 2
                kind = ir.VectorType(ir.IntType(32), half)
                lower = builder.shuffle_vector(vector, vector, ir.Constant(kind, list(range(half))))
                upper = builder.shuffle_vector(vector, vector, ir.Constant(kind, list(range(half, 2 * half))))
                vector = combine(builder, lower, upper)
            return builder.extract_element(vector, ir.IntType(32)(0))

        return types.float32(_lanes), generate

    return reduction


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
highest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def positive_bits(_: Any, values: Any) -> Any:
    """An integer whose bit `k` says whether lane `k` is positive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", arguments[0], _ZERO), ir.IntType(WIDTH))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_lanes), generate


@inlined
def any_positive(values: Lanes) -> bool:
    return positive_bits(values) != 0


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The index of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


def aligned_zeros(n_rows: int, n_columns: int) -> Float32Array:
    """A float32 matrix that starts on a cache line. A load that straddles two lines takes twice as long."""
    memory = np.zeros(n_rows * n_columns + WIDTH, np.float32)
    first = -(memory.ctypes.data // memory.itemsize) % WIDTH
    return memory[first : first + n_rows * n_columns].reshape(n_rows, n_columns)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    array = context.make_array(kind)(context, builder, array)
    n_columns = builder.extract_value(array.shape, 1)
    return builder.gep(array.data, [builder.add(builder.mul(row, n_columns), column)])


def _is_matrix(array: Any) -> bool:
    return isinstance(array, types.Array) and (array.dtype, array.ndim, array.layout) == (types.float32, 2, "C")


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column : column + WIDTH]` of a C-ordered float32 matrix, which must have that much room."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return (_lanes(array, types.intp, types.intp), generate) if _is_matrix(array) else None


@intrinsic
def load_one(_: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column]` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(builder, builder.load(_address(context, builder, array, *values)))

    return (_lanes(array, types.intp, types.intp), generate) if _is_matrix(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, values: Any) -> Any:
    """Write `values` where `load` would read them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, *arguments[:3])
        builder.store(arguments[3], builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return (types.void(array, types.intp, types.intp, _lanes), generate) if _is_matrix(array) else None


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Start bringing `array[row, column]` into the second-level cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for_reading = ir.IntType(32)(0)
        second_level = ir.IntType(32)(2)
        is_data = ir.IntType(32)(1)
        address = _address(context, builder, array, *values)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, second_level, is_data)

    return (types.void(array, types.intp, types.intp), generate) if _is_matrix(array) else None


def _below(builder: Any, count: Any) -> Any:
    limit = _spread(builder, builder.trunc(count, ir.IntType(32)))
    return builder.icmp_signed("<", ir.Constant(_INDICES, [*range(WIDTH)]), limit)


@intrinsic
def first_lanes(_: Any, count: Any) -> Any:
    """1 in the first `count` lanes, and 0 in the rest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(_below(builder, arguments[0]), _ONE, _ZERO)

    return _lanes(types.intp), generate


def new_flags(count: int) -> BoolArray:
    """Cleared flags with the room that `next_set` needs. The length of the array is `count`."""
    return np.zeros(count + FLAG_RUN, np.bool_)[:count]


@intrinsic
def _clear_run(_: Any, flags: Any, start: Any) -> Any:
    """How many flags from `start` on are clear, up to FLAG_RUN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        run = ir.VectorType(ir.IntType(8), FLAG_RUN)
        array = context.make_array(flags)(context, builder, values[0])
        address = builder.gep(array.data, [values[1]])
        loaded = builder.load(builder.bitcast(address, run.as_pointer()), align=1)
        is_set = builder.icmp_unsigned("!=", loaded, ir.Constant(run, None))
        bits = builder.bitcast(is_set, ir.IntType(FLAG_RUN))
        return builder.cttz(bits, ir.IntType(1)(0))

    return types.int64(flags, types.intp), generate


@inlined
def next_set(flags: BoolArray, start: int) -> int:
    """The index of the first set flag from `start` on. If there is none, at least `len(flags)`."""
    while start < len(flags):
        skipped = _clear_run(flags, start)
        start += skipped
        if skipped < FLAG_RUN:
            break
    return start


@intrinsic
def load_some(_: Any, array: Any, row: Any, column: Any, count: Any) -> Any:
    """As `load`, but only `count` values are read, and the other lanes are 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *values[:3]), _VECTOR.as_pointer())
        mask = _below(builder, values[3])
        return _call(builder, f"llvm.masked.load.v{WIDTH}f32.p0", _VECTOR, address, ir.IntType(32)(4), mask, _ZERO)

    return (_lanes(array, types.intp, types.intp, types.intp), generate) if _is_matrix(array) else None
