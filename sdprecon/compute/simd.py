"""Short float32 vectors, with which a kernel works on 16 or more numbers at once (SIMD).

Each number in a vector is a "lane". LLVM maps the vectors to whatever the host CPU has. They exist
only inside kernels, and take +, -, * and /, with each other or with a number.

    load(array, i)          gives array.ravel()[i : i + 16], held in registers
    load_wide(array, i)     gives 48 lanes in the same way
    fill(x)                 gives 16 lanes of x; fill_double, _wide, _fourfold give 32, 48, 64
    fill_width(width, x)    gives 16 lanes of x for each element of the tuple `width`
    fill_lanes(lanes, x)    gives one lane of x for each element of the tuple `lanes`
    load_native(array, i)   gives the 8 or 16 lanes of one of the CPU's registers; fill_native too
    store(array, i, v)      writes all lanes of v from flat index i on; add_to adds them
    larger, magnitude, root give the maximum, absolute value and square root, lane by lane

Arrays must be C-ordered float32. No bounds are checked, so a buffer needs room for a whole vector
at the last index used. Callers omit the first parameter of an `@intrinsic`, which Numba supplies.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
WIDE = 3 * LANES  # three independent chains hide the latency of a running sum

_INT = ir.IntType(32)
_PART = ir.VectorType(ir.FloatType(), LANES)
_ZEROS = ir.Constant(_PART, None)
_Emit = Callable[..., Any]


def _has_wide_registers() -> bool:
    """Whether kernels are compiled for AVX-512, whose registers hold 16 lanes, not 8."""
    features = config.CPU_FEATURES
    return "+avx512f" in (codegen.get_host_cpu_features() if features is None else features)


NATIVE = LANES if _has_wide_registers() else LANES // 2


def aligned_zeros(size: int) -> np.ndarray:
    """Return a flat float32 array of `size` zeros that starts on a 64-byte cache line."""
    raw = np.zeros(size + LANES, np.float32)
    start = -raw.ctypes.data // 4 % LANES
    return raw[start : start + size]


def kernel_ready(array: np.ndarray) -> np.ndarray:
    """Return the array as C-ordered, writable float32, which kernels are compiled for.

    It is copied only if need be, so writing to the result may change the original.
    """
    if array.flags.carray and array.dtype == np.float32:
        return array
    return np.array(array, np.float32, order="C")


def round_up(size: float, multiple: int = LANES) -> int:
    """Return the smallest multiple of `multiple` that is at least `size`."""
    return int(-(-size // multiple)) * multiple


class Vector(types.Type):
    """The Numba type of a float32 vector, whose number of lanes is 4, 8 or a multiple of 16.

    It is held as an array of 16-lane parts, because LLVM would break a 48-lane vector into scalars.
    """

    def __init__(self, lanes: int) -> None:
        self.parts, self.part_lanes = max(lanes // LANES, 1), min(lanes, LANES)
        super().__init__(name=f"Vector{lanes}")

    @property
    def part(self) -> Any:
        """The LLVM type of one part."""
        return ir.VectorType(ir.FloatType(), self.part_lanes)


_PLAIN = Vector(LANES)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.ArrayType(vector.part, vector.parts))


def _pointers(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Vector) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    first = builder.bitcast(builder.gep(data, [index]), vector.part.as_pointer())
    return [builder.gep(first, [_INT(part)]) for part in range(vector.parts)]


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_INT, len(picks)), picks)
    )


def _parts(context: Any, builder: Any, kind: Any, value: Any, vector: Vector) -> Any:
    """A vector's parts; a number is put in every lane."""
    if isinstance(kind, Vector):
        return cgutils.unpack_tuple(builder, value, vector.parts)
    empty = ir.Constant(vector.part, None)
    number = builder.insert_element(
        empty, context.cast(builder, value, kind, types.float32), _INT(0)
    )
    return [_shuffle(builder, number, empty, [0] * vector.part_lanes)] * vector.parts


def _check(array: Any) -> None:
    if array.dtype != types.float32 or array.layout != "C":
        raise TypeError(f"vectors need a C-ordered float32 array, not {array}")


def _load(vector: Vector, array: Any) -> _Emit:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        sources = _pointers(context, builder, array, values[-2], values[-1], vector)
        return cgutils.pack_array(builder, [builder.load(at, align=4) for at in sources])

    _check(array)
    return emit


@intrinsic
def load_like(_: Any, model: Any, array: Any, index: Any) -> Any:
    """Load a vector from flat `index` on, with as many lanes as the vector `model` has.

    The values in `model` are ignored. This lets one helper serve several widths.
    """
    return model(model, array, types.intp), _load(model, array)


def _loader(vector: Vector) -> Any:
    return intrinsic(lambda _, array, index: (vector(array, types.intp), _load(vector, array)))


def _filler(vector: Vector) -> Any:
    def typed(_: Any, number: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            parts = _parts(context, builder, number, values[0], vector)
            return cgutils.pack_array(builder, parts)

        return vector(number), emit

    return intrinsic(typed)


def _filler_by_tuple(lanes: int) -> Any:
    """The tuple's values are ignored, and its length is part of the type that is compiled for."""

    def typed(_: Any, width: Any, number: Any) -> Any:
        vector = Vector(len(width) * lanes)

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return cgutils.pack_array(builder, _parts(context, builder, number, values[1], vector))

        return vector(width, number), emit

    return intrinsic(typed)


def _storer(adding: bool) -> Any:
    def typed(_: Any, array: Any, index: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
            targets = _pointers(context, builder, array, values[0], values[1], vector)
            for at, part in zip(targets, cgutils.unpack_tuple(builder, values[2]), strict=True):
                if adding:
                    part = builder.fadd(builder.load(at, align=4), part, flags=["contract"])
                builder.store(part, at, align=4)

        _check(array)
        return types.void(array, types.intp, vector), emit

    return intrinsic(typed)


load, load_wide = _loader(Vector(LANES)), _loader(Vector(WIDE))
fill, fill_double, fill_wide, fill_fourfold = (_filler(Vector(n * LANES)) for n in (1, 2, 3, 4))
load_native, fill_native = _loader(Vector(NATIVE)), _filler(Vector(NATIVE))
fill_width, fill_lanes = _filler_by_tuple(LANES), _filler_by_tuple(1)
store, add_to = _storer(adding=False), _storer(adding=True)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _first_lanes(context: Any, builder: Any, array: Any, values: Any) -> Any:
    """The pointer, alignment and mask for the first `values[2]` lanes at `values[1]`."""
    numbers = ir.Constant(_PART, [float(lane) for lane in range(LANES)])
    (count,) = _parts(context, builder, types.intp, values[2], _PLAIN)
    (pointer,) = _pointers(context, builder, array, values[0], values[1], _PLAIN)
    return pointer, _INT(4), builder.fcmp_ordered("<", numbers, count)


def _if_whole(builder: Any, count: Any) -> Any:
    """Branches for a whole vector and for a part. Without AVX-512, masked stores are slow."""
    return builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True)


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Load `count` values from flat `index` on into a 16-lane vector.

    Lanes from `count` on are zero and their memory is not touched, so this is safe at the end of an
    array.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        part = cgutils.alloca_once(builder, _PART)
        with _if_whole(builder, values[2]) as (whole, partial):
            with whole:
                (source,) = _pointers(context, builder, array, values[0], values[1], _PLAIN)
                builder.store(builder.load(source, align=4), part)
            with partial:
                masked = *_first_lanes(context, builder, array, values), _ZEROS
                builder.store(_call(builder, "llvm.masked.load.v16f32.p0", _PART, *masked), part)
        return cgutils.pack_array(builder, [builder.load(part)])

    _check(array)
    return Vector(LANES)(array, types.intp, types.intp), emit


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """Write the first `count` lanes of a 16-lane vector from flat `index` on, and no others."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        (part,) = cgutils.unpack_tuple(builder, values[3])
        with _if_whole(builder, values[2]) as (whole, partial):
            with whole:
                (target,) = _pointers(context, builder, array, values[0], values[1], _PLAIN)
                builder.store(part, target, align=4)
            with partial:
                masked = _first_lanes(context, builder, array, values)
                _call(builder, "llvm.masked.store.v16f32.p0", ir.VoidType(), part, *masked)

    _check(array)
    return types.void(array, types.intp, types.intp, vector), emit


@intrinsic
def prefetch_like(_: Any, model: Any, array: Any, index: Any) -> Any:
    """Start fetching into the CPU's cache what `load_like` would read. Any index is harmless."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        for at in _pointers(context, builder, array, values[1], values[2], model):
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), at, _INT(0), _INT(2), _INT(1))

    return types.void(model, array, types.intp), emit


def _numberer(vector: Vector) -> Any:
    numbers = ir.Constant(vector.part, [float(lane) for lane in range(vector.part_lanes)])
    return intrinsic(
        lambda _: (vector(), lambda *_: ir.Constant(ir.ArrayType(vector.part, 1), [numbers]))
    )


lane_numbers, native_numbers = _numberer(_PLAIN), _numberer(Vector(NATIVE))  # 0, 1, 2, ...


def _summed(builder: Any, part: Any) -> Any:
    while (half := part.type.count // 2) > 0:
        low = _shuffle(builder, part, part, list(range(half)))
        part = builder.fadd(low, _shuffle(builder, part, part, list(range(half, 2 * half))))
    return builder.extract_element(part, _INT(0))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the float32 sum of a vector, added up in a fixed order."""

    def emit(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _summed(
            builder, functools.reduce(builder.fadd, cgutils.unpack_tuple(builder, values[0]))
        )

    return types.float32(vector), emit


@intrinsic
def precise_dot(_: Any, left: Any, right: Any) -> Any:
    """Return the inner product of two 16-lane vectors, multiplied and added up in float64."""

    def emit(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        doubles = ir.VectorType(ir.DoubleType(), LANES)
        a, b = (builder.fpext(builder.extract_value(value, 0), doubles) for value in values)
        return _summed(builder, builder.fmul(a, b))

    return types.float64(left, right), emit


# Rows this far apart are interleaved, in runs of so many lanes, within groups of so many.
_TRANSPOSITION = [(2, 1, 4), (1, 1, 4)]
_TRANSPOSITION += [(4, 4, 8)] if NATIVE == 8 else [(8, 4, 16), (4, 4, 16)]


def _zip(run: int, group: int, half: int) -> list[int]:
    """The lanes that take runs from one half of each group of two vectors in turn."""
    return [
        first + half * group // 2 + start + lane + NATIVE * vector
        for first in range(0, NATIVE, group)
        for start in range(0, group // 2, run)
        for vector in (0, 1)
        for lane in range(run)
    ]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Each 4 x 4 corner is transposed by cheap shuffles, and then the corners change places."""
    for apart, run, group in _TRANSPOSITION:
        for n in (n for n in range(NATIVE) if not n & apart):
            pair = rows[n], rows[n + apart]
            rows[n], rows[n + apart] = (
                _shuffle(builder, *pair, _zip(run, group, h)) for h in (0, 1)
            )
    return rows


def _transposer(size: int) -> Any:
    def typed(
        _: Any, target: Any, to: Any, target_stride: Any, source: Any, at: Any, source_stride: Any
    ) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
            def place(kind: Any, block: Any, row: int, column: int) -> Any:
                array, start, stride = block
                offset = builder.add(builder.mul(stride, stride.type(row)), stride.type(column))
                index = builder.add(start, offset)
                return _pointers(context, builder, kind, array, index, Vector(NATIVE))[0]

            for row, column in itertools.product(range(0, size, NATIVE), repeat=2):
                sources = (place(source, values[3:], row + n, column) for n in range(NATIVE))
                rows = _transposed(builder, [builder.load(at, align=4) for at in sources])
                for n, vector in enumerate(rows):
                    builder.store(vector, place(target, values[:3], column + n, row), align=4)

        _check(source)
        _check(target)
        return types.void(target, types.intp, types.intp, source, types.intp, types.intp), emit

    return intrinsic(typed)


# Called as (target, to, target_stride, source, at, source_stride), they write the transpose of the
# square at `source[at]` to `target[to]`. Indices are flat, and a stride leads to the next row.
transpose_block, transpose_native = _transposer(LANES), _transposer(NATIVE)


def _lane_by_lane(combine: _Emit) -> _Emit:
    """The code for an operation on two vectors, or on a vector and a number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lefts, rights = (
            _parts(context, builder, kind, value, signature.return_type)
            for kind, value in zip(signature.args, values, strict=True)
        )
        pairs = zip(lefts, rights, strict=True)
        return cgutils.pack_array(builder, [combine(builder, a, b) for a, b in pairs])

    return emit


def _vector_among(left: Any, right: Any) -> Vector | None:
    return next((kind for kind in (left, right) if isinstance(kind, Vector)), None)


def _binary(combine: _Emit) -> Any:
    def typed(_: Any, left: Any, right: Any) -> Any:
        result: Any = _vector_among(left, right)
        return result(left, right), _lane_by_lane(combine)

    return intrinsic(typed)


@intrinsic
def weighted_sum(_: Any, first: Any, weight: Any, second: Any, other_weight: Any) -> Any:
    """Return first x weight + second x other_weight, with the first product fused into the sum.

    Left to itself, LLVM fuses the one or the other, depending on the vectors' width. A last bit
    that changes can change the random counts of a simulation.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        columns = [
            _parts(context, builder, kind, value, first)
            for kind, value in zip(signature.args, values, strict=True)
        ]
        fused = [
            _call(
                builder,
                f"llvm.fmuladd.v{first.part_lanes}f32",
                first.part,
                a,
                x,
                builder.fmul(b, y),
            )
            for a, x, b, y in zip(*columns, strict=True)
        ]
        return cgutils.pack_array(builder, fused)

    return first(first, weight, second, other_weight), emit


def _unary(apply: _Emit) -> Any:
    def typed(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            parts = cgutils.unpack_tuple(builder, values[0])
            return cgutils.pack_array(builder, [apply(builder, part) for part in parts])

        return vector(vector), emit

    return intrinsic(typed)


def _reciprocal(builder: Any, part: Any) -> Any:
    # These flags let LLVM refine the CPU's estimate, which is quicker than dividing.
    return builder.fdiv(ir.Constant(_PART, [1.0] * LANES), part, flags=["arcp", "ninf", "contract"])


def _bits(number: int) -> Any:
    return ir.Constant(ir.VectorType(_INT, LANES), [number] * LANES)


def _exponent(builder: Any, part: Any) -> Any:
    above_root_half = builder.sub(builder.bitcast(part, _bits(0).type), _bits(0x3F3504F3))
    return builder.ashr(above_root_half, _bits(23))


def _mantissa(builder: Any, part: Any) -> Any:
    power = builder.shl(_exponent(builder, part), _bits(23))
    return builder.bitcast(builder.sub(builder.bitcast(part, power.type), power), _PART)


larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
where_positive = _binary(  # the second where the first is positive, and otherwise 0
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, _ZEROS), b, _ZEROS)
)
magnitude = _unary(
    lambda builder, part: _call(builder, f"llvm.fabs.v{part.type.count}f32", part.type, part)
)
root = _unary(lambda builder, part: _call(builder, "llvm.sqrt.v16f32", _PART, part))
reciprocal = _unary(_reciprocal)  # of numbers from 1e-37 to 1e37, to within two roundings
# A positive number is mantissa x 2^exponent, with the mantissa between sqrt(1/2) and sqrt(2).
exponent = _unary(lambda builder, part: builder.sitofp(_exponent(builder, part), _PART))
mantissa = _unary(_mantissa)


def _define(instruction: str, *operators: Any) -> None:
    """Numba's `overload` would be shorter, but compiles a function for each pair of types."""
    emit = _lane_by_lane(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )
    for function in operators:
        type_callable(function)(lambda _: _vector_among)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *kinds)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
