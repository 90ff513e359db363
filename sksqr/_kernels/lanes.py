"""A Numba type for four doubles in one vector register, and the fused multiply-add.

LLVM will not vectorise a compensated sum by itself, because it may not reorder it. Kernels
therefore spell out their vectors. LLVM maps them to whatever the processor has. Four vectors can
be `joined` into one with the same arithmetic, which then takes two registers under AVX-512.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir  # Numba's own code generator, as its guide to extensions uses it.
from numba import extending, types
from numba.core import cgutils

from .._runtime.jit import Floats, helper

WIDTH = 4
_LEAST_ALIGNED = 2**12  # Smaller arrays are done with sooner than they could be aligned.

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.VectorType(ir.DoubleType(), 2)
_SINGLE = ir.VectorType(ir.DoubleType(), 1)
_INT32 = ir.IntType(32)


def padded(size: int, multiple: int = WIDTH) -> int:
    """Round a size up to whole vectors."""
    return -(-size // multiple) * multiple


def aligned(*shape: int) -> Floats:
    """Return an empty array that starts on a cache line, so that no vector load spans two."""
    size = math.prod(shape)
    if size < _LEAST_ALIGNED:
        return np.empty(shape)
    memory = np.empty(size + 7)
    offset = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 64
    return np.ndarray(shape, np.float64, memory, offset)


def zeros(*shape: int) -> Floats:
    """Return zeros to add to. A page of `np.zeros` that is read and then written faults twice."""
    if math.prod(shape) < _LEAST_ALIGNED:
        return np.zeros(shape)
    array = aligned(*shape)
    array.fill(0.0)
    return array


class _LanesType(types.Type):  # type: ignore[misc]
    """The type of a vector in a kernel."""

    def __init__(self, count: int) -> None:
        self.vector = ir.VectorType(ir.DoubleType(), count)
        super().__init__(f"sksqr.Lanes{count}")


_LANES, _JOINED = _LanesType(WIDTH), _LanesType(WIDTH * WIDTH)
extending.register_model(_LanesType)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, kind.vector)
)


def _define_operator(operation: Callable[..., Any], instruction: str, arity: int) -> None:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)

    def unary(a: Any) -> Any:
        return a if isinstance(a, _LanesType) else None

    def binary(a: Any, b: Any) -> Any:
        return a if a == b and isinstance(a, _LanesType) else None

    extending.type_callable(operation)(lambda context: unary if arity == 1 else binary)
    extending.lower_builtin(operation, *[_LanesType] * arity)(lower)


_define_operator(operator.add, "fadd", 2)
_define_operator(operator.sub, "fsub", 2)
_define_operator(operator.mul, "fmul", 2)
_define_operator(operator.neg, "fneg", 1)


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], extending.intrinsic(function))


def shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def call(builder: Any, name: str, *args: Any) -> Any:
    """Call one of LLVM's functions on doubles, or on vectors of them."""
    kind = args[0].type
    suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
    declared = ir.FunctionType(kind, [kind] * len(args)), f"llvm.{name}.{suffix}"
    return builder.call(cgutils.get_or_insert_function(builder.module, *declared), args)


def pointing_at(context: Any, builder: Any, pointer: Any, kind: Any) -> Any:
    """Cast a pointer, to reach a double or a vector of them.

    llvmlite is moving from typed pointers to opaque ones, and the two do not mix. So the pointer's
    type is Numba's choice, and every load and offset names the type that it works on.
    """
    pointee = _LanesType(kind.count) if isinstance(kind, ir.VectorType) else types.float64
    return builder.bitcast(pointer, context.get_value_type(types.CPointer(pointee)))


def read(builder: Any, pointer: Any, kind: Any, ahead: int = 0) -> Any:
    """Load a double or a vector, from a pointer or from `ahead` such values later."""
    place = builder.gep(pointer, [_INT32(ahead)], source_etype=kind) if ahead else pointer
    return builder.load(place, align=8, typ=kind)


def address(
    context: Any, builder: Any, signature: Any, args: Any, vector: Any, is_checked: bool = True
) -> Any:
    """Point at `vector` in args[0] at the index args[1]. NUMBA_BOUNDSCHECK=1 checks both ends."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    first = [
        context.cast(builder, value, value_type, types.intp)
        for value, value_type in zip(
            cgutils.unpack_tuple(builder, args[1]), index_type, strict=True
        )
    ]
    last = [*first[:-1], builder.add(first[-1], first[-1].type(vector.count - 1))]
    for index in (last, first):
        pointer = cgutils.get_item_pointer(
            context,
            builder,
            array_type,
            array,
            index,
            boundscheck=is_checked and context.enable_boundscheck,
        )
    return pointing_at(context, builder, pointer, vector)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c with one rounding, for doubles or lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call(builder, "fma", *args)

    return a(a, a, a), lower


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """Return the lanes (value, value, value, value)."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], _INT32(0))
        return shuffle(builder, first, first, [0] * WIDTH)

    return _LANES(types.float64), lower


@intrinsic
def lanes_of(typing: Any, values: Any) -> Any:
    """Return a tuple of four doubles as lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _VECTOR(None)
        for position, value in enumerate(cgutils.unpack_tuple(builder, args[0])):
            vector = builder.insert_element(vector, value, _INT32(position))
        return vector

    return _LANES(values), lower


@intrinsic
def joined(typing: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Return four vectors as one."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = (shuffle(builder, args[i], args[i + 1], [*range(2 * WIDTH)]) for i in (0, 2))
        return shuffle(builder, left, right, [*range(WIDTH * WIDTH)])

    return _JOINED(*[_LANES] * WIDTH), lower


@helper
def repeated(lanes: Any) -> Any:
    """Join four copies of a vector."""
    return joined(lanes, lanes, lanes, lanes)


@intrinsic
def parted(typing: Any, whole: Any) -> Any:
    """Return the tuple of the four vectors that were joined."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = (list(range(WIDTH * i, WIDTH * (i + 1))) for i in range(WIDTH))
        vectors = [shuffle(builder, args[0], args[0], order) for order in places]
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(_LANES, WIDTH)(_JOINED), lower


@intrinsic
def lane(typing: Any, lanes: Any, position: Any) -> Any:
    """Return one of the four doubles."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return types.float64(_LANES, types.intp), lower


@helper
def sum_of(lanes: Any) -> Any:
    """Add up the four doubles."""
    return (lane(lanes, 0) + lane(lanes, 1)) + (lane(lanes, 2) + lane(lanes, 3))


@intrinsic
def is_within(typing: Any, lanes: Any, bound: Any) -> Any:
    """Say whether every double is at most `bound` in size."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, kind = args[0], args[0].type
        first = builder.insert_element(kind(None), args[1], _INT32(0))
        bounds = shuffle(builder, first, first, [0] * kind.count)
        sizes = call(builder, "fabs", values)
        beyond = builder.bitcast(builder.fcmp_unordered(">", sizes, bounds), ir.IntType(kind.count))
        return cgutils.is_null(builder, beyond)

    return types.boolean(lanes, types.float64), lower


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the four doubles of a C-contiguous array that start at an index tuple."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return read(builder, address(context, builder, signature, args, _VECTOR), _VECTOR)

    return _LANES(array, index), lower


@intrinsic
def load_spread(typing: Any, array: Any, index: Any) -> Any:
    """Return spread(array[index]), without Numba's check for a negative index."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = read(builder, address(context, builder, signature, args, _SINGLE), _SINGLE)
        return shuffle(builder, value, value, [0] * WIDTH)

    return _LANES(array, index), lower


@intrinsic
def load_each_spread(typing: Any, array: Any, index: Any) -> Any:
    """Join the `spread` of each of the four doubles that `load` would return."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        four = read(builder, address(context, builder, signature, args, _VECTOR), _VECTOR)
        return shuffle(builder, four, four, [i // WIDTH for i in range(WIDTH * WIDTH)])

    return _JOINED(array, index), lower


@intrinsic
def load_joined(typing: Any, array: Any, index: Any) -> Any:
    """Return four vectors that follow each other, joined."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = _JOINED.vector
        return read(builder, address(context, builder, signature, args, kind), kind)

    return _JOINED(array, index), lower


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write doubles where `load` or `load_joined` reads them."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], address(context, builder, signature, args, args[2].type), align=8)

    return types.void(array, index, lanes), lower


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index] into the cache. An index out of bounds does no harm."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = address(context, builder, signature, args, _SINGLE, is_checked=False)
        pointer = builder.bitcast(place, context.get_value_type(types.voidptr))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *[_INT32] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INT32(0), _INT32(3), _INT32(1)])  # Read, keep, data.

    return types.void(array, index), lower


@intrinsic
def trailing_zeros(typing: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set. One must be."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.uint64), lower


def _pair_addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Point at array[row, column, 0:2] for each of four columns, in one row or in one each."""
    array_type, row_type, columns_type = signature.args[:3]
    rows, columns = [args[1]] * WIDTH, cgutils.unpack_tuple(builder, args[2])
    if isinstance(row_type, types.UniTuple):
        row_type, rows = row_type.dtype, cgutils.unpack_tuple(builder, args[1])
    pointers, kind = [], types.void(array_type, types.UniTuple(types.intp, 3))
    for row, column in zip(rows, columns, strict=True):
        row = context.cast(builder, row, row_type, types.intp)
        column = context.cast(builder, column, columns_type.dtype, types.intp)
        if context.enable_boundscheck:
            index = context.make_tuple(builder, kind.args[1], [row, column, row.type(0)])
            address(context, builder, kind, (args[0], index), _PAIR)
        # Numba would multiply by the length of the last axis, which it does not know to be 2.
        array = context.make_array(array_type)(context, builder, args[0])
        place = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
        first = pointing_at(context, builder, array.data, _PAIR)
        pointers.append(builder.gep(first, [place], source_etype=_PAIR))
    return pointers


@intrinsic
def gather(typing: Any, array: Any, rows: Any, columns: Any) -> Any:
    """Return array[rows, columns, 0] and array[rows, columns, 1] for a tuple of four columns."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = [
            read(builder, p, _PAIR) for p in _pair_addresses(context, builder, signature, args)
        ]
        even = shuffle(builder, pairs[0], pairs[2], [0, 1, 2, 3])
        odd = shuffle(builder, pairs[1], pairs[3], [0, 1, 2, 3])
        parts = [shuffle(builder, even, odd, order) for order in ([0, 4, 2, 6], [1, 5, 3, 7])]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_LANES, 2)(array, rows, columns), lower


@intrinsic
def scatter(typing: Any, array: Any, rows: Any, columns: Any, hi: Any, lo: Any) -> Any:
    """Write back what `gather` read. A place that repeats must get the same values."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        even = shuffle(builder, args[3], args[4], [0, 4, 2, 6])
        odd = shuffle(builder, args[3], args[4], [1, 5, 3, 7])
        halves = [(even, [0, 1]), (odd, [0, 1]), (even, [2, 3]), (odd, [2, 3])]
        pointers = _pair_addresses(context, builder, signature, args)
        for (source, order), pointer in zip(halves, pointers, strict=True):
            builder.store(shuffle(builder, source, source, order), pointer, align=8)

    return types.void(array, rows, columns, _LANES, _LANES), lower
