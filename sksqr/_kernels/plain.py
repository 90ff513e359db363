"""X·T in plain doubles, for the columns of T that amplify rounding errors little.

Both kernels add a row's terms in column order, so sparse and dense rows give the same bits. They
return the greatest sum of squares in a group of rows of the result, which bounds any one row's.
"""

import numpy as np

from .._runtime.jit import (
    Floats,
    In1,
    In2,
    In3,
    InIndex,
    InMask,
    Mask,
    Out2,
    Out3,
    OutIndex,
    Strided3,
    helper,
    kernel,
)
from .arithmetic import Value
from .lanes import WIDTH, aligned, fma, lane, load, load_spread, padded, spread, store, sum_of

_BAND = 4 * WIDTH  # The columns of T whose sums are kept in registers together.
_ROWS = 64  # The rows that use a band while it is in the cache.


class Bands:
    """T's wanted columns in bands, with the number of leading rows that they fill in each."""

    def __init__(self, T: Floats, wanted: Mask) -> None:
        count = padded(T.shape[1], _BAND) // _BAND
        self.values, self.depths = aligned(count, len(T), _BAND), np.zeros(count, np.uint32)
        _pack(T[None], wanted, self.values, self.depths)


@kernel
def _pack(T: Strided3, wanted: InMask, values: Out3, depths: OutIndex) -> None:
    for band in range(len(values)):
        for i in range(T.shape[1]):
            for c in range(_BAND):
                j = _BAND * band + c
                values[band, i, c] = T[0, i, j] if j < len(wanted) and wanted[j] else 0.0
                if values[band, i, c] != 0.0:
                    depths[band] = i + 1


@kernel
def multiply_sparse(
    starts: InIndex, columns: InIndex, values: In1, T: In3, depths: InIndex, out: Out2
) -> float:
    zero, peak = spread(0.0), 0.0
    for first in range(0, len(out), _ROWS):
        squares = zero
        for band in range(0, len(T), 2):  # Two at once halve the mispredicted ends of rows.
            beside = min(band + 1, len(T) - 1)
            depth = max(depths[band], depths[beside])
            for i in range(first, min(first + _ROWS, len(out))):
                sums = sums_beside = (zero, zero, zero, zero)
                for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                    if columns[p] >= depth:
                        break
                    x, k = load_spread(values, (p,)), int(columns[p])
                    sums = _add_term(sums, x, T, band, k)
                    sums_beside = _add_term(sums_beside, x, T, beside, k)
                squares = squares + _write(out, i, _BAND * band, sums)
                if beside > band:
                    squares = squares + _write(out, i, _BAND * beside, sums_beside)
        peak = max(peak, sum_of(squares))
    return peak


@kernel
def multiply_dense(X: In2, T: In3, depths: InIndex, out: Out2) -> float:
    zero, peak = spread(0.0), 0.0
    for first in range(0, len(out), _ROWS):
        squares = zero
        for band in range(len(T)):
            for i in range(first, min(first + _ROWS, len(out)), 2):
                below = min(i + 1, len(out) - 1)
                sums = sums_below = (zero, zero, zero, zero)
                for k in range(int(depths[band])):
                    sums = _add_term(sums, load_spread(X, (i, k)), T, band, k)
                    sums_below = _add_term(sums_below, load_spread(X, (below, k)), T, band, k)
                squares = squares + _write(out, i, _BAND * band, sums)
                if below > i:
                    squares = squares + _write(out, below, _BAND * band, sums_below)
        peak = max(peak, sum_of(squares))
    return peak


@helper
def _add_term(sums: Value, x: Value, T: Floats, band: int, k: int) -> Value:
    return (
        fma(x, load(T, (band, k, 0)), sums[0]),
        fma(x, load(T, (band, k, WIDTH)), sums[1]),
        fma(x, load(T, (band, k, 2 * WIDTH)), sums[2]),
        fma(x, load(T, (band, k, 3 * WIDTH)), sums[3]),
    )


@helper
def _write(out: Floats, i: int, first: int, sums: Value) -> Value:
    """Store the sums, and return their squares."""
    if first + _BAND <= out.shape[1]:
        store(out, (i, first), sums[0])
        store(out, (i, first + WIDTH), sums[1])
        store(out, (i, first + 2 * WIDTH), sums[2])
        store(out, (i, first + 3 * WIDTH), sums[3])
    else:
        for c in range(out.shape[1] - first):
            out[i, first + c] = lane(sums[c // WIDTH], c % WIDTH)
    w, x, y, z = sums
    return fma(w, w, x * x) + fma(y, y, z * z)
