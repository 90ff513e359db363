"""Double-double kernels over a CSR block whose rows are sorted and free of duplicates."""

import numpy as np

from .arithmetic import add, add_product
from .jit import Floats, In1, In3, InIndex, Out3, OutIndex, helper, kernel
from .lanes import WIDTH, fma, gather, load, load_spread, scatter, spread, store

# A sum of many equal terms drifts by about u² for each, which would soon reach the rank test's
# resolution. So sums restart from zero this often, and their totals are added separately.
_TERMS_PER_SUM = 1024


@kernel
def add_gram(
    starts: InIndex,
    columns: InIndex,
    values: In1,
    weights: In1,
    recent: Out3,
    terms: OutIndex,
    total: Out3,
) -> None:
    """Add the upper triangle of Xᵀ·diag(weights)·X to `recent`, whose last axis is (hi, lo).

    `terms` counts the terms in each row of `recent`; a full row moves to `total`.
    """
    for i in range(len(weights)):
        start, stop, weight = int(starts[i]), int(starts[i + 1]), weights[i]
        while stop - start >= WIDTH:
            at = np.uint64(stop - WIDTH)
            four = (
                columns[at],
                columns[np.uint64(stop - 3)],
                columns[np.uint64(stop - 2)],
                columns[np.uint64(stop - 1)],
            )
            bs = spread(weight) * load(values, (at,))
            bs_lo = fma(spread(weight), load(values, (at,)), -bs)
            for p in range(np.uint64(start), np.uint64(stop)):
                a = load_spread(values, (p,))
                highs, lows = gather(recent, columns[p], four)
                highs, lows = add_product(highs, lows, a, bs, a * bs_lo)
                scatter(recent, columns[p], four, highs, lows)
            stop -= WIDTH
        for q in range(np.uint64(start), np.uint64(stop)):
            b = weight * values[q]
            b_lo = fma(weight, values[q], -b)
            for p in range(np.uint64(start), q + np.uint64(1)):
                r, c = columns[p], columns[q]
                recent[r, c, 0], recent[r, c, 1] = add_product(
                    recent[r, c, 0], recent[r, c, 1], values[p], b, values[p] * b_lo
                )
        for p in range(np.uint64(start), np.uint64(starts[i + 1])):
            terms[columns[p]] += 1
            if terms[columns[p]] == _TERMS_PER_SUM:
                terms[columns[p]] = 0
                _move_row(recent, np.uint64(columns[p]), total)


@kernel
def move_rows(recent: Out3, total: Out3) -> None:
    """Move what `add_gram` left in `recent` to `total`."""
    for r in range(len(recent)):
        _move_row(recent, np.uint64(r), total)


@helper
def _move_row(recent: Floats, r: np.uint64, total: Floats) -> None:
    for c in range(r, np.uint64(len(recent))):
        total[0, r, c], total[1, r, c] = add(
            total[0, r, c], total[1, r, c], recent[r, c, 0], recent[r, c, 1]
        )
        recent[r, c, 0] = recent[r, c, 1] = 0.0


@kernel
def multiply(
    starts: InIndex, columns: InIndex, values: In1, transposed: bool, V: In3, out: Out3
) -> None:
    """Add X·V, or Xᵀ·V if `transposed`, to `out`. Their widths are whole vectors."""
    for i in range(len(starts) - 1):
        for c in range(0, V.shape[2], WIDTH):
            for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                j = int(columns[p])
                source, target = (i, j) if transposed else (j, i)
                x = load_spread(values, (p,))
                hi, lo = load(out, (0, target, c)), load(out, (1, target, c))
                small = x * load(V, (1, source, c))
                hi, lo = add_product(hi, lo, x, load(V, (0, source, c)), small)
                store(out, (0, target, c), hi)
                store(out, (1, target, c), lo)
