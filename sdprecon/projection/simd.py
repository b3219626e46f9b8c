"""Explicit float32 vectors for kernels. LLVM maps them to whatever the host CPU has.

Inside a kernel, `load(array, i)` is `array.ravel()[i : i + 16]` held in registers. Vectors take
+, -, * and /, with each other or with a number.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
WIDE = 3 * LANES  # three independent chains hide the latency of a running sum

_INT = ir.IntType(32)
_Emit = Callable[..., Any]


def aligned_zeros(size: int) -> np.ndarray:
    """A flat float32 buffer that starts on a cache line."""
    raw = np.zeros(size + LANES, np.float32)
    start = -raw.ctypes.data // 4 % LANES
    return raw[start : start + size]


def round_up(size: float, multiple: int = LANES) -> int:
    return int(-(-size // multiple)) * multiple


class Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"Vector{lanes}")


def _llvm_type(lanes: int) -> Any:
    return ir.VectorType(ir.FloatType(), lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm_type(vector.lanes))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _llvm_type(lanes).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(picks)), picks))


def _as_vector(context: Any, builder: Any, kind: Any, value: Any, lanes: int) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(_llvm_type(lanes), None)
    number = context.cast(builder, value, kind, types.float32)
    return _shuffle(builder, builder.insert_element(empty, number, _INT(0)), empty, [0] * lanes)


def _check(array: Any) -> None:
    if array.dtype != types.float32 or array.layout != "C":
        raise TypeError(f"vectors need a C-ordered float32 array, not {array}")


def _loader(lanes: int) -> Any:
    def typed(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.load(_pointer(context, builder, array, values[0], values[1], lanes), align=4)

        _check(array)
        return Vector(lanes)(array, types.intp), emit

    return intrinsic(typed)


def _filler(lanes: int) -> Any:
    def typed(_: Any, number: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return _as_vector(context, builder, number, values[0], lanes)

        return Vector(lanes)(number), emit

    return intrinsic(typed)


load, load_wide = _loader(LANES), _loader(WIDE)
fill, fill_wide = _filler(LANES), _filler(WIDE)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        target = _pointer(context, builder, array, values[0], values[1], vector.lanes)
        builder.store(values[2], target, align=4)

    _check(array)
    return types.void(array, types.intp, vector), emit


@intrinsic
def add_to(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        target = _pointer(context, builder, array, values[0], values[1], vector.lanes)
        summed = builder.fadd(builder.load(target, align=4), values[2], flags=["contract"])
        builder.store(summed, target, align=4)

    _check(array)
    return types.void(array, types.intp, vector), emit


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, ..., 15."""
    numbers = ir.Constant(_llvm_type(LANES), [float(lane) for lane in range(LANES)])
    return Vector(LANES)(), lambda *_: numbers


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of 16 lanes, in a fixed order."""

    def emit(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        part = values[0]
        for half in (8, 4, 2, 1):
            low = _shuffle(builder, part, part, list(range(half)))
            part = builder.fadd(low, _shuffle(builder, part, part, list(range(half, 2 * half))))
        return builder.extract_element(part, _INT(0))

    return types.float32(vector), emit


@intrinsic
def transpose_block(
    _: Any, target: Any, to: Any, target_stride: Any, source: Any, at: Any, source_stride: Any
) -> Any:
    """Write the transpose of the 16 x 16 block at `source[at]` to `target[to]`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def row(kind: Any, array: Any, start: Any, stride: Any, number: int) -> Any:
            index = builder.add(start, builder.mul(stride, stride.type(number)))
            return _pointer(context, builder, kind, array, index, LANES)

        rows = [builder.load(row(source, *values[3:], n), align=4) for n in range(LANES)]
        # Interleaving the two halves four times is a transposition.
        zips = [[half + n // 2 + LANES * (n % 2) for n in range(LANES)] for half in (0, 8)]
        for _round in range(4):
            rows = [_shuffle(builder, rows[n], rows[n + 8], z) for n in range(8) for z in zips]
        for n, vector in enumerate(rows):
            builder.store(vector, row(target, *values[:3], n), align=4)

    _check(source)
    _check(target)
    return types.void(target, types.intp, types.intp, source, types.intp, types.intp), emit


def _binary(combine: _Emit) -> Any:
    def typed(_: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            a = _as_vector(context, builder, left, values[0], result.lanes)
            return combine(builder, a, _as_vector(context, builder, right, values[1], result.lanes))

        return result(left, right), emit

    return intrinsic(typed)


def _unary(name: str) -> Any:
    def typed(_: Any, vector: Any) -> Any:
        def emit(_context: Any, builder: Any, _: Any, values: Any) -> Any:
            kind = ir.FunctionType(values[0].type, [values[0].type])
            full_name = f"llvm.{name}.v{vector.lanes}f32"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)

        return vector(vector), emit

    return intrinsic(typed)


larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
magnitude, root = _unary("fabs"), _unary("sqrt")


def _define(instruction: str, *operators: Any) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, Vector) or isinstance(right, Vector) else None

    for function in operators:
        overload(function, jit_options={"forceinline": True})(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
