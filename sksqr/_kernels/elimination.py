"""A Cholesky sweep in double-double that can skip columns.

Elimination turns M = [G | I] into [R | R⁻ᵀ], taking from row j the multiples M[i, j] of the rows
i < j. The upper half of the rows is finished first, and taken out of the lower by one product.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.jit import Floats, In1, Mask, Out2, Out3, helper, kernel
from .arithmetic import add_product, multiply, reciprocal, square_root
from .dd import DD
from .lanes import WIDTH, aligned, fma, load, load_spread, padded, spread, store
from .product import Strips, accumulate
from .tiles import SIDE

_PANEL = 32  # This many rows are left to a kernel.


def _panels(M: Floats, rows: range) -> Iterator[tuple[int, int]]:
    """Yield each panel's first and last row, once all panels above it have been taken out."""
    if len(rows) <= _PANEL:
        yield rows.start, rows.stop
        return
    above, below = rows[: (half := padded(len(rows) // 2, _PANEL))], rows[half:]
    yield from _panels(M, above)
    finished, j = M[:, above.start : above.stop], below.start
    multiples, right = Strips(finished[:, :, j : below.stop]), M.shape[2] // 2 + j
    accumulate(M[:, j:, j:], multiples, Strips(finished[:, :, j:right]), upper=True, sign=-1.0)
    yield from _panels(M, below)


def beside(G: Floats, width: int) -> tuple[Floats, int]:
    """Return [G | 0] in whole tiles, with `width` columns of zeros, and the first of those."""
    parts, n, columns = G.shape
    M = aligned(parts, padded(n, SIDE), (start := padded(columns, SIDE)) + padded(width, SIDE))
    M[:, :n, :columns], M[:, :n, columns:], M[:, n:] = G, 0.0, 0.0
    return M, start


def diagonal(M: Floats, n: int, start: int) -> Floats:
    """Return a view of the n high words on the diagonal from M[0, start]."""
    return M[0, :n].reshape(-1)[start :: M.shape[2] + 1]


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
    M, half = beside(G.parts, n)
    diagonal(M, n, half)[:] = 1.0
    found = np.zeros((3, n))
    for first, last in _panels(M, range(n)):
        _factor(M, norms, tol, floors, first, last, found)
    kept = found[0] > 0
    return Sweep(kept, found[1], found[2], DD(M)[np.flatnonzero(~kept), half : half + n])


@helper
def _subtract_in_panel(M: Floats, j: int, first: int, left: int, right: int) -> None:
    for i in range(first, j):
        if M[0, i, j] != 0.0:
            u, u_lo = -load_spread(M, (0, i, j)), -load_spread(M, (1, i, j))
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
def _factor(
    M: Out3, norms: In1, tol: float, floors: In1, first: int, last: int, found: Out2
) -> None:
    half = M.shape[2] // 2
    for j in range(first, last):
        left, right = j - j % WIDTH, half + j + 1
        _subtract_in_panel(M, j, first, left, right)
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
