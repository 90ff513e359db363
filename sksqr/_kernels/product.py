"""The dense matrix product AᵀB in double-double, blocked for registers and caches.

Each entry's sum starts from an anchor, three times the Cauchy–Schwarz bound on its terms. The
running sum then never strays from the anchor by a factor 2, so a fused multiply-add recovers every
rounding error. The result errs by some u²·‖aᵢ‖·‖bⱼ‖, so callers keep their operands well scaled.

Matrices come as "parts": an array of shape (1, rows, columns) for doubles, or (2, …) for hi and lo.
"""

import math

import numpy as np

from .._runtime import threads
from .._runtime.jit import (
    Floats,
    In1,
    In3,
    In4,
    InIndex,
    Out3,
    Out4,
    OutIndex,
    Strided3,
    helper,
    kernel,
)
from .arithmetic import Pair, Value, add, renormalise
from .lanes import WIDTH, aligned, fma, lane, load, load_spread, padded, spread, store

PANEL = 64  # Terms under one anchor. The error grows with their number.
_RUN = 8  # Terms between renormalisations; the low word's own error grows as their square.
_STRIPS_PER_TASK = 16  # A panel of these stays in the second-level cache.
_NO, _YES = np.False_, np.True_  # Numba would compile a helper anew for each Python literal.


class Strips:
    """A matrix packed as strips of four columns, with their norms and non-zero extents."""

    def __init__(self, parts: Floats) -> None:
        if len(parts) == 2 and not parts[1].any():
            parts = parts[:1]
        count, self.depth, self.width = parts.shape
        strips = padded(self.width) // WIDTH
        self.values = aligned(strips, count, self.depth, WIDTH)
        self.norms = np.empty((strips, padded(self.depth, PANEL) // PANEL, WIDTH))
        self.extents = np.empty(2 * strips, np.uint32)
        _pack(parts, self.values, self.norms, self.extents)


def accumulate(C: Floats, A: Strips, B: Strips, *, upper: bool = False) -> None:
    """Add AᵀB to C, whose two sizes are padded. With `upper`, skip what is below the diagonal."""
    strips = len(A.values)

    def task(first: int) -> None:
        last = min(first + _STRIPS_PER_TASK, strips)
        _tiles(C, A.values, A.norms, A.extents, B.values, B.norms, B.extents, first, last, upper)

    count = threads.thread_count(A.width * A.depth * B.width / WIDTH)
    threads.run(task, range(0, strips, _STRIPS_PER_TASK), count)


def product(A: Strips, B: Strips, *, upper: bool = False) -> Floats:
    """Return the two parts of AᵀB."""
    C = np.zeros((2, padded(A.width), padded(B.width)))
    accumulate(C, A, B, upper=upper)
    return C[:, : A.width, : B.width]


@kernel
def _pack(parts: Strided3, values: Out4, norms: Out3, extents: OutIndex) -> None:
    count, depth, width = parts.shape
    for strip in range(len(values)):
        filled = min(WIDTH, width - WIDTH * strip)
        for part in range(count):
            for k in range(depth):
                for c in range(WIDTH):
                    column = np.uint64(WIDTH * strip + c)
                    values[strip, part, k, c] = parts[part, k, column] if c < filled else 0.0
        for panel in range(norms.shape[1]):
            squares = spread(0.0)
            for k in range(PANEL * panel, min(PANEL * (panel + 1), depth)):
                entries = load(values, (strip, 0, k, 0))
                squares = fma(entries, entries, squares)
            for c in range(WIDTH):
                norms[strip, panel, c] = math.sqrt(lane(squares, c))
        # Skipping leading and trailing zeros is all it takes to exploit a triangular matrix.
        first, last = 0, depth
        while first < last and _is_zero(load(values, (strip, 0, first, 0))):
            first += 1
        while first < last and _is_zero(load(values, (strip, 0, last - 1, 0))):
            last -= 1
        extents[2 * strip], extents[2 * strip + 1] = first, last


@helper
def _is_zero(x: Value) -> Value:
    return (lane(x, 0) == 0) & (lane(x, 1) == 0) & (lane(x, 2) == 0) & (lane(x, 3) == 0)


@kernel
def _tiles(
    C: Out3,
    A: In4,
    a_norms: In3,
    a_extents: InIndex,
    B: In4,
    b_norms: In3,
    b_extents: InIndex,
    first: int,
    last: int,
    upper: bool,
) -> None:
    """Add the 4×4 tiles of AᵀB for A's strips first…last."""
    for panel in range(a_norms.shape[1]):
        for j in range(first if upper else 0, len(B)):
            bound = spread(3.0) * load(b_norms, (j, panel, 0))
            for i in range(first, min(last, j + 1) if upper else last):
                start = max(PANEL * panel, int(a_extents[2 * i]), int(b_extents[2 * j]))
                stop = min(
                    PANEL * (panel + 1), int(a_extents[2 * i + 1]), int(b_extents[2 * j + 1])
                )
                if start >= stop:
                    continue
                anchors = (
                    bound * load_spread(a_norms, (i, panel, 0)),
                    bound * load_spread(a_norms, (i, panel, 1)),
                    bound * load_spread(a_norms, (i, panel, 2)),
                    bound * load_spread(a_norms, (i, panel, 3)),
                )
                # Each call passes constants, and so gets an inner loop with no branch in it.
                if A.shape[1] == 1 and B.shape[1] == 1:
                    highs, lows = _tile(A, i, B, j, start, stop, anchors, _NO, _NO)
                elif A.shape[1] == 1:
                    highs, lows = _tile(A, i, B, j, start, stop, anchors, _NO, _YES)
                elif B.shape[1] == 1:
                    highs, lows = _tile(A, i, B, j, start, stop, anchors, _YES, _NO)
                else:
                    highs, lows = _tile(A, i, B, j, start, stop, anchors, _YES, _YES)
                for r in range(WIDTH):
                    hi_at, lo_at = (0, WIDTH * i + r, WIDTH * j), (1, WIDTH * i + r, WIDTH * j)
                    hi, lo = add(load(C, hi_at), load(C, lo_at), highs[r] - anchors[r], lows[r])
                    store(C, hi_at, hi)
                    store(C, lo_at, lo)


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
    """Add terms start…stop to one tile, whose high and low words stay in eight registers."""
    h0, h1, h2, h3 = anchors
    l0 = l1 = l2 = l3 = spread(0.0)
    k = start
    while k < stop:
        end = min(k + _RUN, stop)
        while k < end:
            b = load(B, (j, 0, k, 0))
            b_lo = load(B, (j, 1, k, 0)) if b_has_lo else b
            h0, l0 = _term(h0, l0, A, (i, k, 0), b, b_lo, a_has_lo, b_has_lo)
            h1, l1 = _term(h1, l1, A, (i, k, 1), b, b_lo, a_has_lo, b_has_lo)
            h2, l2 = _term(h2, l2, A, (i, k, 2), b, b_lo, a_has_lo, b_has_lo)
            h3, l3 = _term(h3, l3, A, (i, k, 3), b, b_lo, a_has_lo, b_has_lo)
            k += 1
        h0, l0 = renormalise(h0, l0)
        h1, l1 = renormalise(h1, l1)
        h2, l2 = renormalise(h2, l2)
        h3, l3 = renormalise(h3, l3)
    return (h0, h1, h2, h3), (l0, l1, l2, l3)


@helper
def _term(
    hi: Value,
    lo: Value,
    A: Floats,
    at: tuple[int, int, int],
    b: Value,
    b_lo: Value,
    a_has_lo: np.bool_,
    b_has_lo: np.bool_,
) -> Pair:
    strip, k, column = at
    a = load_spread(A, (strip, 0, k, column))
    total = fma(a, b, hi)
    error = fma(a, b, hi - total)  # The subtraction is exact, by Sterbenz's lemma.
    if a_has_lo:
        error = fma(load_spread(A, (strip, 1, k, column)), b, error)
    if b_has_lo:
        error = fma(a, b_lo, error)
    return total, lo + error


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
