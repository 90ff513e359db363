"""Dense Cholesky factors in plain doubles: an inverse, and a sweep that can skip columns.

Elimination turns [G | B] into [R | R⁻ᵀB]. Both are held as strips a tile wide, so that all that
the rows above take from a later tile is the product of two strips. LAPACK is not used, since its
threads would go on spinning for a tenth of a second, on the cores that the kernels need.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from numba import types

from .._runtime import threads
from .._runtime.jit import Floats, In1, In3, Mask, Out1, Out2, Out3, OutInts1, helper, kernel
from .lanes import WIDTH, fma, load, load_spread, padded, spread, store, sum_of, zeros
from .product import Strips
from .tiles import SIDE, across, down, filled, fused, is_zero, load_tile, store_tile

_TILES = 128 // SIDE  # Along each side of a task's block.
_DEPTH = 128  # Terms in one sum. More would be little faster, and its error grows with them.

_Block: TypeAlias = tuple[int, int, int, int]  # Its ranges of rows and of columns, in tiles.
_Rows2: TypeAlias = Annotated[Floats, types.float64[:, :]]  # It may be part of a larger matrix.


def inverse_cholesky(
    G: Floats, shifts: Floats | float = 0.0, out: Floats | None = None
) -> Floats | None:
    """Return R⁻¹ for RᵀR = G + diag(shifts), or None on breakdown. It reads G's upper half.

    `out` may be G itself, since a breakdown leaves it as it was.
    """
    n, R = len(G), _strips(G)
    B = zeros(*R.shape)
    _set_diagonals(R, B, G.diagonal() + shifts)
    if _eliminate(R, B, n, 0.0, 0, is_triangular=True) is None:
        return None
    out = np.empty((n, n)) if out is None else out
    _transpose(B, out)
    return out


class PlainSweep(NamedTuple):
    """With RᵀR = G over the kept columns."""

    kept: Mask
    solved: Floats  # R⁻ᵀB
    dropped: Floats  # For each column not kept, a column v as in `elimination.Sweep`.


def plain_sweep(G: Floats, B: Floats, floor: float, most_skipped: int) -> PlainSweep | None:
    """Factor G in order, skipping each column with a pivot of at most `floor`.

    Returns None as soon as it has skipped too many.
    """
    (n, width), R, B = B.shape, _strips(G), _strips(B)
    if (kept := _eliminate(R, B, n, floor, most_skipped, is_triangular=False)) is None:
        return None
    count = n - np.count_nonzero(kept)
    V = np.zeros((R.shape[1], padded(count)))
    if count:
        V[np.flatnonzero(~kept), np.arange(count)] = 1.0
        _substitute(R, V)
    _transpose(B, solved := np.empty((width, n)))
    return PlainSweep(kept, solved.T, V[:n, :count])


def _strips(A: Floats) -> Floats:
    """Return a copy in whole tiles, in which A[i, j] is at [j // SIDE, i, j % SIDE]."""
    return Strips(A[None]).values[:, 0]


def _eliminate(
    R: Floats, B: Floats, n: int, floor: float, most_skipped: int, *, is_triangular: bool
) -> Mask | None:
    """Eliminate [G | B] in place, with G given in R, and mark the kept columns.

    B may be lower triangular.
    """
    height, width, factors = len(R), len(R) + len(B), np.zeros(R.shape[1])
    tops = np.array([R.shape[1]] * width, np.int64)

    def task(block: _Block) -> None:
        strips, start = (R, 0) if block[2] < height else (B, height)
        _eliminate_block(R, strips, start, tops, factors, floor, *block)

    if height <= _TILES:  # One block of each is not worth the steps.
        task((0, height, 0, height))
        task((0, height, height, width))
        return factors[:n] > 0 if n - np.count_nonzero(factors[:n]) <= most_skipped else None
    for last, blocks in _steps(height, width, is_triangular):
        work = SIDE**3 * _TILES**2 * (last - _TILES) * len(blocks) / WIDTH
        threads.run(task, blocks, threads.thread_count(work))
        if (done := min(SIDE * last, n)) - np.count_nonzero(factors[:done]) > most_skipped:
            return None
    return factors[:n] > 0


def _steps(height: int, width: int, is_triangular: bool) -> Iterator[tuple[int, list[_Block]]]:
    """Yield how many rows of tiles have pivots after each step, and its independent blocks."""
    yield _TILES, [(0, _TILES, 0, _TILES)]
    for first in range(0, height, _TILES):
        last = min(first + _TILES, height)
        end = height + last if is_triangular else width
        edges = [*range(last, height, _TILES), *range(height, end, _TILES), end]
        blocks = [(first, last, left, right) for left, right in itertools.pairwise(edges)]
        if last < height:  # One task goes on to the block on the diagonal, for the next step.
            blocks[0] = (first, edges[1], last, edges[1])
        yield min(last + _TILES, height), blocks


@kernel
def _eliminate_block(
    R: Out3,
    strips: Out3,
    offset: int,
    tops: OutInts1,
    factors: Out1,
    floor: float,
    first: int,
    last: int,
    left: int,
    right: int,
) -> None:
    """Finish the tiles in rows first…last and columns left…right, but none below the diagonal.

    Those columns lie in `strips`, which is R or B, and whose first is column `offset` of [R | B].
    `tops` has each strip's first row that is not zero, which spares most of the work on a band or a
    triangle. `factors` has 1/√pivot for each row, or 0 if the pivot was not above `floor`.
    """
    for top in range(0, SIDE * last, _DEPTH):
        for j in range(left, right, 2):  # Two tiles at once share their loads.
            k = min(j + 1, right - 1)
            a, b = j - offset, k - offset
            for i in range(max(first, top // SIDE), min(last, k + 1)):
                row, sums, next_sums = SIDE * i, filled(0.0), filled(0.0)
                start = max(top, tops[i], min(tops[j], tops[k]))
                for above in range(start, min(top + _DEPTH, row), SIDE):
                    for r in range(SIDE):
                        multiples = down(R, (i, above, 0), r)
                        sums = fused(multiples, across(strips, (a, above, 0), r), sums)
                        next_sums = fused(multiples, across(strips, (b, above, 0), r), next_sums)
                # Load both before storing either, since they may be the same.
                own, following = load_tile(strips, (a, row, 0)), load_tile(strips, (b, row, 0))
                store_tile(strips, (a, row, 0), own - sums)
                store_tile(strips, (b, row, 0), following - next_sums)
                if row >= top + _DEPTH:  # More terms are to come.
                    continue
                for c in range(max(i, j), k + 1):
                    _finish_tile(R, i, strips, c - offset, c == i, factors, floor)
                    if row < tops[c] and not is_zero(load_tile(strips, (c - offset, row, 0))):
                        tops[c] = row


@helper
def _finish_tile(
    R: Floats, i: int, strips: Floats, j: int, is_diagonal: bool, factors: Floats, floor: float
) -> None:
    """Take the rows of strip j's tile i out of each other. One on the diagonal sets `factors`."""
    top = SIDE * i
    for r in range(SIDE):
        own = np.uint64(top + r)
        if is_diagonal:
            pivot = R[i, own, r]
            for above in range(top, top + r):
                pivot = fma(-R[i, above, r], R[i, above, r], pivot)
            factors[own] = 1.0 / math.sqrt(pivot) if floor < pivot < math.inf else 0.0
        for c in range(0, SIDE, WIDTH):
            row = load(strips, (j, own, c))
            for k in range(r):
                row = fma(-load_spread(R, (i, top + k, r)), load(strips, (j, top + k, c)), row)
            store(strips, (j, own, c), spread(factors[own]) * row)


@kernel
def _set_diagonals(R: Out3, B: Out3, diagonal: In1) -> None:
    """Give R this diagonal, and B one of ones."""
    for j in range(len(diagonal)):
        R[j // SIDE, j, j % SIDE], B[j // SIDE, j, j % SIDE] = diagonal[j], 1.0


@kernel
def _transpose(strips: In3, out: _Rows2) -> None:
    """Write the transpose of the matrix that these strips hold."""
    for j in range(out.shape[0]):
        strip, c = np.uint64(j // SIDE), np.uint64(j % SIDE)
        for i in range(np.uint64(out.shape[1])):
            out[j, i] = strips[strip, i, c]


@kernel
def _substitute(R: In3, V: Out2) -> None:
    """Make R·V zero, by changing V in the rows where R has a pivot.

    V comes as unit vectors, followed by fewer than four columns of zeros. Until its turn, each of
    those rows collects the sum of the terms to the right of its pivot.
    """
    for c in range(0, V.shape[1], WIDTH):
        last = len(V) - 1  # Below this row, these columns of V are zeros.
        while not sum_of(load(V, (last, c))):
            last -= 1
        for strip in range(last // SIDE, -1, -1):
            top = SIDE * strip
            for j in range(top + SIDE - 1, -1, -1):
                total = load(V, (j, c))
                for r in range(max(j + 1 - top, 0), SIDE):
                    total = fma(load_spread(R, (strip, j, r)), load(V, (top + r, c)), total)
                if j >= top and R[strip, j, j - top] > 0.0:
                    total = spread(-1.0 / R[strip, j, j - top]) * total
                store(V, (j, c), total)
