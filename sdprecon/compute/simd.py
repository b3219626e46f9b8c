"""Short float32 vectors, with which a kernel works on 16 or more numbers at once (SIMD).

Each number in a vector is a "lane". LLVM maps the vectors to whatever the host CPU has. They exist
only inside kernels, and take +, -, * and /, with each other or with a number.

    load(array, i)          gives array.ravel()[i : i + 16], held in registers
    load_wide(array, i)     gives 48 lanes in the same way
    fill(x)                 gives 16 lanes of x; fill_double, _wide, _fourfold give 32, 48, 64
    store(array, i, v)      writes all lanes of v from flat index i on; add_to adds them
    larger, magnitude, root give the maximum, absolute value and square root, lane by lane

Arrays must be C-ordered float32. No bounds are checked, so a buffer needs room for a whole vector
at the last index used. Callers omit the first parameter of an `@intrinsic`, which Numba supplies.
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
_PART = ir.VectorType(ir.FloatType(), LANES)
_Emit = Callable[..., Any]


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
    """The Numba type of a float32 vector, whose number of lanes is a multiple of 16.

    It is held as an array of 16-lane parts, because LLVM would break a 48-lane vector into scalars.
    """

    def __init__(self, lanes: int) -> None:
        self.parts = lanes // LANES
        super().__init__(name=f"Vector{lanes}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.ArrayType(_PART, vector.parts))


def _pointers(context: Any, builder: Any, kind: Any, array: Any, index: Any, parts: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    first = builder.bitcast(builder.gep(data, [index]), _PART.as_pointer())
    return [builder.gep(first, [_INT(part)]) for part in range(parts)]


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_INT, len(picks)), picks)
    )


def _parts(context: Any, builder: Any, kind: Any, value: Any, parts: int) -> Any:
    """A vector's parts; a number is put in every lane."""
    if isinstance(kind, Vector):
        return cgutils.unpack_tuple(builder, value, parts)
    empty = ir.Constant(_PART, None)
    number = builder.insert_element(
        empty, context.cast(builder, value, kind, types.float32), _INT(0)
    )
    return [_shuffle(builder, number, empty, [0] * LANES)] * parts


def _check(array: Any) -> None:
    if array.dtype != types.float32 or array.layout != "C":
        raise TypeError(f"vectors need a C-ordered float32 array, not {array}")


def _load(vector: Vector, array: Any) -> _Emit:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        sources = _pointers(context, builder, array, values[-2], values[-1], vector.parts)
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
            parts = _parts(context, builder, number, values[0], vector.parts)
            return cgutils.pack_array(builder, parts)

        return vector(number), emit

    return intrinsic(typed)


def _storer(adding: bool) -> Any:
    def typed(_: Any, array: Any, index: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
            targets = _pointers(context, builder, array, values[0], values[1], vector.parts)
            for at, part in zip(targets, cgutils.unpack_tuple(builder, values[2]), strict=True):
                if adding:
                    part = builder.fadd(builder.load(at, align=4), part, flags=["contract"])
                builder.store(part, at, align=4)

        _check(array)
        return types.void(array, types.intp, vector), emit

    return intrinsic(typed)


load, load_wide = _loader(Vector(LANES)), _loader(Vector(WIDE))
fill, fill_double, fill_wide, fill_fourfold = (_filler(Vector(n * LANES)) for n in (1, 2, 3, 4))
store, add_to = _storer(adding=False), _storer(adding=True)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _first_lanes(context: Any, builder: Any, array: Any, values: Any) -> Any:
    """The pointer, alignment and mask for the first `values[2]` lanes at `values[1]`."""
    numbers = ir.Constant(_PART, [float(lane) for lane in range(LANES)])
    (count,) = _parts(context, builder, types.intp, values[2], 1)
    (pointer,) = _pointers(context, builder, array, values[0], values[1], 1)
    return pointer, _INT(4), builder.fcmp_ordered("<", numbers, count)


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Load `count` values from flat `index` on into a 16-lane vector.

    Lanes from `count` on are zero and their memory is not touched, so this is safe at the end of an
    array.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source = *_first_lanes(context, builder, array, values), ir.Constant(_PART, None)
        return cgutils.pack_array(
            builder, [_call(builder, "llvm.masked.load.v16f32.p0", _PART, *source)]
        )

    _check(array)
    return Vector(LANES)(array, types.intp, types.intp), emit


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """Write the first `count` lanes of a 16-lane vector from flat `index` on, and no others."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        (part,) = cgutils.unpack_tuple(builder, values[3])
        target = _first_lanes(context, builder, array, values)
        _call(builder, "llvm.masked.store.v16f32.p0", ir.VoidType(), part, *target)

    _check(array)
    return types.void(array, types.intp, types.intp, vector), emit


@intrinsic
def prefetch_wide(_: Any, array: Any, index: Any) -> Any:
    """Start fetching into the CPU's cache what `load_wide` would read. Any index is harmless."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        for at in _pointers(context, builder, array, values[0], values[1], WIDE // LANES):
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), at, _INT(0), _INT(2), _INT(1))

    return types.void(array, types.intp), emit


@intrinsic
def lane_numbers(_: Any) -> Any:
    """Return the vector 0, 1, ..., 15."""
    numbers = ir.Constant(_PART, [float(lane) for lane in range(LANES)])
    return Vector(LANES)(), lambda *_: ir.Constant(ir.ArrayType(_PART, 1), [numbers])


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the float32 sum of a 16-lane vector, added up in a fixed order."""

    def emit(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        (part,) = cgutils.unpack_tuple(builder, values[0])
        for half in (8, 4, 2, 1):
            low = _shuffle(builder, part, part, list(range(half)))
            part = builder.fadd(low, _shuffle(builder, part, part, list(range(half, 2 * half))))
        return builder.extract_element(part, _INT(0))

    return types.float32(vector), emit


@intrinsic
def transpose_block(
    _: Any, target: Any, to: Any, target_stride: Any, source: Any, at: Any, source_stride: Any
) -> Any:
    """Write the transpose of the 16 x 16 block at `source[at]` to `target[to]`.

    Both indices are flat, and each stride is the number of elements from one row to the next.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def row(kind: Any, block: Any, number: int) -> Any:
            array, start, stride = block
            index = builder.add(start, builder.mul(stride, stride.type(number)))
            return _pointers(context, builder, kind, array, index, 1)[0]

        rows = [builder.load(row(source, values[3:], n), align=4) for n in range(LANES)]
        # Interleaving the two halves four times is a transposition.
        zips = [[half + n // 2 + LANES * (n % 2) for n in range(LANES)] for half in (0, 8)]
        for _round in range(4):
            rows = [_shuffle(builder, rows[n], rows[n + 8], z) for n in range(8) for z in zips]
        for n, vector in enumerate(rows):
            builder.store(vector, row(target, values[:3], n), align=4)

    _check(source)
    _check(target)
    return types.void(target, types.intp, types.intp, source, types.intp, types.intp), emit


def _binary(combine: _Emit) -> Any:
    def typed(_: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            lefts = _parts(context, builder, left, values[0], result.parts)
            pairs = zip(
                lefts, _parts(context, builder, right, values[1], result.parts), strict=True
            )
            return cgutils.pack_array(builder, [combine(builder, a, b) for a, b in pairs])

        return result(left, right), emit

    return intrinsic(typed)


def _unary(apply: _Emit) -> Any:
    def typed(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            parts = cgutils.unpack_tuple(builder, values[0])
            return cgutils.pack_array(builder, [apply(builder, part) for part in parts])

        return vector(vector), emit

    return intrinsic(typed)


larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
magnitude = _unary(lambda builder, part: _call(builder, "llvm.fabs.v16f32", _PART, part))
root = _unary(lambda builder, part: _call(builder, "llvm.sqrt.v16f32", _PART, part))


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
