"""Xᵀ(X·v) for one vector, in a single sweep over CSR rows."""

import numpy as np

from .._runtime.jit import In1, In2, InIndex, Out2, kernel
from .arithmetic import add, add_product, add_product_loosely, multiply


@kernel
def gram_times(
    starts: InIndex, columns: InIndex, values: In1, weights: In1, v: In2, out: Out2
) -> None:
    """Add Xᵀ·diag(weights)·X·v to `out` in double-double. Their last axes are (hi, lo)."""
    for i in range(len(weights)):
        entries = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
        f = f_lo = 0.0
        for p in entries:
            x, j = values[p], columns[p]
            f, f_lo = add_product_loosely(f, f_lo, x, v[j, 0], x * v[j, 1])
        f, f_lo = add(f, 0.0, f_lo, 0.0)  # After cancellation, lo can be the larger.
        f, f_lo = multiply(f, f_lo, weights[i], 0.0)
        for p in entries:
            x, j = values[p], columns[p]
            out[j, 0], out[j, 1] = add_product(out[j, 0], out[j, 1], x, f, x * f_lo)
