"""The product with XᵀX in plain doubles, from a sparse G or in one pass over X's rows.

SciPy's product waits for each addition before the next, and would read the rows twice.
"""

import numpy as np

from .._runtime.jit import In1, InIndex, Out1, helper, kernel
from .arithmetic import Value
from .gustavson import four_columns
from .lanes import WIDTH, fma, lanes_of, load, spread, sum_of


@kernel
def add_product(
    starts: InIndex, columns: InIndex, values: In1, v: In1, are_rows: bool, out: Out1
) -> None:
    """Add A·v to `out`, or Aᵀ·A·v if A has rows of X. `starts` may be of any run of them."""
    for i in range(len(starts) - 1):
        first, stop = np.uint64(starts[i]), np.uint64(starts[i + 1])
        image = _row_times(columns, values, first, stop, v)
        if not are_rows:
            out[i] += image
            continue
        for p in range(first, stop):
            out[columns[p]] = fma(values[p], image, out[columns[p]])


@helper
def _row_times(columns: InIndex, values: In1, p: np.uint64, stop: np.uint64, v: In1) -> Value:
    sums, rest = spread(0.0), 0.0
    while p + np.uint64(WIDTH) <= stop:
        a, b, c, d = four_columns(columns, p)
        sums = fma(load(values, (p,)), lanes_of((v[a], v[b], v[c], v[d])), sums)
        p += np.uint64(WIDTH)
    for q in range(p, stop):
        rest = fma(values[q], v[columns[q]], rest)
    return sum_of(sums) + rest
