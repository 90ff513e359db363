"""Products and sums of CSR matrices of double-doubles. An empty `lo` stands for zeros."""

import numpy as np

from .._runtime.jit import In1, In3, InIndex, Out1, Out2, Out3, OutIndex, helper, kernel, signed
from .arithmetic import Value, add, add_product, add_product_loosely, multiply
from .lanes import WIDTH, fma, gather, lane, load, load_spread, prefetch, spread, store

# A sum of many equal terms drifts by about u² for each, which would soon reach the rank test's
# resolution. So sums restart from zero this often, and their totals are added separately.
TERMS_PER_SUM = 1024
_LOOSE_TERMS = 16  # The same for a sum whose low word is left to grow.
_TERMS_PER_CALL = 50_000_000  # A tenth of a second, after which Python looks for Ctrl-C.
_AHEAD = 8  # Rows of B are fetched this many turns early, and their bounds twice as many.


@kernel
def product_rows(
    a_starts: InIndex,
    a_columns: InIndex,
    a_hi: In1,
    a_lo: In1,
    b_starts: OutIndex,
    b_stops: InIndex,
    b_columns: InIndex,
    b_hi: In1,
    b_lo: In1,
    full_rows: int,
    first: int,
    sums: Out2,
    starts: OutIndex,
    columns: OutIndex,
    hi: Out1,
    lo: Out1,
) -> int:
    """Write the rows of A·B from `first` on, while there is room. Return the first one left.

    If `full_rows` is not negative, A is the pattern of Bᵀ, and `a_hi` is empty or weighs B's rows,
    which are sorted. The result is then the upper triangle of a Gram matrix, with only the diagonal
    after `full_rows` rows. `b_starts` moves along to skip the lower triangle.
    """
    width, one = sums.shape[1], np.uint64(1)
    marks = np.zeros((4, width + 1), np.uint32)
    touched, is_touched, four_touched, places = marks[0], marks[1], marks[2], marks[3]
    at, terms = np.uint64(0), 0
    for j in range(first, len(a_starts) - 1):
        starts[j] = at
        if int(at) + width > len(columns) or terms > _TERMS_PER_CALL:
            return j
        for run in range(int(a_starts[j]), int(a_starts[j + 1]), TERMS_PER_SUM):
            count = np.uint64(0)
            for p in range(np.uint64(run), np.uint64(min(run + TERMS_PER_SUM, a_starts[j + 1]))):
                last = np.uint64(len(a_columns) - 1)
                prefetch(b_starts, (a_columns[min(p + np.uint64(2 * _AHEAD), last)],))
                prefetch(b_stops, (a_columns[min(p + np.uint64(2 * _AHEAD), last)],))
                later = b_starts[a_columns[min(p + np.uint64(_AHEAD), last)]]
                if later < len(b_hi):
                    prefetch(b_hi, (later,))
                    prefetch(b_columns, (later,))
                i = a_columns[p]
                q, stop = np.uint64(b_starts[i]), np.uint64(b_stops[i])
                if full_rows < 0:
                    a, a_rest = a_hi[p], a_lo[p] if len(a_lo) else 0.0
                else:
                    b_starts[i], stop = q + one, stop if j < full_rows else q + one
                    a, a_rest = b_hi[q], b_lo[q] if len(b_lo) else 0.0
                    if len(a_hi):
                        a, a_rest = multiply(a, a_rest, a_hi[i], 0.0)
                terms += int(stop) - int(q)
                while q < stop:
                    k, fourth = b_columns[q], q + np.uint64(WIDTH - 1)
                    if (
                        fourth < stop
                        and b_columns[fourth] == k + 3
                        and b_columns[q + one] == k + 1
                        and b_columns[fourth - one] == k + 2
                    ):  # Four neighbours, as covariates and splines have, take one vector.
                        if not four_touched[k]:
                            four_touched[k] = 1
                            for c in range(np.uint64(k), np.uint64(k + WIDTH)):
                                touched[count] = c
                                count += one - is_touched[c]
                                is_touched[c] = 1
                        bs = load(b_hi, (q,))
                        smalls = spread(a_rest) * bs
                        if len(b_lo):
                            smalls = fma(spread(a), load(b_lo, (q,)), smalls)
                        highs, lows = add_product(
                            load(sums, (0, k)), load(sums, (1, k)), spread(a), bs, smalls
                        )
                        store(sums, (0, k), highs)
                        store(sums, (1, k), lows)
                        q = fourth + one
                    else:
                        touched[count] = k
                        count += one - is_touched[k]
                        is_touched[k] = 1
                        small = a_rest * b_hi[q] + (a * b_lo[q] if len(b_lo) else 0.0)
                        sums[0, k], sums[1, k] = add_product(
                            sums[0, k], sums[1, k], a, b_hi[q], small
                        )
                        q += one
            for t in range(count):
                k = touched[t]
                if places[k] <= starts[j]:  # A place is counted from 1.
                    columns[at], hi[at], lo[at] = k, sums[0, k], sums[1, k]
                    at += one
                    places[k] = at
                else:
                    place = places[k] - one
                    hi[place], lo[place] = add(hi[place], lo[place], sums[0, k], sums[1, k])
                sums[0, k] = sums[1, k] = 0.0
                is_touched[k] = four_touched[k] = 0
    starts[len(a_starts) - 1] = at
    return len(a_starts) - 1


@kernel
def add_rows(
    a_starts: InIndex,
    a_columns: InIndex,
    a_hi: In1,
    a_lo: In1,
    b_starts: InIndex,
    b_columns: InIndex,
    b_hi: In1,
    b_lo: In1,
    places: OutIndex,
    starts: OutIndex,
    columns: OutIndex,
    hi: Out1,
    lo: Out1,
) -> None:
    """Write A + B, with A's entries first in each row. `places` comes as a zero for each column."""
    at, one = np.uint64(0), np.uint64(1)
    for i in range(len(starts) - 1):
        starts[i] = first = at
        is_shared = a_starts[i] < a_starts[i + 1] and b_starts[i] < b_starts[i + 1]
        for p in range(np.uint64(a_starts[i]), np.uint64(a_starts[i + 1])):
            columns[at], hi[at], lo[at] = a_columns[p], a_hi[p], a_lo[p] if len(a_lo) else 0.0
            at += one
            if is_shared:
                places[a_columns[p]] = at  # A place is counted from 1.
        for p in range(np.uint64(b_starts[i]), np.uint64(b_starts[i + 1])):
            x, x_lo = b_hi[p], b_lo[p] if len(b_lo) else 0.0
            if is_shared and places[b_columns[p]] > first:
                place = places[b_columns[p]] - one
                hi[place], lo[place] = add(hi[place], lo[place], x, x_lo)
            else:
                columns[at], hi[at], lo[at] = b_columns[p], x, x_lo
                at += one
    starts[len(starts) - 1] = at


@kernel
def row_sums(starts: InIndex, values: In1, sums: Out1) -> None:
    """Add up each row's values in plain doubles."""
    for i in range(len(sums)):
        total = 0.0
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += values[p]
        sums[i] = total


@kernel
def times_dense(
    starts: InIndex, columns: InIndex, hi: In1, lo: In1, V: In3, out: Out3, first: int, last: int
) -> None:
    """Write some rows of the product with V, whose two parts are as wide as whole vectors."""
    for i in range(first, last):
        for c in range(0, V.shape[2], WIDTH):
            total = total_lo = spread(0.0)
            for run in range(signed(starts[i]), signed(starts[i + 1]), _LOOSE_TERMS):
                high = low = spread(0.0)
                for p in range(np.uint64(run), np.uint64(min(run + _LOOSE_TERMS, starts[i + 1]))):
                    x, v = load_spread(hi, (p,)), load(V, (0, columns[p], c))
                    small = x * load(V, (1, columns[p], c))
                    small = fma(load_spread(lo, (p,)), v, small) if len(lo) else small
                    high, low = add_product_loosely(high, low, x, v, small)
                total, total_lo = add(total, total_lo, high, low)
            store(out, (0, i, c), total)
            store(out, (1, i, c), total_lo)


@kernel
def times_vector(
    starts: InIndex, columns: InIndex, hi: In1, lo: In1, V: In3, out: Out3, first: int, last: int
) -> None:
    """`times_dense` for one column, whose last axis is (hi, lo). A vector holds four entries."""
    for i in range(first, last):
        p, stop, total, total_lo = np.uint64(starts[i]), np.uint64(starts[i + 1]), 0.0, 0.0
        if p + np.uint64(2 * WIDTH) <= stop:
            highs = lows = spread(0.0)
            while p + np.uint64(WIDTH) <= stop:
                xs, (vs, vs_lo) = load(hi, (p,)), gather(V, 0, four_columns(columns, p))
                smalls = fma(load(lo, (p,)), vs, xs * vs_lo) if len(lo) else xs * vs_lo
                highs, lows = add_product(highs, lows, xs, vs, smalls)
                p += np.uint64(WIDTH)
            for c in range(WIDTH):
                total, total_lo = add(total, total_lo, lane(highs, c), lane(lows, c))
        for q in range(p, stop):
            small = hi[q] * V[0, columns[q], 1] + (lo[q] * V[0, columns[q], 0] if len(lo) else 0.0)
            total, total_lo = add_product_loosely(
                total, total_lo, hi[q], V[0, columns[q], 0], small
            )
        out[0, i, 0], out[1, i, 0] = add(total, 0.0, total_lo, 0.0)


@helper
def four_columns(columns: InIndex, at: np.uint64) -> Value:
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    return columns[at], columns[at + one], columns[at + two], columns[at + three]


@kernel
def add_column_squares(columns: InIndex, hi: In1, lo: In1, squares: Out2) -> None:
    """Add each entry's square to its column's pair of words."""
    for p in range(len(hi)):
        j, small = columns[p], 2 * hi[p] * lo[p] if len(lo) else 0.0
        squares[j, 0], squares[j, 1] = add_product(
            squares[j, 0], squares[j, 1], hi[p], hi[p], small
        )
