"""Triangular elimination in double-double: an inverse, and a Cholesky sweep that can skip columns.

Both work down the rows of a matrix M, taking from row j the multiples U[i, j] of the rows i < j.
Rows above the current panel are taken out by one matrix product, and the panel's own by a kernel.
"""

import math
from typing import NamedTuple

import numpy as np

from .._runtime.jit import Floats, In1, In3, Mask, Out2, Out3, helper, kernel
from .arithmetic import add_product, multiply, reciprocal, square_root
from .dd import DD
from .lanes import WIDTH, fma, load, load_spread, padded, spread, store

_PANEL = 64


def invert_upper(T: DD) -> DD:
    """Return the inverse of an upper triangular matrix, by solving Tᵀ·M = I."""
    n = T.shape[0]
    U = np.ascontiguousarray(T.parts)
    M = DD.of(np.eye(n, padded(n)))
    for first in range(0, n, _PANEL):
        panel = slice(first, min(first + _PANEL, n))
        _subtract_above(M, T, panel, slice(0, first), first)
        _substitute(M.parts, U, first, panel.stop)
    return M[:, :n].T


class Sweep(NamedTuple):
    """For each column j, the combination v that takes its kept predecessors out of it."""

    kept: Mask
    residuals: Floats  # ‖X·v‖
    growths: Floats  # ‖D·v‖, with D the column norms
    dropped: DD  # v for each column not kept, as a row


def sweep(G: DD, tol: float, floors: Floats, norms: Floats | None = None) -> Sweep:
    """Factor G = XᵀX in order, skipping column j if ‖X·v‖ ≤ max(tol·‖D·v‖, floors[j])."""
    n = G.shape[0]
    half = padded(n)
    norms = np.sqrt(G.hi.diagonal()) if norms is None else norms
    # Elimination turns [G | I] into [R | R⁻ᵀ].
    M = DD.of(np.eye(n, 2 * half, half))
    M[:, :n] = G
    found = np.zeros((3, n))
    used = 0  # Rows from here on were all skipped, so they take no part.
    for first in range(0, n, _PANEL):
        panel = slice(first, min(first + _PANEL, n))
        _subtract_above(M, M, panel, slice(first, half + used), used)
        _factor(M.parts, norms, tol, floors, first, panel.stop, found)
        used = panel.stop if found[0, panel].any() else used
    kept = found[0] > 0
    return Sweep(kept, found[1], found[2], M[~kept, half : half + n])


def _subtract_above(M: DD, U: DD, panel: slice, columns: slice, rows: int) -> None:
    if rows:
        M[panel, columns] -= (M[:rows, columns].T @ U[:rows, panel]).T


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
def _substitute(M: Out3, U: In3, first: int, last: int) -> None:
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
