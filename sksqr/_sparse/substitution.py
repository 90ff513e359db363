"""Kernels that solve with the factor L. Four right-hand sides share each vector."""

import numpy as np

from .._kernels.arithmetic import (
    Pair,
    Value,
    add,
    add_product,
    add_product_loosely,
    multiply,
    renormalise,
)
from .._kernels.csr import Indices
from .._kernels.gustavson import four_columns
from .._kernels.lanes import (
    WIDTH,
    fma,
    is_within,
    joined,
    load,
    load_joined,
    parted,
    prefetch,
    repeated,
    spread,
    store,
    zeros,
)
from .._runtime.jit import (
    Floats,
    In1,
    In2,
    InIndex,
    InInts1,
    InInts2,
    Integers,
    Out1,
    Out3,
    OutIndex,
    Strided3,
    helper,
    kernel,
    signed,
)
from .elimination import INVERSE, INVERSE_LO, entry
from .strips import LOOSE, plus_strip, spread_entry
from .structure import FIRST, HEIGHT, LOWEST, ROWS, STRIP, VALUES, WIDEST

# Where a combination has an entry of 1, smaller ones than this are the arithmetic's own noise.
_NEGLIGIBLE = 1e-26
_ENTRIES_PER_CALL = 50_000_000  # A tenth of a second, after which Python looks for Ctrl-C.
_AHEAD, _FETCHED_STRIPS = 16, 6  # The start of a supernode is fetched this many turns early.
_FAR_AHEAD = 512  # Within a large supernode, L is fetched this many doubles early.
_ROWS_PER_SUM = 128  # A sum's low word is left to grow, and its error grows with the terms.


def work_space() -> Floats:
    """Return the `sums` that both kernels take."""
    return zeros(WIDEST, 2, WIDTH * WIDTH)


@helper
def forward_through(
    supernodes: Integers, rows: Indices, L: Floats, pivots: Floats, x: Floats
) -> None:
    for s in range(len(supernodes) - 1):
        first, top, base = supernodes[s, FIRST], supernodes[s, ROWS], supernodes[s, VALUES]
        width, is_reached = supernodes[s + 1, FIRST] - first, False
        for j in range(first, first + width):  # A sparse right-hand side reaches few supernodes.
            is_reached |= not is_within(load(x, (j, 0, 0)), 0.0)
        if is_reached and width == 1:
            _fetch(supernodes, rows, L, x, s, signed(_AHEAD))
            _forward_lone(rows, top, supernodes[s, HEIGHT], L, base, pivots, x, first)
            continue
        height = supernodes[s, HEIGHT] if is_reached else 0
        for strip in range(0, height, WIDTH):
            # Four rows together take the columns that lie before them all.
            at, before = entry(base, STRIP * width, strip), min(strip, width)
            sums = sums_lo = repeated(spread(0.0))
            for c in range(before):
                if pivots[np.uint64(first + c), INVERSE] == 0.0:  # A skipped column is all zeros.
                    continue
                row = repeated(load(x, (first + c, 0, 0))), repeated(load(x, (first + c, 1, 0)))
                sums, sums_lo = _plus_four(sums, sums_lo, L, at + STRIP * c, row)
            highs, lows = parted(-sums), parted(-sums_lo)
            for r in range(strip, min(strip + WIDTH, height)):
                i, hi, lo = rows[np.uint64(top + r)], highs[r - strip], lows[r - strip]
                for c in range(before, min(r, width)):
                    hi, lo = _less(hi, lo, L, at + r - strip + STRIP * c, x, np.uint32(first + c))
                hi, lo = add(load(x, (i, 0, 0)), load(x, (i, 1, 0)), hi, lo)
                if r < width:
                    hi, lo = _divided(hi, lo, pivots, i)
                store(x, (i, 0, 0), hi)
                store(x, (i, 1, 0), lo)


@helper
def _forward_lone(
    rows: Indices, top: int, height: int, L: Floats, base: int, pivots: Floats, x: Floats, j: int
) -> None:
    """Take a supernode of one column, as most are in a panel. Its x stays in registers."""
    b, b_lo = _divided(load(x, (j, 0, 0)), load(x, (j, 1, 0)), pivots, np.uint64(j))
    store(x, (j, 0, 0), b)
    store(x, (j, 1, 0), b_lo)
    b, b_lo = -b, -b_lo
    for r in range(1, height):
        i, at = rows[np.uint64(top + r)], entry(base, STRIP, r)
        a, a_lo = spread_entry(L, at)
        small = fma(a, b_lo, a_lo * b)
        hi, lo = add_product(load(x, (i, 0, 0)), load(x, (i, 1, 0)), a, b, small)
        store(x, (i, 0, 0), hi)
        store(x, (i, 1, 0), lo)


@helper
def _fetch(supernodes: Integers, rows: Indices, L: Floats, x: Floats, s: int, ahead: int) -> None:
    """Fetch for a later turn. A lone column has too little arithmetic to hide the waits."""
    s = min(max(s + ahead, 0), len(supernodes) - 2)
    base, top = supernodes[s, VALUES], supernodes[s, ROWS]
    for q in range(base, min(supernodes[s + 1, VALUES], base + _FETCHED_STRIPS * STRIP), STRIP):
        prefetch(L, (q,))
    for r in range(WIDTH):
        prefetch(x, (rows[np.uint64(top + r)], 0, 0))
    prefetch(rows, (top + WIDTH * WIDTH * ahead,))
    prefetch(supernodes, (s + 2 * ahead, 0))


@helper
def _divided(hi: Value, lo: Value, pivots: Floats, j: Value) -> Pair:
    """Divide by Lⱼⱼ, or give 0 for a skipped column."""
    return multiply(hi, lo, spread(pivots[j, INVERSE]), spread(pivots[j, INVERSE_LO]))


@helper
def _backward(
    supernodes: Integers,
    rows: Indices,
    L: Floats,
    pivots: Floats,
    x: Floats,
    sums: Floats,
    lowest: int,
    highest: int,
    floor: float,
) -> None:
    """Go down through some supernodes. A skipped column keeps its value; tiny values become 0.

    x has a last row of zeros, which the padding of the supernodes points to.
    """
    for s in range(highest, lowest - 1, -1):
        first, top, base = supernodes[s, FIRST], supernodes[s, ROWS], supernodes[s, VALUES]
        width = supernodes[s + 1, FIRST] - first
        if width == 1:  # A lone column's x stays in registers.
            _fetch(supernodes, rows, L, x, s, signed(-_AHEAD))
            hi, lo = load(x, (first, 0, 0)), load(x, (first, 1, 0))
            for r in range(1, supernodes[s, HEIGHT]):
                hi, lo = _less(hi, lo, L, entry(base, STRIP, r), x, rows[np.uint64(top + r)])
                if r % WIDTH == 0:
                    hi, lo = renormalise(hi, lo)
            hi, lo = renormalise(hi, lo)
            if pivots[np.uint64(first), INVERSE] != 0.0:
                hi, lo = _divided(hi, lo, pivots, np.uint64(first))
                if floor and is_within(hi, floor):
                    hi = lo = spread(0.0)
            store(x, (first, 0, 0), hi)
            store(x, (first, 1, 0), lo)
            continue
        below = min((width + WIDTH - 1) & -WIDTH, supernodes[s, HEIGHT])
        for run in range(below, supernodes[s, HEIGHT], _ROWS_PER_SUM):
            stop = min(run + _ROWS_PER_SUM, supernodes[s, HEIGHT])
            _backward_from_below(rows, top, run, stop, L, base, pivots, x, first, width, sums)
        for r in range(below - 1, -1, -1):
            i, at = rows[np.uint64(top + r)], entry(base, STRIP * width, r)
            b, b_lo = load(x, (i, 0, 0)), load(x, (i, 1, 0))
            if r < width and pivots[i, INVERSE] != 0.0:
                b, b_lo = _divided(b, b_lo, pivots, i)
                if floor and is_within(b, floor):
                    b = b_lo = spread(0.0)
                store(x, (i, 0, 0), b)
                store(x, (i, 1, 0), b_lo)
            if floor and is_within(b, 0.0):
                continue
            for c in range(min(r, width)):
                a, a_lo = spread_entry(L, at + STRIP * c)
                hi, lo = load(x, (first + c, 0, 0)), load(x, (first + c, 1, 0))
                hi, lo = add_product(hi, lo, -a, b, fma(-a, b_lo, -a_lo * b))
                store(x, (first + c, 0, 0), hi)
                store(x, (first + c, 1, 0), lo)


@helper
def _backward_from_below(
    rows: Indices,
    top: int,
    start: int,
    stop: int,
    L: Floats,
    base: int,
    pivots: Floats,
    x: Floats,
    first: int,
    width: int,
    sums: Floats,
) -> None:
    """Take some rows below a supernode out of its own x.

    A column has a sum for each of a strip's four rows. `sums` comes and goes as zeros.
    """
    is_reached = False
    for r in range(start, stop, WIDTH):
        four = four_columns(rows, np.uint64(top + r))
        b = _four_rows(x, four, signed(0)), _four_rows(x, four, signed(1))
        if is_within(b[0], 0.0):
            continue
        is_reached, at = True, entry(base, STRIP * width, r)
        for c in range(width):
            if pivots[np.uint64(first + c), INVERSE] == 0.0:
                continue
            hi, lo = load_joined(sums, (c, 0, 0)), load_joined(sums, (c, 1, 0))
            hi, lo = _plus_four(hi, lo, L, at + STRIP * c, b)
            store(sums, (c, 0, 0), hi)
            store(sums, (c, 1, 0), lo)
    for c in range(width if is_reached else 0):
        hi, lo = load(x, (first + c, 0, 0)), load(x, (first + c, 1, 0))
        for at in range(0, WIDTH * WIDTH, WIDTH):
            hi, lo = add(hi, lo, -load(sums, (c, 0, at)), -load(sums, (c, 1, at)))
        store(x, (first + c, 0, 0), hi)
        store(x, (first + c, 1, 0), lo)
        store(sums, (c, 0, 0), repeated(spread(0.0)))
        store(sums, (c, 1, 0), repeated(spread(0.0)))


@helper
def _less(hi: Value, lo: Value, L: Floats, at: int, x: Floats, i: Value) -> Pair:
    """Subtract an entry of L times row i of x."""
    (a, a_lo), b = spread_entry(L, at), load(x, (i, 0, 0))
    return add_product_loosely(hi, lo, -a, b, fma(-a, load(x, (i, 1, 0)), -a_lo * b))


@helper
def _plus_four(hi: Value, lo: Value, L: Floats, at: int, b: Pair) -> Pair:
    """Add a strip's terms, and fetch a later strip."""
    prefetch(L, (at + _FAR_AHEAD,))
    return plus_strip((hi, lo), L, at, b, LOOSE)


@helper
def _four_rows(x: Floats, four: Value, part: int) -> Value:
    i, j, k, m = four
    return joined(
        load(x, (i, part, 0)), load(x, (j, part, 0)), load(x, (k, part, 0)), load(x, (m, part, 0))
    )


@kernel
def solve(
    supernodes: InInts2,
    rows: InIndex,
    L: In1,
    pivots: In2,
    order: InIndex,
    B: Strided3,
    first: int,
    forward: bool,
    backward: bool,
    x: Out3,
    sums: Out3,
    out: Out3,
) -> None:
    count, cut = min(WIDTH, B.shape[2] - first), supernodes[-1, FIRST]
    for j in range(len(order)):
        is_used = j >= cut or pivots[j, INVERSE] != 0.0
        for part in range(2):
            store(x, (j, part, 0), spread(0.0))
            for c in range(count if is_used else 0):
                x[j, part, c] = B[part, order[j], first + c]
    if forward:
        forward_through(supernodes, rows, L, pivots, x)
    if backward:
        _backward(supernodes, rows, L, pivots, x, sums, signed(0), len(supernodes) - 2, 0.0)
    for j in range(len(order)):
        for part in range(2):
            for c in range(count):
                out[part, order[j], first + c] = x[j, part, c]


@kernel
def combinations(
    supernodes: InInts2,
    rows: InIndex,
    L: In1,
    pivots: In2,
    order: InIndex,
    supernode_of: InIndex,
    wanted: InInts1,
    first: int,
    x: Out3,
    sums: Out3,
    starts: OutIndex,
    columns: OutIndex,
    hi: Out1,
    lo: Out1,
) -> int:
    """Write the combinations from `first` on, while there is room. x comes and goes as zeros."""
    at = read = starts[first] = 0
    while first < len(wanted) and at + WIDTH * len(order) <= len(hi) and read < _ENTRIES_PER_CALL:
        count, lowest, highest = min(WIDTH, len(wanted) - first), len(supernodes), 0
        for c in range(count):
            j = wanted[first + c]
            x[j, 0, c] = 1.0
            s = supernode_of[j] if j < len(supernode_of) else len(supernodes) - 1
            lowest, highest = min(lowest, supernodes[s, LOWEST]), max(highest, s)
        top = min(highest, len(supernodes) - 2)
        _backward(supernodes, rows, L, pivots, x, sums, lowest, top, _NEGLIGIBLE)
        read += supernodes[highest, VALUES] - supernodes[lowest, VALUES]
        for c in range(count):
            for j in range(supernodes[lowest, FIRST], wanted[first + c] + 1):
                if abs(x[j, 0, c]) >= _NEGLIGIBLE:
                    columns[at], hi[at], lo[at] = order[j], x[j, 0, c], x[j, 1, c]
                    at += 1
                x[j, 0, c] = x[j, 1, c] = 0.0
            starts[first + c + 1] = at
        first += count
    return first
