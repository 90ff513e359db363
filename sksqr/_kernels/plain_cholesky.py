"""Dense Cholesky factors in plain doubles: an inverse, and a sweep that can skip columns.

Elimination turns [G | B] into [R | R⁻ᵀB]. Each finished tile is also copied into a strip, so that
all that the rows above take from a later tile is the product of two strips. LAPACK is not used,
since its threads would go on spinning for a tenth of a second, on the cores that the kernels need.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from .._runtime import threads
from .._runtime.jit import Floats, In2, Mask, Out1, Out2, Out3, OutInts1, helper, kernel
from .elimination import beside, diagonal
from .lanes import WIDTH, aligned, fma, load, load_spread, padded, prefetch, spread, store, sum_of
from .tiles import SIDE, across, down, filled, fused, is_zero, load_tile, store_tile

_TILES = 128 // SIDE  # Along each side of a task's block.
_DEPTH = 128  # Terms in one sum. More would be little faster, and its error grows with them.

_Block: TypeAlias = tuple[int, int, int, int]  # Its ranges of rows and of columns, in tiles.


def inverse_cholesky(G: Floats, shifts: Floats | float = 0.0) -> Floats | None:
    """Return R⁻¹ for RᵀR = G + diag(shifts), or None on breakdown. It reads G's upper half."""
    n = len(G)
    M, half = beside(G[None], n)
    diagonal(M, n, half)[:] = 1.0
    diagonal(M, n, 0)[:] += shifts
    if _eliminate(M[0], n, 0.0, 0, is_triangular=True) is None:
        return None
    return M[0, :n, half : half + n].T


class PlainSweep(NamedTuple):
    """With RᵀR = G over the kept columns."""

    kept: Mask
    solved: Floats  # R⁻ᵀB
    dropped: Floats  # For each column not kept, a column v as in `elimination.Sweep`.


def plain_sweep(G: Floats, B: Floats, floor: float, most_skipped: int) -> PlainSweep | None:
    """Factor G in order, skipping each column with a pivot of at most `floor`.

    Returns None as soon as it has skipped too many.
    """
    n, width = B.shape
    M, start = beside(G[None], width)
    M[0, :n, start : start + width] = B
    if (kept := _eliminate(M[0], n, floor, most_skipped, is_triangular=False)) is None:
        return None
    count = n - np.count_nonzero(kept)
    V = np.zeros((n, padded(count)))
    if count:
        V[~kept, np.arange(count)] = 1.0
        _substitute(M[0], V)
    return PlainSweep(kept, M[0, :n, start : start + width], V[:, :count])


def _eliminate(
    M: Floats, n: int, floor: float, most_skipped: int, *, is_triangular: bool
) -> Mask | None:
    """Eliminate [G | B] in place, and mark the kept columns. B may be lower triangular."""
    height, width = len(M) // SIDE, M.shape[1] // SIDE
    strips, factors = aligned(width, len(M), SIDE), np.zeros(len(M))
    tops = np.array([len(M)] * width, np.int64)

    def task(block: _Block) -> None:
        _eliminate_block(M, strips, tops, factors, floor, *block)

    for last, blocks in _steps(height, width, is_triangular):
        work = SIDE**3 * _TILES**2 * (last - _TILES) * len(blocks) / WIDTH
        threads.run(task, blocks, threads.thread_count(work))
        if (done := min(SIDE * last, n)) - np.count_nonzero(factors[:done]) > most_skipped:
            return None
    return factors[:n] > 0


def _steps(height: int, width: int, is_triangular: bool) -> Iterator[tuple[int, list[_Block]]]:
    """Yield how many rows of tiles have pivots after each step, and its independent blocks."""
    if height <= _TILES:
        yield height, [(0, height, 0, width)]
        return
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
    M: Out2,
    strips: Out3,
    tops: OutInts1,
    factors: Out1,
    floor: float,
    first: int,
    last: int,
    left: int,
    right: int,
) -> None:
    """Finish the tiles in rows first…last and columns left…right, but none below the diagonal.

    `tops` has each strip's first row that is not zero, which spares most of the work on a band or a
    triangle. `factors` has 1/√pivot for each row, or 0 if the pivot was not above `floor`.
    """
    for top in range(0, SIDE * last, _DEPTH):
        for j in range(left, right, 2):  # Two tiles at once share their loads.
            k = min(j + 1, right - 1)
            for i in range(max(first, top // SIDE), min(last, k + 1)):
                row, sums, next_sums = SIDE * i, filled(0.0), filled(0.0)
                for r in range(SIDE):
                    prefetch(M, (row + SIDE + r, SIDE * k))
                # A block's strips are all written from one row on, so both hold zeros here.
                start = max(top, tops[i], min(tops[j], tops[k]))
                for above in range(start, min(top + _DEPTH, row), SIDE):
                    for r in range(SIDE):
                        multiples = down(strips, (i, above, 0), r)
                        sums = fused(multiples, across(strips, (j, above, 0), r), sums)
                        next_sums = fused(multiples, across(strips, (k, above, 0), r), next_sums)
                # Load both before storing either, since j and k may be the same.
                own, following = load_tile(M, (row, SIDE * j)), load_tile(M, (row, SIDE * k))
                store_tile(M, (row, SIDE * j), own - sums)
                store_tile(M, (row, SIDE * k), following - next_sums)
                if row >= top + _DEPTH:  # More terms are to come.
                    continue
                for c in range(max(i, j), k + 1):
                    _finish_tile(M, factors, floor, row, SIDE * c)
                    tile = load_tile(M, (row, SIDE * c))
                    store_tile(strips, (c, row, 0), tile)
                    if row < tops[c] and not is_zero(tile):
                        tops[c] = row


@helper
def _finish_tile(M: Floats, factors: Floats, floor: float, top: int, left: int) -> None:
    """Take the tile's own rows out of each other. One on the diagonal sets their `factors`."""
    for r in range(SIDE):
        j = np.uint64(top + r)
        if left == top:
            pivot = M[j, j]
            for i in range(top, top + r):
                pivot = fma(-M[i, j], M[i, j], pivot)
            factors[j] = 1.0 / math.sqrt(pivot) if floor < pivot < math.inf else 0.0
        for c in range(0, SIDE, WIDTH):
            row = load(M, (j, left + c))
            for i in range(r):
                row = fma(-load_spread(M, (top + i, j)), load(M, (top + i, left + c)), row)
            store(M, (j, left + c), spread(factors[j]) * row)


@kernel
def _substitute(R: In2, V: Out2) -> None:
    """Make R·V zero, by changing V in the rows where R has a pivot.

    V comes as unit vectors, followed by fewer than four columns of zeros.
    """
    for c in range(0, V.shape[1], WIDTH):
        last = len(V) - 1  # Below this row, these columns of V are zeros.
        while not sum_of(load(V, (last, c))):
            last -= 1
        for j in range(last - 1, -1, -1):
            if R[j, j] > 0.0:
                total = spread(0.0)
                for i in range(j + 1, last + 1):
                    total = fma(load_spread(R, (j, i)), load(V, (i, c)), total)
                store(V, (j, c), spread(-1.0 / R[j, j]) * total)
