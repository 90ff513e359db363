"""The two products of dense triangles that a pass of CholeskyQR takes.

Each goes a band at a time. A result of full size in double-double would take as much memory again
as T, and touching fresh memory costs about as much as the plain sums that fill it.
"""

import numpy as np

from .._runtime.jit import Floats
from .dd import DD, FEW_TERMS
from .product import Strips, product

_BAND = 512  # Columns or rows. It is a whole number of `product`'s panels.


def congruent(G: Strips, T: DD, inner_below: float, outer_below: float) -> Floats:
    """Return the upper triangle of Tᵀ·G·T rounded, for a symmetric G and an upper triangular T.

    The two bounds are `plain_below` for G·T, and for its product with Tᵀ.
    """
    n, packed = G.width, Strips(T.parts)
    H = np.zeros((n, n))
    for start in range(0, n, _BAND):
        stop = min(start + _BAND, n)
        band = packed.columns(start, stop)
        GT = product(G.columns(0, stop), band, upper=True, diagonal=start, plain_below=inner_below)
        H[:stop, start:stop] = product(
            packed.columns(0, stop), Strips(GT), upper=True, diagonal=start, plain_below=outer_below
        )[0]
    return H


def multiply_in_place(T: DD, Z: Floats, plain_below: float) -> None:
    """Replace T by T·Z, for two upper triangles."""
    if (n := len(Z)) ** 3 <= FEW_TERMS:
        T[:] = T.times(Z, upper=True)
        return
    packed = Strips(Z[None])
    for start in range(0, n, _BAND):
        rows = T.parts[:, start : start + _BAND]
        left, right = Strips(rows.swapaxes(1, 2)), packed.columns(start, n)
        rows[:, :, start:] = product(left, right, upper=True, plain_below=plain_below)
