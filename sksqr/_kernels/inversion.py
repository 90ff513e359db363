"""The inverse of a dense upper triangle in double-double.

It is the transpose of the M in Tᵀ·M = I. Each column of M is found by itself, from the top down. So
a task keeps a few strips of M packed as `product` reads them, and every tile is the product of a
strip of T and one of those.
"""

import numpy as np

from .._runtime import threads
from .._runtime.jit import Floats, In3, In4, Out2, Out3, Out4, helper, kernel
from .arithmetic import add_product, multiply, reciprocal, renormalise
from .lanes import WIDTH, aligned, fma, load, load_spread, padded, spread, store, zeros
from .product import PANEL, Strips, negligible, strip_product, take_note
from .tiles import RUN, SIDE, align_stack, filled, fused, is_zero, load_tile, store_tile

_STRIPS_PER_TASK = 32 // SIDE  # They share each strip of T while it is in the cache.


def invert_upper(T: Strips) -> Floats:
    """Return the inverse of an upper triangular matrix, each column to within its rounding."""
    n = T.width
    M = zeros(padded(n, SIDE), padded(n, SIDE))

    def task(first: int) -> None:
        count = min(_STRIPS_PER_TASK, len(T.values) - first)
        values = aligned(count, 2, T.values.shape[2], SIDE)
        notes = np.zeros(T.notes[:count].shape)
        _invert(T.values, T.notes, values, notes, first, n, negligible(n), M)

    tasks = range(0, len(T.values), _STRIPS_PER_TASK)
    threads.run(task, tasks, threads.thread_count(n**3 / 6))
    return M[:n, :n].T


@kernel
def _invert(
    U: In4,
    u_notes: In3,
    strips: Out4,
    notes: Out3,
    first: int,
    n: int,
    plain_below: float,
    M: Out2,
) -> None:
    """Fill some `strips` of M from the `first` on, and their notes. M gets the high words."""
    align_stack()
    zero, squares = filled(0.0), np.zeros((len(strips), SIDE, SIDE))
    reciprocals, first_panel = np.zeros((2, SIDE)), SIDE * first // PANEL
    low = U.shape[1] - 1  # The part that has the low words, and also their weight.
    for i in range(first, len(U)):
        top, panel = SIDE * i, SIDE * i // PANEL
        for r in range(SIDE):
            pivot, pivot_lo = U[i, 0, top + r, r], low * U[i, low, top + r, r]
            reciprocals[0, r], reciprocals[1, r] = (
                reciprocal(pivot, pivot_lo) if top + r < n else (0.0, 0.0)
            )
        for j in range(min(len(strips), i - first + 1)):
            is_diagonal = i == first + j
            if is_diagonal or top % RUN == 0:  # A product reads whole runs, so clear each new one.
                for k in range(top - top % RUN, top - top % RUN + RUN, SIDE):
                    store_tile(strips, (j, 0, k, 0), zero)
                    store_tile(strips, (j, 1, k, 0), zero)
            hi, lo = strip_product(
                U, u_notes, i, strips, notes, j, first_panel, panel + 1, plain_below
            )
            hi, lo = renormalise(hi, lo)
            store_tile(strips, (j, 0, top, 0), zero - hi)
            store_tile(strips, (j, 1, top, 0), zero - lo)
            if is_diagonal:
                for r in range(SIDE):
                    strips[j, 0, top + r, r] = 1.0
            _finish_tile(U, low, i, strips, j, reciprocals)
            tile = load_tile(strips, (j, 0, top, 0))
            store_tile(M, (top, SIDE * (first + j)), tile)
            sums = fused(tile, tile, load_tile(squares, (j, 0, 0)) if top % PANEL else zero)
            store_tile(squares, (j, 0, 0), sums)
            if not is_zero(tile):
                take_note(notes, j, panel, sums, max(PANEL * panel, SIDE * (first + j)), top + SIDE)


@helper
def _finish_tile(U: Floats, low: int, i: int, strips: Floats, j: int, reciprocals: Floats) -> None:
    """Solve with the tile on the diagonal of U's strip i."""
    top = SIDE * i
    for r in range(SIDE):
        for c in range(0, SIDE, WIDTH):
            hi, lo = load(strips, (j, 0, top + r, c)), load(strips, (j, 1, top + r, c))
            for k in range(top, top + r):
                u, b = -load_spread(U, (i, 0, k, r)), load(strips, (j, 0, k, c))
                u_lo = spread(-1.0 * low) * load_spread(U, (i, low, k, r))
                hi, lo = add_product(hi, lo, u, b, fma(u, load(strips, (j, 1, k, c)), u_lo * b))
            by, by_lo = load_spread(reciprocals, (0, r)), load_spread(reciprocals, (1, r))
            hi, lo = multiply(hi, lo, by, by_lo)
            store(strips, (j, 0, top + r, c), hi)
            store(strips, (j, 1, top + r, c), lo)
