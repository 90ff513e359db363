"""The dense matrix product AᵀB in double-double, blocked for registers and caches.

Each entry's sum starts from an anchor, just over twice the Cauchy–Schwarz bound on its terms. No
term then changes the running sum by a factor 2, so a fused multiply-add recovers every rounding
error. The result errs by some u²·‖aᵢ‖·‖bⱼ‖, so callers keep their operands well scaled.

A caller that needs only an absolute accuracy says so, and the parts of the sum that are too small
to threaten it are then taken in plain doubles, at a quarter of the cost or less.

Matrices come as "parts": an array of shape (1, rows, columns) for doubles, or (2, …) for hi and lo.
"""

import copy
import math
from typing import Annotated, TypeAlias

import numpy as np
from numba import types

from .._runtime import threads
from .._runtime.jit import Floats, In1, In3, In4, Out3, Out4, Strided3, helper, kernel, signed
from .arithmetic import Pair, Value, add, renormalise
from .lanes import aligned, padded, prefetch
from .tiles import (
    RUN,
    SIDE,
    across,
    align_stack,
    anchored_run,
    down,
    filled,
    fused,
    is_zero,
    load_tile,
    store_column_norms,
    store_tile,
    transposed,
)

PANEL = 64  # Terms under one anchor. The error grows with their number.
_ANCHOR = 2.01  # Times the bound. The error grows with it too.
PANELS_AT_ONCE = 4  # This much of one strip stays in the first-level cache,
_STRIPS_PER_TASK = 64 // SIDE  # and of this many in the second.
_LEAST_TASK = 20_000  # Multiply-adds. A smaller task costs more to hand out than to do.
_STEPS_PER_TERM = 4  # Of an anchored sum. Each takes a whole row of a tile.
_COST_OF_PACKING = 8  # For each entry, in multiply-adds.
_AHEAD = 16  # Doubles, or two cache lines.
_NO, _YES = np.False_, np.True_  # Numba would compile a helper anew for each Python literal.
# A panel's notes are its columns' norms, their greatest, and the extent of its non-zero runs.
_PEAK, _START, _STOP = SIDE, SIDE + 1, SIDE + 2

Rows3: TypeAlias = Annotated[Floats, types.float64[:, :, :]]  # Only its rows must be contiguous.


class Strips:
    """A matrix packed as strips a tile wide, with notes on each panel of rows."""

    def __init__(self, parts: Floats) -> None:
        _, self.depth, self.width = parts.shape
        is_transposed = parts.strides[1] < parts.strides[2]
        along_rows = parts.swapaxes(1, 2) if is_transposed else parts
        count = 2 if len(parts) == 2 and _has_low_part(along_rows) else 1
        strips, panels = -(-self.width // SIDE), -(-self.depth // PANEL)
        self.values = aligned(strips, count, padded(self.depth, RUN), SIDE)
        self.notes = np.empty((strips, panels, _STOP + 1))
        given = along_rows, is_transposed, self.values, self.notes
        if (count := threads.thread_count(_COST_OF_PACKING * self.values.size)) == 1:
            _pack(*given, 0, strips)
        else:
            shares = [(strips * i // count, strips * (i + 1) // count) for i in range(count)]
            threads.run(lambda some: _pack(*given, *some), shares, count)

    def columns(self, start: int, stop: int) -> "Strips":
        """Return a view of some columns, of which the first starts a strip."""
        if (width := stop - start) == self.width:
            return self
        view, some = copy.copy(self), slice(start // SIDE, -(-stop // SIDE))
        view.values, view.notes, view.width = self.values[some], self.notes[some], width
        return view


def negligible(n: int) -> float:
    """Return the `plain_below` at which a column of n entries errs by less than u in norm."""
    return 1 / (8 * math.sqrt(max(n, 1)))


def accumulate(
    C: Floats,
    A: Strips,
    B: Strips,
    *,
    upper: bool = False,
    diagonal: int = 0,
    sign: float = 1.0,
    plain_below: float = 0.0,
    clear: bool = False,
) -> None:
    """Add sign·AᵀB to C, or to zeros if `clear`. C has two parts, contiguous rows and whole tiles.

    With `upper`, C is of no use below its diagonal, where zeros stay zeros. That starts in row
    `diagonal`, at the corner of a tile. A panel whose terms cannot sum to `plain_below` is summed
    in plain doubles. B may have fewer rows than A, and the others then count as zeros.
    """
    strips = len(A.values)
    count = threads.thread_count(A.width * B.depth * B.width * _STEPS_PER_TERM / SIDE)
    step = _STRIPS_PER_TASK if count == 1 else min(_STRIPS_PER_TASK, strips // (8 * count) + 2)
    step = max(step, _LEAST_TASK // max(SIDE * B.depth * B.width, 1))

    corner = diagonal // SIDE if upper else strips  # The row of tiles where the diagonal starts.

    def task(first: int) -> None:
        operands = A.values, A.notes, B.values, B.notes
        _tiles(C, *operands, first, min(first + step, strips), corner, sign, plain_below, clear)

    threads.run(task, range(0, strips, step), count)


def product(
    A: Strips, B: Strips, *, upper: bool = False, diagonal: int = 0, plain_below: float = 0.0
) -> Floats:
    """Return the two parts of AᵀB."""
    C = aligned(2, padded(A.width, SIDE), padded(B.width, SIDE))
    accumulate(C, A, B, upper=upper, diagonal=diagonal, plain_below=plain_below, clear=True)
    return C[:, : A.width, : B.width]


@kernel
def _has_low_part(parts: Strided3) -> bool:
    """Start from the middle row, since a triangle's first ones may have no rounding."""
    _, height, width = parts.shape
    for turn in range(height):
        i, count = (turn + height // 2) % height, 0
        for j in range(width):
            count += parts[1, i, j] != 0.0
        if count:
            return True
    return False


@kernel
def _pack(
    parts: Strided3, is_transposed: bool, values: Out4, notes: Out3, first: int, last: int
) -> None:
    """Pack some strips of a matrix, or of its transpose."""
    for outer in range(last - first if is_transposed else notes.shape[1]):
        for inner in range(notes.shape[1] if is_transposed else last - first):  # Along the rows.
            strip, panel = (first + outer, inner) if is_transposed else (first + inner, outer)
            top, bottom = PANEL * panel, min(PANEL * (panel + 1), values.shape[2])
            # Skipping leading and trailing zeros is all it takes to exploit a triangular matrix.
            squares, start, stop = filled(0.0), bottom, 0
            for part in range(values.shape[1]):
                for k in range(top, bottom, SIDE):
                    tile = _copy_tile(parts, is_transposed, values, strip, part, k)
                    if part == 0 and not is_zero(tile):
                        squares, start, stop = fused(tile, tile, squares), min(start, k), k + SIDE
            take_note(notes, strip, panel, squares, start, stop)


@helper
def take_note(notes: Floats, strip: int, panel: int, squares: Value, start: int, stop: int) -> None:
    """Note a panel that is zero outside rows start…stop.

    Each column of `squares` sums to that column's squared norm.
    """
    store_column_norms(notes, (strip, panel, 0), squares)
    note, peak = notes[strip, panel], 0.0
    for c in range(SIDE):
        peak = peak if note[c] <= peak else note[c]
    note[_PEAK], note[_START], note[_STOP] = peak, start // RUN, (stop + RUN - 1) // RUN


@helper
def _copy_tile(
    parts: Floats, is_transposed: bool, values: Floats, strip: int, part: int, k: int
) -> Value:
    """Copy a strip's rows from k on, with zeros beyond the matrix, and return them."""
    top, left = (SIDE * strip, k) if is_transposed else (k, SIDE * strip)
    height, width = min(parts.shape[1] - top, SIDE), min(parts.shape[2] - left, SIDE)
    if height == width == SIDE and parts.strides[2] == 8:
        tile = load_tile(parts, (part, top, left))
        for r in range(SIDE):  # A panel has more rows than the processor follows by itself.
            prefetch(parts, (part, top + r, left + _AHEAD))
    else:
        store_tile(values, (strip, part, k, 0), filled(0.0))
        for r in range(height):
            for c in range(width):
                values[strip, part, k + r, c] = parts[part, top + r, left + c]
        tile = load_tile(values, (strip, part, k, 0))
    tile = transposed(tile) if is_transposed else tile
    store_tile(values, (strip, part, k, 0), tile)
    return tile


@kernel
def _tiles(
    C: Rows3,
    A: In4,
    a_notes: In3,
    B: In4,
    b_notes: In3,
    first: int,
    last: int,
    corner: int,
    sign: float,
    plain_below: float,
    clear: bool,
) -> None:
    """Add the tiles of sign·AᵀB for A's strips first…last, down to the diagonal from `corner`."""
    align_stack()
    zero, panels = filled(0.0), b_notes.shape[1]
    for part in range(2 if clear else 0):
        for i in range(first, last):
            for j in range(len(B)):
                store_tile(C, (part, SIDE * i, SIDE * j), zero)
    for top in range(0, panels, PANELS_AT_ONCE):
        bottom = min(top + PANELS_AT_ONCE, panels)
        for j in range(max(first - corner, 0), len(B)):
            for i in range(first, min(last, corner + j + 1)):
                for panel in range(top, bottom):
                    start, stop = _shared_runs(a_notes, i, b_notes, j, panel)
                    if start < stop:
                        break
                else:
                    continue
                row, column = SIDE * i, SIDE * j
                for part in range(2):
                    for r in range(SIDE):
                        prefetch(C, (part, row + r, column + SIDE - 1))
                hi, lo = strip_product(A, a_notes, i, B, b_notes, j, panel, bottom, plain_below)
                total, rest = load_tile(C, (0, row, column)), load_tile(C, (1, row, column))
                total, rest = add(total, rest, filled(sign) * hi, filled(sign) * lo)
                store_tile(C, (0, row, column), total)
                store_tile(C, (1, row, column), rest)
                if i == corner + j:
                    for part in range(2):
                        for r in range(SIDE):
                            for c in range(r):
                                C[part, row + r, column + c] = 0.0


@helper
def strip_product(
    A: Floats,
    a_notes: Floats,
    i: int,
    B: Floats,
    b_notes: Floats,
    j: int,
    first: int,
    last: int,
    plain_below: float,
) -> Pair:
    """Return a tile of AᵀB, summed over the panels first…last."""
    hi = lo = plain = filled(0.0)
    for panel in range(np.uint64(first), np.uint64(last)):
        start, stop = _shared_runs(a_notes, i, b_notes, j, signed(panel))
        if start >= stop:
            continue
        if a_notes[i, panel, _PEAK] * b_notes[j, panel, _PEAK] < plain_below:
            plain = plain + _plain_tile(A, i, B, j, start, stop)
            continue
        anchors = filled(_ANCHOR) * across(b_notes, (j, panel, 0), 0)
        anchors = anchors * down(a_notes, (i, panel, 0), 0)
        # Each call passes constants, and so gets an inner loop with no branch in it.
        if A.shape[1] == 1 and B.shape[1] == 1:
            highs, lows = _tile(A, i, B, j, start, stop, anchors, _NO, _NO)
        elif A.shape[1] == 1:
            highs, lows = _tile(A, i, B, j, start, stop, anchors, _NO, _YES)
        elif B.shape[1] == 1:
            highs, lows = _tile(A, i, B, j, start, stop, anchors, _YES, _NO)
        else:
            highs, lows = _tile(A, i, B, j, start, stop, anchors, _YES, _YES)
        hi, lo = add(hi, lo, highs, lows)
    return hi, lo + plain


@helper
def _shared_runs(a_notes: Floats, i: int, b_notes: Floats, j: int, panel: int) -> tuple[int, int]:
    """Return the range of a panel's runs outside which one of two strips is zero."""
    a, b, p = np.uint64(i), np.uint64(j), np.uint64(panel)
    start = max(a_notes[a, p, _START], b_notes[b, p, _START])
    return int(start), int(min(a_notes[a, p, _STOP], b_notes[b, p, _STOP]))


@helper
def _plain_tile(A: Floats, i: int, B: Floats, j: int, start: int, stop: int) -> Value:
    """Sum runs start…stop in plain doubles. One sum would keep each term waiting for the last."""
    even = odd = filled(0.0)
    for run in range(start, stop):
        a, b = (i, 0, RUN * run, 0), (j, 0, RUN * run, 0)
        for k in range(0, RUN, 2):
            even = fused(down(A, a, k), across(B, b, k), even)
            odd = fused(down(A, a, k + 1), across(B, b, k + 1), odd)
    return even + odd


@helper
def _tile(
    A: Floats,
    i: int,
    B: Floats,
    j: int,
    start: int,
    stop: int,
    anchors: Value,
    a_has_lo: np.bool_,
    b_has_lo: np.bool_,
) -> Pair:
    """Sum runs start…stop. The sum's high and low words stay in registers."""
    hi, lo = anchors, filled(0.0)
    for run in range(start, stop):
        hi, errors = anchored_run(A, (i, RUN * run), B, (j, RUN * run), (a_has_lo, b_has_lo), hi)
        lo = lo + errors
        if a_has_lo or b_has_lo:  # Their terms make `lo` grow, and with it its rounding errors.
            hi, lo = renormalise(hi, lo)
    return hi - anchors, lo


@kernel
def mirror(C: In3, scale: In1, out: Out3) -> None:
    """Write the whole of diag(scale)·C·diag(scale), from the upper triangle of C."""
    n = len(scale)
    for part in range(2):
        for top in range(0, n, PANEL):  # A band of rows, whose transpose stays in the cache.
            for i in range(top, min(top + PANEL, n)):
                for j in range(np.uint64(i), np.uint64(n)):
                    out[part, i, j] = C[part, i, j] * scale[i] * scale[j]
            for j in range(top, n):
                for i in range(np.uint64(top), np.uint64(min(top + PANEL, j))):
                    out[part, j, i] = out[part, i, j]
