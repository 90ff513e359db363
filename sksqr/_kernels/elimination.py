"""Triangular elimination: an inverse, a Cholesky sweep that can skip columns, and a plain one.

All work down the rows of a matrix M, taking from row j the multiples U[i, j] of the rows i < j.
The upper half of the rows is finished first, and taken out of the lower by one matrix product.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.jit import Floats, In1, In2, Mask, Out2, Out3, Strided3, helper, kernel
from .arithmetic import add_product, multiply, reciprocal, square_root
from .dd import DD
from .lanes import WIDTH, aligned, fma, load, load_spread, padded, spread, store, sum_of, zeros
from .product import Strips, accumulate, negligible
from .tiles import SIDE, across, down, filled, fused, load_tile, store_tile

# This many rows are left to a kernel. The plain one is nearly as fast as a product.
_PANEL, _PLAIN_PANEL = 32, 128


def _panels(
    M: Floats, U: Floats, rows: range, columns: Callable[[int], slice], plain_below: float = 0.0
) -> Iterator[tuple[int, int]]:
    """Yield each panel's first and last row, once all panels above it have been taken out.

    `columns(j)` are the columns in which the rows above j still change those from j on.
    """
    if len(rows) <= (_PLAIN_PANEL if len(M) == 1 else _PANEL):
        yield rows.start, rows.stop
        return
    above, below = rows[: (half := padded(len(rows) // 2, _PANEL))], rows[half:]
    yield from _panels(M, U, above, columns, plain_below)
    multiples = Strips(U[:, above.start : above.stop, below.start : below.stop])
    finished = Strips(M[:, above.start : above.stop, columns(below.start)])
    rest = M[:, below.start :, columns(below.start).start :]
    accumulate(rest, multiples, finished, upper=U is M, sign=-1.0, plain_below=plain_below)
    yield from _panels(M, U, below, columns, plain_below)


def _beside(G: Floats, width: int) -> tuple[Floats, int]:
    """Return [G | 0] in whole tiles, with `width` columns of zeros, and the first of those."""
    parts, n, columns = G.shape
    M = aligned(parts, padded(n, SIDE), (start := padded(columns, SIDE)) + padded(width, SIDE))
    M[:, :n, :columns], M[:, :n, columns:], M[:, n:] = G, 0.0, 0.0
    return M, start


def _diagonal(M: Floats, n: int, start: int) -> Floats:
    """Return a view of the n high words on the diagonal from M[0, start]."""
    return M[0, :n].reshape(-1)[start :: M.shape[2] + 1]


def invert_upper(T: DD) -> Floats:
    """Return the inverse of an upper triangular matrix, each column to within its rounding."""
    n = T.shape[0]
    M = zeros(2, padded(n, SIDE), padded(n, SIDE))
    _diagonal(M, n, 0)[:] = 1.0
    for first, last in _panels(M, T.parts, range(n), lambda j: slice(0, j), negligible(n)):
        _substitute(M, T.parts, first, last)  # Tᵀ·M = I
    return M[0, :n, :n].T


def inverse_cholesky(G: Floats, shifts: Floats | float = 0.0) -> Floats | None:
    """Return R⁻¹ for RᵀR = G + diag(shifts) in plain doubles, or None on breakdown.

    It reads G's upper half. LAPACK's threads would go on spinning for a tenth of a second, on the
    cores that the kernels need.
    """
    n = len(G)
    M, half = _beside(G[None], n)  # Elimination turns [G | I] into [R | R⁻ᵀ].
    _diagonal(M, n, half)[:] = 1.0
    _diagonal(M, n, 0)[:] += shifts
    for first, last in _panels(M, M, range(n), lambda j: slice(j, half + j)):
        if _factor_plainly(M[0], 0.0, first, last, half):
            return None
    return M[0, :n, half : half + n].T


class PlainSweep(NamedTuple):
    """With RᵀR = G over the kept columns."""

    kept: Mask
    solved: Floats  # R⁻ᵀB
    dropped: Floats  # For each column not kept, a column v as in `Sweep`.


def plain_sweep(G: Floats, B: Floats, floor: float, most_skipped: int) -> PlainSweep | None:
    """Factor G in order in plain doubles, skipping each column with a pivot of at most `floor`.

    Returns None as soon as it has skipped too many.
    """
    (n, width), count = B.shape, 0
    M, start = _beside(G[None], width)
    M[0, :n, start : start + width] = B
    for first, last in _panels(M, M, range(n), lambda j: slice(j, None)):
        count += _factor_plainly(M[0], floor, first, last, M.shape[2])
        if count > most_skipped:
            return None
    kept, V = _diagonal(M, n, 0) > 0, np.zeros((n, padded(count)))
    if count:
        V[~kept, np.arange(count)] = 1.0
        _substitute_plainly(M[0], V)
    return PlainSweep(kept, M[0, :n, start : start + width], V[:, :count])


class Sweep(NamedTuple):
    """For each column j, the combination v that takes its kept predecessors out of it."""

    kept: Mask
    residuals: Floats  # ‖X·v‖
    growths: Floats  # ‖D·v‖, with D the column norms
    dropped: DD  # v for each column not kept, as a row


def sweep(G: DD, tol: float, floors: Floats, norms: Floats | None = None) -> Sweep:
    """Factor G = XᵀX in order, skipping column j if ‖X·v‖ ≤ max(tol·‖D·v‖, floors[j])."""
    n = G.shape[0]
    norms = np.sqrt(G.hi.diagonal()) if norms is None else norms
    M, half = _beside(G.parts, n)  # Elimination turns [G | I] into [R | R⁻ᵀ].
    _diagonal(M, n, half)[:] = 1.0
    found = np.zeros((3, n))
    for first, last in _panels(M, M, range(n), lambda j: slice(j, half + j)):
        _factor(M, norms, tol, floors, first, last, found)
    kept = found[0] > 0
    return Sweep(kept, found[1], found[2], DD(M)[np.flatnonzero(~kept), half : half + n])


@helper
def _subtract_in_panel(M: Floats, U: Floats, j: int, first: int, left: int, right: int) -> None:
    for i in range(first, j):
        if U[0, i, j] != 0.0:
            u, u_lo = -load_spread(U, (0, i, j)), -load_spread(U, (1, i, j))
            for c in range(left, right, WIDTH):
                b = load(M, (0, i, c))
                small = fma(u, load(M, (1, i, c)), u_lo * b)
                hi, lo = add_product(load(M, (0, j, c)), load(M, (1, j, c)), u, b, small)
                store(M, (0, j, c), hi)
                store(M, (1, j, c), lo)


@helper
def _divide_row(M: Floats, j: int, left: int, right: int, by: float, by_lo: float) -> None:
    factor, factor_lo = reciprocal(by, by_lo)
    for c in range(left, right, WIDTH):
        hi, lo = multiply(load(M, (0, j, c)), load(M, (1, j, c)), spread(factor), spread(factor_lo))
        store(M, (0, j, c), hi)
        store(M, (1, j, c), lo)


@kernel
def _substitute(M: Out3, U: Strided3, first: int, last: int) -> None:
    for j in range(first, last):
        _subtract_in_panel(M, U, j, first, 0, j)
        _divide_row(M, j, 0, j + 1, U[0, j, j], U[1, j, j])


@kernel
def _factor(
    M: Out3, norms: In1, tol: float, floors: In1, first: int, last: int, found: Out2
) -> None:
    half = M.shape[2] // 2
    for j in range(first, last):
        left, right = j - j % WIDTH, half + j + 1
        _subtract_in_panel(M, M, j, first, left, right)
        squares = 0.0
        for k in range(j + 1):
            term = norms[k] * M[0, j, half + k]
            squares += term * term
        found[1, j], found[2, j] = math.sqrt(max(M[0, j, j], 0.0)), math.sqrt(squares)
        if found[1, j] > max(tol * found[2, j], floors[j]):
            found[0, j] = 1.0
            root, root_lo = square_root(M[0, j, j], M[1, j, j])
            _divide_row(M, j, left, right, root, root_lo)
        else:
            for c in range(half):
                M[0, j, c] = M[1, j, c] = 0.0


@kernel
def _factor_plainly(M: Out2, floor: float, first: int, last: int, triangle: int) -> int:
    """Return the number of pivots that are not above `floor`. Their rows become zeros.

    The columns from `triangle` on, if there are any, are lower triangular.
    """
    skipped = 0
    for top in range(first, last, SIDE):
        right = min(triangle + top + SIDE, M.shape[1])
        for c in range(top, right, SIDE):
            sums = filled(0.0)
            for i in range(max(first, c - triangle), top):
                sums = fused(down(M, (i, top), 0), across(M, (i, c), 0), sums)
            store_tile(M, (top, c), load_tile(M, (top, c)) - sums)
        for j in range(top, min(top + SIDE, last)):
            pivot = M[j, j]
            for i in range(top, j):
                pivot = fma(-M[i, j], M[i, j], pivot)
            is_kept = floor < pivot < math.inf
            factor = spread(1.0 / math.sqrt(pivot) if is_kept else 0.0)
            for c in range(top, right, WIDTH):
                row = load(M, (j, c))
                for i in range(top, j):
                    row = fma(-load_spread(M, (i, j)), load(M, (i, c)), row)
                store(M, (j, c), factor * row)
            skipped += not is_kept
    return skipped


@kernel
def _substitute_plainly(R: In2, V: Out2) -> None:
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
