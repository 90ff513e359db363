"""Double-double kernels over a CSR block whose rows are sorted and free of duplicates."""

import numpy as np

from .._runtime.jit import Floats, In1, In3, InIndex, Out3, OutIndex, helper, kernel
from .arithmetic import Value, add, add_product
from .lanes import WIDTH, fma, gather, lanes_of, load, load_spread, prefetch, scatter, spread, store

# A sum of many equal terms drifts by about u² for each, which would soon reach the rank test's
# resolution. So sums restart from zero this often, and their totals are added separately.
_TERMS_PER_SUM = 1024
# Terms are counted in one row of this many, spaced by the golden ratio to follow no pattern in X.
_SAMPLING = 32
_GOLDEN = 2654435769
# Once G outgrows the cache, fetching the next row's places early doubles the speed.
_CACHED_COLUMNS = 256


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

    `terms` estimates the terms in each row of `recent`; a full row moves to `total`.
    """
    is_far = len(recent) > _CACHED_COLUMNS
    for i in range(len(weights)):
        start, stop, weight = int(starts[i]), int(starts[i + 1]), weights[i]
        ahead = np.uint64((starts[min(i + 2, len(weights))] - starts[i + 1]) * is_far)
        while stop - start >= WIDTH:
            a = np.uint64(stop - WIDTH)
            b, c, d = a + np.uint64(1), a + np.uint64(2), a + np.uint64(3)
            four = _four(columns, (a, b, c, d))
            next_four = _four(columns, (a + ahead, b + ahead, c + ahead, d + ahead))
            xs = load(values, (a,))
            for p in range(np.uint64(start), b):
                if ahead:
                    for column in next_four:
                        prefetch(recent, (columns[p + ahead], column, 0))
                r = columns[p]
                _add_four(recent, (r, r, r, r), four, load_spread(values, (p,)), xs, weight)
            # The rest of the triangle that these four make with themselves.
            _add_pairs(recent, columns, values, weight, (b, b, b, d), (b, c, d, d), ahead)
            _add_pairs(recent, columns, values, weight, (c, c, c, c), (c, d, c, d), ahead)
            stop -= WIDTH
        for q in range(np.uint64(start), np.uint64(stop)):
            x = weight * values[q]
            x_lo = fma(weight, values[q], -x)
            for p in range(np.uint64(start), q + np.uint64(1)):
                r, j = columns[p], columns[q]
                recent[r, j, 0], recent[r, j, 1] = add_product(
                    recent[r, j, 0], recent[r, j, 1], values[p], x, values[p] * x_lo
                )
        if (i * _GOLDEN) % 2**32 < 2**32 // _SAMPLING:
            for p in range(np.uint64(start), np.uint64(starts[i + 1])):
                terms[columns[p]] += _SAMPLING
                if terms[columns[p]] >= _TERMS_PER_SUM:
                    terms[columns[p]] = 0
                    _move_row(recent, np.uint64(columns[p]), total)


@helper
def _add_pairs(
    recent: Floats,
    columns: InIndex,
    values: In1,
    weight: float,
    ps: Value,
    qs: Value,
    ahead: np.uint64,
) -> None:
    """Add the weighted products of the entries at `ps` with those at `qs`."""
    if ahead:
        for k in range(WIDTH):
            prefetch(recent, (columns[ps[k] + ahead], columns[qs[k] + ahead], 0))
    left, right = lanes_of(_four(values, ps)), lanes_of(_four(values, qs))
    _add_four(recent, _four(columns, ps), _four(columns, qs), left, right, weight)


@helper
def _add_four(
    recent: Floats, down: Value, across: Value, a: Value, x: Value, weight: float
) -> None:
    """Add a·weight·x to recent[down, across]."""
    b = spread(weight) * x
    b_lo = fma(spread(weight), x, -b)
    highs, lows = gather(recent, down, across)
    highs, lows = add_product(highs, lows, a, b, a * b_lo)
    scatter(recent, down, across, highs, lows)


@helper
def _four(array: Value, at: Value) -> Value:
    return array[at[0]], array[at[1]], array[at[2]], array[at[3]]


@kernel
def count_pairs(starts: InIndex, columns: InIndex, counts: OutIndex, width: int) -> None:
    """Add the upper triangle of XᵀX to the flat `counts`, for an X whose entries are all 1."""
    one, stride = np.uint32(1), np.uint64(width)
    for i in range(len(starts) - 1):
        p, stop = np.uint64(starts[i]), np.uint64(starts[i + 1])
        while p < stop:  # Two of XᵀX's rows at once halve the loops, which are short.
            row = stride * columns[p]
            counts[row + columns[p]] += one
            p += one
            if p < stop:
                next_row = stride * columns[p]
                for q in range(p, stop):
                    column = columns[q]
                    counts[row + column] += one
                    counts[next_row + column] += one
                p += one


@kernel
def move_counts(counts: InIndex, width: int, total: Out3) -> None:
    """Add what `count_pairs` counted to `total`."""
    for r in range(np.uint64(width)):
        for c in range(r, np.uint64(width)):
            count = float(counts[np.uint64(width) * r + c])
            total[0, r, c], total[1, r, c] = add(total[0, r, c], total[1, r, c], count, 0.0)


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
def add_transposed_times(starts: InIndex, columns: InIndex, values: In1, V: In3, out: Out3) -> None:
    """Add Xᵀ·V to `out`. Their widths are whole vectors."""
    for i in range(len(starts) - 1):
        for c in range(0, V.shape[2], WIDTH):
            v, v_lo = load(V, (0, i, c)), load(V, (1, i, c))
            for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                x, j = load_spread(values, (p,)), columns[p]
                hi, lo = add_product(load(out, (0, j, c)), load(out, (1, j, c)), x, v, x * v_lo)
                store(out, (0, j, c), hi)
                store(out, (1, j, c), lo)
