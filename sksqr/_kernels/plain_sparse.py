"""Products of a CSR matrix with one column, or with four in a vector, in plain doubles.

SciPy's product waits for each addition before the next, and reads U twice to apply UᵀU.
"""

import numpy as np

from .._runtime.jit import Floats, In1, In2, InIndex, Out2, helper, kernel
from .arithmetic import Value
from .gustavson import four_columns
from .lanes import WIDTH, fma, lanes_of, load, load_spread, spread, store, sum_of


@kernel
def times(starts: InIndex, columns: InIndex, values: In1, V: In2, out: Out2) -> None:
    """Write A·V. `starts` may be those of any run of A's rows."""
    for i in range(len(starts) - 1):
        first, stop = np.uint64(starts[i]), np.uint64(starts[i + 1])
        if V.shape[1] == 1:
            out[i, 0] = _row_times_one(columns, values, first, stop, V)
        else:
            store(out, (i, 0), _row_times_four(columns, values, first, stop, V))


@kernel
def add_gram_times(starts: InIndex, columns: InIndex, values: In1, V: In2, out: Out2) -> None:
    """Add Aᵀ·A·V, for the same A."""
    for i in range(len(starts) - 1):
        first, stop = np.uint64(starts[i]), np.uint64(starts[i + 1])
        if V.shape[1] == 1:
            image = _row_times_one(columns, values, first, stop, V)
            for p in range(first, stop):
                out[columns[p], 0] = fma(values[p], image, out[columns[p], 0])
        else:
            images = _row_times_four(columns, values, first, stop, V)
            for p in range(first, stop):
                at = columns[p], 0
                store(out, at, fma(load_spread(values, (p,)), images, load(out, at)))


@helper
def _row_times_one(
    columns: InIndex, values: Floats, p: np.uint64, stop: np.uint64, V: Floats
) -> Value:
    sums, rest = spread(0.0), 0.0
    while p + np.uint64(WIDTH) <= stop:
        a, b, c, d = four_columns(columns, p)
        sums = fma(load(values, (p,)), lanes_of((V[a, 0], V[b, 0], V[c, 0], V[d, 0])), sums)
        p += np.uint64(WIDTH)
    for q in range(p, stop):
        rest = fma(values[q], V[columns[q], 0], rest)
    return sum_of(sums) + rest


@helper
def _row_times_four(
    columns: InIndex, values: Floats, first: np.uint64, stop: np.uint64, V: Floats
) -> Value:
    """Two sums take turns, so that each term can start before the last has been added."""
    this = other = spread(0.0)
    for p in range(first, stop):
        this, other = other, fma(load_spread(values, (p,)), load(V, (columns[p], 0)), this)
    return this + other
