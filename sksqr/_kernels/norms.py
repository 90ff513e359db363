"""Column norms in plain doubles, without BLAS, whose threads would go on spinning."""

import numpy as np

from .._runtime.jit import Floats, In1, Out1, Strided3, kernel
from .lanes import WIDTH, fma, load, spread, store


def column_squares(A: Floats, weights: Floats) -> Floats:
    """Return Σᵢ weights[i]·A[i, j]² for each column j."""
    squares = np.zeros(A.shape[1])
    _add_squares(np.ascontiguousarray(weights), _by_rows(A), squares)
    return squares


def _by_rows(A: Floats) -> Floats:
    """Return A as one part with contiguous rows."""
    return (A if A.strides[1] == A.itemsize else np.ascontiguousarray(A))[None]


@kernel
def _add_squares(weights: In1, A: Strided3, out: Out1) -> None:
    whole = len(out) - len(out) % WIDTH
    for i in range(len(weights)):
        for j in range(0, whole, WIDTH):
            x = load(A, (0, i, j))
            store(out, (j,), fma(spread(weights[i]) * x, x, load(out, (j,))))
        for j in range(whole, len(out)):
            out[j] += weights[i] * A[0, i, j] * A[0, i, j]
