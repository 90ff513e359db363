"""Triangles stored as runs along an elimination tree, and their products with sparse rows.

`nodes` has a row of fields for each of the tree's n nodes, in postorder. Node n has an empty run,
and is the parent of every root. A node's run has an entry for each of its ancestors, from the root
down, and then its own; zeros pad it. So an ancestor k has the place LENGTH[k] − 1, its *depth*, in
the run of every descendant. A triangle comes as "parts": one row of doubles, or two for hi and lo.

Most kernels here sum runs on a stack that is indexed by depth. In postorder a node follows all its
descendants, so its sum is complete when it is reached, and is then taken off the stack.
"""

import numpy as np

from .._runtime.jit import (
    Floats,
    In1,
    In2,
    InIndex,
    InInts1,
    InInts2,
    Integers,
    Out1,
    Out2,
    OutIndex,
    OutInts1,
    helper,
    kernel,
    signed,
)
from .arithmetic import add, add_product
from .lanes import WIDTH, fma, lane, load, spread, store

# The nodes from j up to, but without, CHAIN_END[j] are each the parent of the one before.
PARENT, LENGTH, START, CHAIN_END = range(4)
ALIGNMENT = 8  # A run is padded to whole tiles, on any processor.
# A sum of many equal terms drifts by about u² for each, so long sums restart this often.
_TERMS_PER_SUM = 256


@helper
def add_multiple(
    out: Floats, to: int, a: float, a_lo: float, B: Floats, start: int, length: int
) -> None:
    """Add a·B[start : start + length] at out[to], by whole vectors, in the precision of `out`."""
    x, x_lo = spread(a), spread(a_lo)
    if len(out) == 1:
        for e in range(0, length, WIDTH):
            store(out, (0, to + e), fma(x, load(B, (0, start + e)), load(out, (0, to + e))))
        return
    low = len(B) - 1  # The row of B's low words, and also their weight.
    x_for_low = spread(a * low)
    for e in range(0, length, WIDTH):
        b = load(B, (0, start + e))
        small = fma(x_for_low, load(B, (low, start + e)), x_lo * b)
        hi, lo = add_product(load(out, (0, to + e)), load(out, (1, to + e)), x, b, small)
        store(out, (0, to + e), hi)
        store(out, (1, to + e), lo)


@helper
def clear_padding(nodes: Integers, j: int, out: Floats) -> None:
    for part in range(len(out)):
        for e in range(nodes[j, START] + nodes[j, LENGTH], nodes[j + 1, START]):
            out[part, np.uint64(e)] = 0.0


@kernel
def upper_triangle(
    nodes: InInts2,
    order: InIndex,
    places: InIndex,
    starts: InIndex,
    columns: InIndex,
    values: In1,
    out: Out1,
) -> None:
    """Write the upper triangle of a symmetric CSR matrix into runs of zeros."""
    for j in range(len(order)):
        for p in range(np.uint64(starts[order[j]]), np.uint64(starts[order[j] + 1])):
            k = places[columns[p]]
            if j <= k < len(order):
                out[nodes[j, START] + nodes[k, LENGTH] - 1] = values[p]


@kernel
def symmetric_times(
    nodes: InInts2,
    order: InIndex,
    places: InIndex,
    starts: InIndex,
    columns: InIndex,
    hi: In1,
    lo: In1,
    T: In2,
    first: int,
    last: int,
    recent: Out2,
    out: Out2,
) -> None:
    """Add rows first…last of the upper triangle of G·T to `out`, for the tree's own G as CSR."""
    for j in range(first, last):
        length, to = nodes[j, LENGTH], nodes[j, START]
        stop = signed(starts[order[j] + 1])
        for top in range(signed(starts[order[j]]), stop, _TERMS_PER_SUM):
            for e in range(0, length, WIDTH):
                store(recent, (0, e), spread(0.0))
                store(recent, (1, e), spread(0.0))
            for p in range(np.uint64(top), np.uint64(min(top + _TERMS_PER_SUM, stop))):
                k = places[columns[p]]  # An ancestor or a descendant: the runs start alike.
                shared = min(length, nodes[k, LENGTH])
                add_multiple(recent, signed(0), hi[p], lo[p], T, nodes[k, START], shared)
            add_multiple(out, to, 1.0, 0.0, recent, signed(0), length)
        clear_padding(nodes, j, out)


@kernel
def squares_above(nodes: InInts2, A: In1, weights: In1, stack: Out1, out: Out1) -> None:
    """Write Σᵢ weights[i]·A[i, j]² over the rows i < j, for each column j."""
    for j in range(len(out)):
        depth, weight = nodes[j, LENGTH] - 1, spread(weights[j])
        out[j] = stack[depth]
        for e in range(0, depth, WIDTH):
            a = load(A, (nodes[j, START] + e,))
            store(stack, (e,), fma(weight * a, a, load(stack, (e,))))
        stack[depth] = 0.0


@kernel
def times_vector(nodes: InInts2, T: In2, transposed: bool, stack: Out2, x: Out2) -> None:
    """Replace the two parts of x by those of T·x or Tᵀ·x."""
    n = len(nodes) - 1
    for j in range(n if transposed else 0):
        depth = nodes[j, LENGTH] - 1
        add_multiple(stack, signed(0), x[0, j], x[1, j], T, nodes[j, START], depth + 1)
        x[0, j], x[1, j] = stack[0, depth], stack[1, depth]
        stack[0, depth] = stack[1, depth] = 0.0
    for j in range(-1 if transposed else n - 1, -1, -1):  # The stack holds x along j's path.
        depth, start = nodes[j, LENGTH] - 1, nodes[j, START]
        stack[0, depth], stack[1, depth] = x[0, j], x[1, j]
        highs = lows = spread(0.0)
        for e in range(0, depth + 1, WIDTH):
            t, v = load(T, (0, start + e)), load(stack, (0, e))
            small = fma(t, load(stack, (1, e)), load(T, (1, start + e)) * v)
            highs, lows = add_product(highs, lows, t, v, small)
        hi = lo = 0.0
        for c in range(WIDTH):
            hi, lo = add(hi, lo, lane(highs, c), lane(lows, c))
        x[0, j], x[1, j] = hi, lo


@kernel
def arrange_rows(
    nodes: InInts2,
    places: InIndex,
    starts: InIndex,
    columns: InIndex,
    values: In1,
    keys: OutInts1,
    counts: OutInts1,
) -> None:
    """Prepare CSR rows for `rows_times`, and count the entries in each row of the product.

    An entry's key holds its node above its position, and each row's keys are sorted. Zeros and the
    columns outside the tree get node n.
    """
    n = len(nodes) - 1
    for i in range(len(counts)):
        first, stop = signed(starts[i]), signed(starts[i + 1])
        for p in range(first, stop):
            node = signed(places[columns[np.uint64(p)]]) if values[np.uint64(p)] != 0.0 else n
            keys[np.uint64(p)] = node << 32 | p
        gap = stop - first
        while gap > 1:  # Shell's sort, which for a short row is one insertion sort.
            gap = gap // 3 | 1 if gap > 12 else 1
            for p in range(first + gap, stop):
                key, q = keys[np.uint64(p)], p
                while q - gap >= first and keys[np.uint64(q - gap)] > key:
                    keys[np.uint64(q)] = keys[np.uint64(q - gap)]
                    q -= gap
                keys[np.uint64(q)] = key
        count = 0
        for p in range(first, stop):
            # The ancestors that do not come before the next entry are that entry's as well.
            k = keys[np.uint64(p)] >> 32
            following = keys[np.uint64(p + 1)] >> 32 if p + 1 < stop else n
            while k < following:
                end = min(nodes[np.uint64(k), CHAIN_END], following)
                count += end - k
                k = nodes[np.uint64(end - 1), PARENT]
        counts[i] = count


@kernel
def rows_times(
    nodes: InInts2,
    T: In2,
    starts: InIndex,
    keys: InInts1,
    hi: In1,
    lo: In1,
    stack: Out2,
    columns: OutIndex,
    values: Out1,
    rest: Out1,
) -> float:
    """Write the sorted rows of A·T, summed in double-double. `lo` and `rest` may be empty.

    A row of the product is non-zero on the paths from the row's own entries up to their roots.
    Return the greatest sum of squares in a row.
    """
    n, at, peak = len(nodes) - 1, 0, 0.0
    for i in range(len(starts) - 1):
        stop, squares = signed(starts[i + 1]), 0.0
        for p in range(signed(starts[i]), stop):
            k, position = keys[np.uint64(p)] >> 32, np.uint64(keys[np.uint64(p)] & 0xFFFFFFFF)
            following = keys[np.uint64(p + 1)] >> 32 if p + 1 < stop else n
            start, length = nodes[np.uint64(k), START], nodes[np.uint64(k), LENGTH]
            a_lo = lo[position] if len(lo) else 0.0
            add_multiple(stack, signed(0), hi[position], a_lo, T, start, length)
            while k < following:
                count = min(nodes[np.uint64(k), CHAIN_END], following) - k
                for c in range(count):
                    depth, to = np.uint64(length - 1 - c), np.uint64(at + c)
                    columns[to], values[to] = k + c, stack[0, depth]
                    squares += stack[0, depth] * stack[0, depth]
                    if len(rest):
                        rest[to] = stack[1, depth]
                    stack[0, depth] = stack[1, depth] = 0.0
                at, length = at + count, length - count
                k = nodes[np.uint64(k + count - 1), PARENT]
        peak = max(peak, squares)
    return peak


@kernel
def list_factor(
    nodes: InInts2, R: In1, pattern: Out1, starts: OutInts1, columns: OutIndex, values: Out1
) -> None:
    """List as CSR the entries of R that lie in the pattern of a Cholesky factor.

    `pattern` comes as G's upper triangle. A row's pattern is its own and that of its children.
    """
    at = 0
    for j in range(len(nodes) - 1):
        k, start, parent_start = j, nodes[j, START], nodes[nodes[j, PARENT], START]
        for depth in range(nodes[j, LENGTH] - 1, -1, -1):
            if pattern[start + depth] != 0.0:
                columns[at], values[at] = k, R[start + depth]
                at += 1
                if k != j:
                    pattern[parent_start + depth] = 1.0
            k = nodes[k, PARENT]
        starts[j + 1] = at
