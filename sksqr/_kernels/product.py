"""The dense matrix product AᵀB in double-double, blocked for registers and caches.

Each entry's sum starts from an anchor, three times the Cauchy–Schwarz bound on its terms. The
running sum then never strays from the anchor by a factor 2, so a fused multiply-add recovers every
rounding error. The result errs by some u²·‖aᵢ‖·‖bⱼ‖, so callers keep their operands well scaled.

A caller that needs only an absolute accuracy says so, and the parts of the sum that are too small
to threaten it are then taken in plain doubles, at a quarter of the cost or less.

Matrices come as "parts": an array of shape (1, rows, columns) for doubles, or (2, …) for hi and lo.
"""

import math
from typing import Annotated, TypeAlias

import numpy as np
from numba import types

from .._runtime import threads
from .._runtime.jit import Floats, In1, In3, In4, Out3, Out4, Strided3, helper, kernel
from .arithmetic import Pair, Value, add, renormalise
from .lanes import WIDTH, aligned, fma, lane, load, padded, prefetch, spread, store
from .tiles import SIDE, across, down, filled, fused, load_tile, settled, store_tile

PANEL = 64  # Terms under one anchor. The error grows with their number.
_RUN = 8  # Terms between renormalisations; the low word's own error grows as their square.
PANELS_AT_ONCE = 4  # This much of one strip stays in the first-level cache,
_STRIPS_PER_TASK = 8  # and of this many in the second.
_LEAST_TASK = 20_000  # Multiply-adds. A smaller task costs more to hand out than to do.
_COST_OF_PACKING = 12  # For each entry, in multiply-adds.
_NO, _YES = np.False_, np.True_  # Numba would compile a helper anew for each Python literal.
# A panel's notes are its columns' norms, their greatest, and the extent of its non-zero runs.
_PEAK, _START, _STOP = SIDE, SIDE + 1, SIDE + 2

Rows3: TypeAlias = Annotated[Floats, types.float64[:, :, :]]  # Only its rows must be contiguous.


class Strips:
    """A matrix packed as strips a tile wide, with notes on each panel of rows."""

    def __init__(self, parts: Floats) -> None:
        _, self.depth, self.width = parts.shape
        count = 1 if len(parts) == 1 or _lacks_low_part(parts) else 2
        strips, panels = -(-self.width // SIDE), -(-self.depth // PANEL)
        self.values = aligned(strips, count, padded(self.depth, _RUN), SIDE)
        self.notes = np.empty((strips, panels, _STOP + 1))
        if (count := threads.thread_count(_COST_OF_PACKING * self.values.size)) == 1:
            _pack(parts, self.values, self.notes, 0, strips)
        else:
            shares = [(strips * i // count, strips * (i + 1) // count) for i in range(count)]
            threads.run(lambda some: _pack(parts, self.values, self.notes, *some), shares, count)


def negligible(n: int) -> float:
    """Return the `plain_below` at which a column of n entries errs by less than u in norm."""
    return 1 / (8 * math.sqrt(max(n, 1)))


def accumulate(
    C: Floats,
    A: Strips,
    B: Strips,
    *,
    upper: bool = False,
    sign: float = 1.0,
    plain_below: float = 0.0,
    clear: bool = False,
) -> None:
    """Add sign·AᵀB to C, or to zeros if `clear`. C has contiguous rows, and whole tiles.

    With `upper`, C is of no use below its diagonal, where zeros stay zeros. A panel whose terms
    cannot sum to `plain_below` is summed in plain doubles, as are all if C has one part.
    """
    strips = len(A.values)
    count = threads.thread_count(A.width * A.depth * B.width * len(C) ** 2 / SIDE)
    step = _STRIPS_PER_TASK if count == 1 else min(_STRIPS_PER_TASK, strips // (8 * count) + 2)
    step = max(step, _LEAST_TASK // max(SIDE * A.depth * B.width, 1))

    def task(first: int) -> None:
        last = min(first + step, strips)
        if clear:
            C[:, SIDE * first : SIDE * last] = 0.0
        _tiles(C, A.values, A.notes, B.values, B.notes, first, last, upper, sign, plain_below)

    threads.run(task, range(0, strips, step), count)


def product(A: Strips, B: Strips, *, upper: bool = False, plain_below: float = 0.0) -> Floats:
    """Return the two parts of AᵀB."""
    C = aligned(2, padded(A.width, SIDE), padded(B.width, SIDE))
    accumulate(C, A, B, upper=upper, plain_below=plain_below, clear=True)
    return C[:, : A.width, : B.width]


def _lacks_low_part(parts: Floats) -> bool:
    low = parts[1]
    return not (np.count_nonzero(low[len(low) // 2 :][:1]) or np.count_nonzero(low != 0))


@kernel
def _pack(parts: Strided3, values: Out4, notes: Out3, first: int, last: int) -> None:
    _, depth, width = parts.shape
    for panel in range(notes.shape[1]):
        top, bottom = PANEL * panel, min(PANEL * (panel + 1), depth)
        for strip in range(first, last):
            left = SIDE * strip
            for part in range(values.shape[1]):
                if left + SIDE <= width and parts.strides[2] == 8:
                    for k in range(top, bottom):
                        for c in range(0, SIDE, WIDTH):
                            store(values, (strip, part, k, c), load(parts, (part, k, left + c)))
                else:
                    for c in range(SIDE):
                        for k in range(np.uint64(top), np.uint64(bottom)):
                            x = parts[part, k, left + c] if left + c < width else 0.0
                            values[strip, part, k, c] = x
                for k in range(bottom, min(top + PANEL, values.shape[2])):
                    for c in range(0, SIDE, WIDTH):
                        store(values, (strip, part, k, c), spread(0.0))
            peak = 0.0
            for c in range(0, SIDE, WIDTH):
                squares = spread(0.0)
                for k in range(top, bottom):
                    entries = load(values, (strip, 0, k, c))
                    squares = fma(entries, entries, squares)
                for i in range(WIDTH):
                    notes[strip, panel, c + i] = norm = math.sqrt(lane(squares, i))
                    peak = peak if norm <= peak else norm
            # Skipping leading and trailing zeros is all it takes to exploit a triangular matrix.
            start, stop = top, bottom
            while start < stop and _is_zero(values, strip, start):
                start += 1
            while start < stop and _is_zero(values, strip, stop - 1):
                stop -= 1
            notes[strip, panel, _PEAK] = peak
            notes[strip, panel, _START] = start // _RUN
            notes[strip, panel, _STOP] = -(-stop // _RUN) if start < stop else 0


@helper
def _is_zero(values: Floats, strip: int, k: int) -> bool:
    found = False
    for c in range(SIDE):
        found |= values[np.uint64(strip), 0, np.uint64(k), c] != 0.0
    return not found


@kernel
def _tiles(
    C: Rows3,
    A: In4,
    a_notes: In3,
    B: In4,
    b_notes: In3,
    first: int,
    last: int,
    upper: bool,
    sign: float,
    plain_below: float,
) -> None:
    """Add the tiles of sign·AᵀB for A's strips first…last."""
    zero, panels = filled(0.0), a_notes.shape[1]
    for top in range(0, panels, PANELS_AT_ONCE):
        for j in range(first if upper else 0, len(B)):
            for i in range(first, min(last, j + 1) if upper else last):
                hi = lo = plain = zero
                is_empty = True
                for panel in range(top, min(top + PANELS_AT_ONCE, panels)):
                    start = int(max(a_notes[i, panel, _START], b_notes[j, panel, _START]))
                    stop = int(min(a_notes[i, panel, _STOP], b_notes[j, panel, _STOP]))
                    if start >= stop:
                        continue
                    if is_empty:
                        is_empty = False
                        for part in range(len(C)):
                            for r in range(SIDE):
                                prefetch(C, (part, SIDE * i + r, SIDE * j + SIDE - 1))
                    bound = a_notes[i, panel, _PEAK] * b_notes[j, panel, _PEAK]
                    if len(C) == 1 or bound < plain_below:
                        plain = plain + _plain_tile(A, i, B, j, start, stop)
                        continue
                    anchors = filled(3.0) * across(b_notes, (j, panel, 0), 0)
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
                if is_empty:
                    continue
                signs, row, column = filled(sign), SIDE * i, SIDE * j
                total = load_tile(C, (0, row, column))
                if len(C) == 1:
                    total = fused(signs, plain, total)
                else:
                    rest = load_tile(C, (1, row, column))
                    total, rest = add(total, rest, signs * hi, signs * (lo + plain))
                    store_tile(C, (1, row, column), rest)
                store_tile(C, (0, row, column), total)
                if upper and i == j:
                    for part in range(len(C)):
                        for r in range(SIDE):
                            for c in range(r):
                                C[part, row + r, column + c] = 0.0


@helper
def _plain_tile(A: Floats, i: int, B: Floats, j: int, start: int, stop: int) -> Value:
    """Sum runs start…stop in plain doubles. One sum would keep each term waiting for the last."""
    even = odd = filled(0.0)
    for run in range(start, stop):
        a, b = (i, 0, _RUN * run, 0), (j, 0, _RUN * run, 0)
        for k in range(0, _RUN, 2):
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
    hi, carried, lo = anchors, anchors, filled(0.0)
    for run in range(start, stop):
        for half in range(2):  # LLVM unrolls only a loop this short.
            top = _RUN * run + _RUN // 2 * half
            for k in range(_RUN // 2):
                a, b = down(A, (i, 0, top, 0), k), across(B, (j, 0, top, 0), k)
                total = fused(a, b, hi)
                error = fused(a, b, hi - total)  # The subtraction is exact, by Sterbenz's lemma.
                if a_has_lo:
                    error = fused(down(A, (i, 1, top, 0), k), b, error)
                if b_has_lo:
                    error = fused(a, across(B, (j, 1, top, 0), k), error)
                hi, lo = total, settled(lo + error)
        carried, lo = renormalise(carried, lo)  # Carrying into hi would hold up the next run.
    return (hi - anchors) + (carried - anchors), lo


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
