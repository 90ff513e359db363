"""The entries of a sparse Gram matrix AᵀWA that involve a few dense columns D of A.

Gustavson's product reads A once for each such column, and the ones, the covariates and the targets
can be most of A's entries. These kernels form AᵀWD in a single pass, four columns at a time, and
leave Gustavson only the other columns. An empty `lo` stands for zeros, and empty weights for ones.
"""

import numpy as np

from .._runtime.jit import In1, In3, InIndex, InInts2, Out1, Out3, OutIndex, OutInts2, kernel
from .arithmetic import add, add_product, multiply
from .gustavson import TERMS_PER_SUM
from .lanes import WIDTH, fma, load, prefetch, spread, store

# What is known of each column of A: its place in D or else SPARSE, its entries so far, and a bit
# for each column of D that shares a row with it. Past 64, columns of D share their bits.
PLACE, _ENTRIES, _MEETS = range(3)
SPARSE = -1
_AHEAD = 32  # Entries whose columns are fetched before their turn.


@kernel
def split(
    starts: InIndex,
    columns: InIndex,
    hi: In1,
    lo: In1,
    weights: In1,
    full_rows: int,
    notes: OutInts2,
    recent: Out3,
    total: Out3,
    new_starts: OutIndex,
    new_columns: OutIndex,
    new_hi: Out1,
    new_lo: Out1,
) -> None:
    """Add AᵀWD to `recent`, by column of A, part and column of D. Copy A without D.

    So that no sum drifts, a column's sums move on to `total` after `TERMS_PER_SUM` terms.
    """
    lanes, one = recent.shape[2], np.uint64(1)
    row, at = np.zeros((2, lanes)), np.uint64(0)
    for i in range(len(starts) - 1):
        entries, meets = range(np.uint64(starts[i]), np.uint64(starts[i + 1])), 0
        new_starts[i] = at
        for p in entries:
            later = columns[min(p + np.uint64(_AHEAD), np.uint64(len(columns) - 1))]
            prefetch(notes, (later, 0))
            prefetch(recent, (later, 0, 0))
            x, x_lo, place = hi[p], lo[p] if len(lo) else 0.0, notes[columns[p], PLACE]
            if place == SPARSE:
                new_columns[at], new_hi[at] = columns[p], x
                if len(lo):
                    new_lo[at] = x_lo
                at += one
            else:
                if len(weights):
                    x, x_lo = multiply(x, x_lo, weights[i], 0.0)
                row[0, np.uint64(place)], row[1, np.uint64(place)] = x, x_lo
                meets |= 1 << (place & 63)
        for p in entries:
            j, xs, xs_lo = columns[p], spread(hi[p]), spread(lo[p] if len(lo) else 0.0)
            # Within D only the upper triangle is wanted, and after `full_rows` only its diagonal.
            c = max(notes[j, PLACE], 0) & -WIDTH
            stop = lanes if j < full_rows or notes[j, PLACE] == SPARSE else c + WIDTH
            while c < stop:
                d = load(row, (0, c))
                small = fma(xs, load(row, (1, c)), xs_lo * d)
                highs, lows = load(recent, (j, 0, c)), load(recent, (j, 1, c))
                highs, lows = add_product(highs, lows, xs, d, small)
                store(recent, (j, 0, c), highs)
                store(recent, (j, 1, c), lows)
                c += WIDTH
            notes[j, _MEETS] |= meets
            notes[j, _ENTRIES] += 1
            if notes[j, _ENTRIES] % TERMS_PER_SUM == 0:
                for c in range(0, lanes, WIDTH):
                    highs, lows = load(total, (j, 0, c)), load(total, (j, 1, c))
                    more, more_lo = load(recent, (j, 0, c)), load(recent, (j, 1, c))
                    highs, lows = add(highs, lows, more, more_lo)
                    store(total, (j, 0, c), highs)
                    store(total, (j, 1, c), lows)
                    store(recent, (j, 0, c), spread(0.0))
                    store(recent, (j, 1, c), spread(0.0))
        for c in range(0, lanes, WIDTH):
            store(row, (0, c), spread(0.0))
            store(row, (1, c), spread(0.0))
    new_starts[len(starts) - 1] = at


@kernel
def upper_triangle(
    dense: InIndex,
    full_rows: int,
    notes: InInts2,
    recent: In3,
    total: In3,
    starts: OutIndex,
    columns: OutIndex,
    hi: Out1,
    lo: Out1,
) -> None:
    """List what `split` summed as entries of the upper triangle. A diagonal entry comes first."""
    n, at = len(notes), np.uint64(0)
    for i in range(n):
        starts[i], is_dense = at, notes[i, PLACE] != SPARSE
        if not notes[i, _MEETS]:
            continue
        for turn in range((n - i if i < full_rows else 1) if is_dense else len(dense)):
            j = i + turn if is_dense else np.int64(dense[turn])
            # The sum lies in the row of the sparse column, or of the earlier of two dense ones.
            r, c = (j, notes[i, PLACE]) if notes[j, PLACE] == SPARSE else (i, notes[j, PLACE])
            if (i == j or i < min(j, full_rows)) and notes[r, _MEETS] >> (c & 63) & 1:
                x, x_lo = recent[r, 0, c], recent[r, 1, c]
                if notes[r, _ENTRIES] >= TERMS_PER_SUM:
                    x, x_lo = add(total[r, 0, c], total[r, 1, c], x, x_lo)
                columns[at], hi[at], lo[at] = j, x, x_lo
                at += np.uint64(1)
    starts[n] = at
