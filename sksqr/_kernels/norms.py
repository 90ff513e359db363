"""Inner products in plain doubles, without BLAS, whose threads would go on spinning."""

import numpy as np

from .._runtime.jit import Floats, In1, Out1, Strided3, kernel
from .lanes import WIDTH, fma, load, spread, store

_ALL_ONES = np.empty(0)


def dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))


def column_squares(A: Floats, weights: Floats = _ALL_ONES) -> Floats:
    """Return Σᵢ weights[i]·A[i, j]² for each column j."""
    squares = np.zeros(A.shape[1])
    _add_squares(np.ascontiguousarray(weights), A[None], squares)
    return squares


@kernel
def _add_squares(weights: In1, A: Strided3, out: Out1) -> None:
    """Go along the rows while they give whole vectors, and down the other columns."""
    whole = len(out) - len(out) % WIDTH if A.strides[2] == A.itemsize else 0
    for i in range(A.shape[1] if whole else 0):
        weight = spread(weights[i] if len(weights) else 1.0)
        for j in range(0, whole, WIDTH):
            x = load(A, (0, i, j))
            store(out, (j,), fma(weight * x, x, load(out, (j,))))
    for j in range(whole, len(out)):
        total = 0.0
        for i in range(A.shape[1]):
            total += (weights[i] if len(weights) else 1.0) * A[0, i, j] * A[0, i, j]
        out[j] = total
