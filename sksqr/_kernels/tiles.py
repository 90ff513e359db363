"""A Numba type for a square of doubles that lives in vector registers, a row in each.

Two of them, a sum's high and low words, fill half the registers of AVX2 or of AVX-512. The side
suits the processor; either side gives right results on any.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from .._runtime import target
from .lanes import address, intrinsic, shuffle

SIDE = 8 if target.has_vectors("avx", "avx2", "avx512f") else 4
_ROW_IS_ONE_REGISTER = target.has_vectors("avx", "avx2")

_ROW = ir.VectorType(ir.DoubleType(), SIDE)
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


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c entry by entry, with one rounding."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_ROW, [_ROW] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fma.v{SIDE}f64")
        return _by_rows(builder, lambda *rows: builder.call(function, rows), args)

    return _TILE(_TILE, _TILE, _TILE), lower


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    """Return the tile with this value everywhere."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [_spread(builder, args[0])] * SIDE)

    return _TILE(types.float64), lower


def _ahead(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Point args[2] rows past array[index]. The constant stride lets a loop unroll well."""
    return builder.gep(address(context, builder, signature, args, _ROW), [args[2]])


@intrinsic
def across(typing: Any, array: Any, index: Any, ahead: Any) -> Any:
    """Return the tile whose every row is the doubles from array[index], or `ahead`·SIDE later."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = builder.load(_ahead(context, builder, signature, args), align=8)
        return cgutils.pack_array(builder, [row] * SIDE)

    return _TILE(array, index, types.intp), lower


@intrinsic
def down(typing: Any, array: Any, index: Any, ahead: Any) -> Any:
    """Return the transpose of `across`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _ahead(context, builder, signature, args)
        first = builder.bitcast(pointer, ir.DoubleType().as_pointer())
        values = [builder.load(cgutils.gep(builder, first, row)) for row in range(SIDE)]
        return cgutils.pack_array(builder, [_spread(builder, value) for value in values])

    return _TILE(array, index, types.intp), lower


@intrinsic
def settled(typing: Any, tile: Any) -> Any:
    """Return the tile, and make LLVM compute it here. It would put off a sum's terms, and spill."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _ROW_IS_ONE_REGISTER:
            return args[0]
        kind = ir.FunctionType(_ROW, [_ROW])
        return _by_rows(builder, lambda row: builder.asm(kind, "", "=v,0", [row], True), args)

    return _TILE(_TILE), lower


def _row_addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Point at array[part, row + r, column] for each row r of a tile."""
    part, row, column = cgutils.unpack_tuple(builder, args[1])
    rows = [builder.add(row, row.type(r)) for r in range(SIDE)]
    indices = [context.make_tuple(builder, signature.args[1], [part, r, column]) for r in rows]
    return [address(context, builder, signature, (args[0], index), _ROW) for index in indices]


@intrinsic
def load_tile(typing: Any, array: Any, index: Any) -> Any:
    """Return the tile whose corner is array[part, row, column]. Its rows must be contiguous."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _row_addresses(context, builder, signature, args)
        return cgutils.pack_array(builder, [builder.load(p, align=8) for p in pointers])

    return _TILE(array, index), lower


@intrinsic
def store_tile(typing: Any, array: Any, index: Any, tile: Any) -> Any:
    """Write a tile where `load_tile` reads it."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for r, pointer in enumerate(_row_addresses(context, builder, signature, args)):
            builder.store(builder.extract_value(args[2], r), pointer, align=8)

    return types.void(array, index, _TILE), lower
