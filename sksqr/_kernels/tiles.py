"""A Numba type for a square of doubles that lives in vector registers, a row in each.

Two of them, a sum's high and low words, fill half the registers of AVX2 or of AVX-512. The side
suits the processor; either side gives right results on any.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from .._runtime import target
from .lanes import address, call, intrinsic, pointing_at, read, shuffle

SIDE = 8 if target.has_avx512() else 4
RUN = 8  # Terms whose rounding errors are summed apart. That sum's own error grows as their square.
_ROW_IS_ONE_REGISTER = target.has_vectors("avx", "avx2")

_DOUBLE = ir.DoubleType()
_ROW = ir.VectorType(_DOUBLE, SIDE)
_SQUARE = ir.ArrayType(_ROW, SIDE)


class _TileType(types.Type):  # type: ignore[misc]
    """The type of a tile in a kernel."""


_TILE = _TileType("sksqr.Tile")
extending.register_model(_TileType)(
    lambda manager, numba_type: extending.models.PrimitiveModel(manager, numba_type, _SQUARE)
)


def _by_rows(builder: Any, operation: Callable[..., Any], tiles: Any) -> Any:
    rows = zip(*(cgutils.unpack_tuple(builder, tile, SIDE) for tile in tiles), strict=True)
    return cgutils.pack_array(builder, [operation(*operands) for operands in rows])


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _by_rows(builder, getattr(builder, instruction), args)

    extending.type_callable(operation)(lambda context: lambda a, b: a if a == b == _TILE else None)
    extending.lower_builtin(operation, _TileType, _TileType)(lower)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_ROW(None), value, ir.IntType(32)(0))
    return shuffle(builder, first, first, [0] * SIDE)


def _fma(builder: Any, *rows: Any) -> Any:
    return call(builder, "fma", *rows)


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c entry by entry, with one rounding."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _by_rows(builder, lambda *rows: _fma(builder, *rows), args)

    return _TILE(_TILE, _TILE, _TILE), lower


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    """Return the tile with this value everywhere."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [_spread(builder, args[0])] * SIDE)

    return _TILE(types.float64), lower


def _ahead(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Point args[2] rows past array[index]. The constant stride lets a loop unroll well."""
    return builder.gep(
        address(context, builder, signature, args, _ROW), [args[2]], source_etype=_ROW
    )


@intrinsic
def across(typing: Any, array: Any, index: Any, ahead: Any) -> Any:
    """Return the tile whose every row is the doubles from array[index], or `ahead`·SIDE later."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = read(builder, _ahead(context, builder, signature, args), _ROW)
        return cgutils.pack_array(builder, [row] * SIDE)

    return _TILE(array, index, types.intp), lower


@intrinsic
def down(typing: Any, array: Any, index: Any, ahead: Any) -> Any:
    """Return the transpose of `across`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _ahead(context, builder, signature, args)
        first = pointing_at(context, builder, pointer, _DOUBLE)
        values = [read(builder, first, _DOUBLE, row) for row in range(SIDE)]
        return cgutils.pack_array(builder, [_spread(builder, value) for value in values])

    return _TILE(array, index, types.intp), lower


@intrinsic
def anchored_run(
    typing: Any, A: Any, a_index: Any, B: Any, b_index: Any, has_lo: Any, sums: Any
) -> Any:
    """Add RUN terms `down(A)·across(B)` to sums that outweigh each. Return them, and their errors.

    The indices are (strip, row). `has_lo` says which operands have a second part, and must be
    constants. Going a row at a time needs few registers; whole tiles at a time would spill.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = cgutils.unpack_tuple(builder, args[4])

        def first_entry(operand: int, part: Any) -> Any:
            strip, row = cgutils.unpack_tuple(builder, args[2 * operand + 1])
            kind = types.void(signature.args[2 * operand], types.UniTuple(types.intp, 4))
            index = [strip, builder.zext(part, strip.type), row, strip.type(0)]
            place = args[2 * operand], context.make_tuple(builder, kind.args[1], index)
            return address(context, builder, kind, place, _ROW)

        a_parts, b_parts = (
            [first_entry(operand, part) for part in (cgutils.false_bit, flags[operand])]
            for operand in range(2)
        )
        a_hi, a_lo = (pointing_at(context, builder, part, _DOUBLE) for part in a_parts)
        a_parts = [a_hi, _disguised(builder, a_hi), a_lo]
        highs, errors = list(cgutils.unpack_tuple(builder, args[5], SIDE)), [None] * SIDE
        for k in range(RUN):
            b, b_lo = (read(builder, part, _ROW, k) for part in b_parts)
            for r in range(SIDE):
                a, again, a_lo = (
                    _spread(builder, read(builder, part, _DOUBLE, SIDE * k + r)) for part in a_parts
                )
                total = _fma(builder, a, b, highs[r])
                taken = builder.fsub(highs[r], total)  # This is exact, by Sterbenz's lemma.
                error = _fma(builder, again, b, taken)
                error = builder.select(flags[0], _fma(builder, a_lo, b, error), error)
                error = builder.select(flags[1], _fma(builder, again, b_lo, error), error)
                error = builder.fadd(errors[r], error) if k else error
                highs[r], errors[r] = total, _settled(builder, error)
        tiles = [cgutils.pack_array(builder, rows) for rows in (highs, errors)]
        return context.make_tuple(builder, signature.return_type, tiles)

    indices = types.UniTuple(types.intp, 2)
    return types.UniTuple(_TILE, 2)(A, indices, B, indices, has_lo, _TILE), lower


def _disguised(builder: Any, pointer: Any) -> Any:
    """Make LLVM load again through a pointer. AVX-512 does that for free, and so spares a copy."""
    if not target.has_avx512():
        return pointer
    return builder.asm(ir.FunctionType(pointer.type, [pointer.type]), "", "=r,0", [pointer], False)


@intrinsic
def settled(typing: Any, tile: Any) -> Any:
    """Return the tile, and make LLVM compute it here. It would put off a sum's terms, and spill."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _by_rows(builder, lambda row: _settled(builder, row), args)

    return _TILE(_TILE), lower


def _settled(builder: Any, row: Any) -> Any:
    if not _ROW_IS_ONE_REGISTER:
        return row
    return builder.asm(ir.FunctionType(_ROW, [_ROW]), "", "=v,0", [row], True)


@intrinsic
def transposed(typing: Any, tile: Any) -> Any:
    """Return the transpose. Each round interleaves the upper rows with the lower ones."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, half = cgutils.unpack_tuple(builder, args[0], SIDE), SIDE // 2
        orders = [[first + c // 2 + c % 2 * SIDE for c in range(SIDE)] for first in (0, half)]
        for _ in range(half.bit_length()):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [shuffle(builder, *pair, order) for pair in pairs for order in orders]
        return cgutils.pack_array(builder, rows)

    return _TILE(_TILE), lower


@intrinsic
def is_zero(typing: Any, tile: Any) -> Any:
    """Say whether every entry is zero."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, args[0], SIDE)
        marks = (builder.fcmp_unordered("!=", row, _ROW(None)) for row in rows)
        bits = builder.bitcast(functools.reduce(builder.or_, marks), ir.IntType(SIDE))
        return cgutils.is_null(builder, bits)

    return types.boolean(_TILE), lower


@intrinsic
def store_column_norms(typing: Any, array: Any, index: Any, squares: Any) -> Any:
    """Write the root of each column's sum, from array[index] on."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        total = functools.reduce(builder.fadd, cgutils.unpack_tuple(builder, args[2], SIDE))
        place = address(context, builder, signature, args, _ROW)
        builder.store(call(builder, "sqrt", total), place, align=8)

    return types.void(array, index, _TILE), lower


@intrinsic
def align_stack(typing: Any) -> Any:
    """Put the tiles that a kernel spills on whole cache lines, where they move twice as fast."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        slot = cgutils.alloca_once(builder, ir.IntType(8))
        slot.align = 64
        builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], True)

    return types.void(), lower


def _row_addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Point at array[…, row + r, column] for each row r of a tile."""
    *outer, row, column = cgutils.unpack_tuple(builder, args[1])
    rows = [builder.add(row, row.type(r)) for r in range(SIDE)]
    indices = [context.make_tuple(builder, signature.args[1], [*outer, r, column]) for r in rows]
    return [address(context, builder, signature, (args[0], index), _ROW) for index in indices]


@intrinsic
def load_tile(typing: Any, array: Any, index: Any) -> Any:
    """Return the tile whose corner is array[…, row, column]. Its rows must be contiguous."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _row_addresses(context, builder, signature, args)
        return cgutils.pack_array(builder, [read(builder, p, _ROW) for p in pointers])

    return _TILE(array, index), lower


@intrinsic
def store_tile(typing: Any, array: Any, index: Any, tile: Any) -> Any:
    """Write a tile where `load_tile` reads it."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for r, pointer in enumerate(_row_addresses(context, builder, signature, args)):
            builder.store(builder.extract_value(args[2], r), pointer, align=8)

    return types.void(array, index, _TILE), lower
