"""The finished factor L, and solves with it. Four right-hand sides share each vector."""

from dataclasses import dataclass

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
from .._kernels.csr import BYTES_PER_ENTRY, Indices, SparseDD, stack
from .._kernels.dd import DD
from .._kernels.gustavson import four_columns
from .._kernels.lanes import (
    WIDTH,
    aligned,
    fma,
    is_within,
    joined,
    load,
    load_each_spread,
    load_joined,
    load_spread,
    parted,
    prefetch,
    repeated,
    spread,
    store,
    zeros,
)
from .._runtime import memory, threads
from .._runtime.jit import (
    Floats,
    In1,
    In2,
    InIndex,
    InInts1,
    InInts2,
    Integers,
    Mask,
    Out1,
    Out3,
    OutIndex,
    Strided3,
    helper,
    kernel,
    signed,
)
from .._runtime.log import Log
from .elimination import GROWTH, INVERSE, INVERSE_LO, KEPT, RESIDUAL, eliminate, entry
from .structure import FIRST, HEIGHT, LOWEST, ROWS, STRIP, VALUES, WIDEST, Structure

# Where a combination has an entry of 1, smaller ones than this are the arithmetic's own noise.
_NEGLIGIBLE = 1e-26
_ENTRIES_PER_CALL = 50_000_000  # A tenth of a second, after which Python looks for Ctrl-C.
_COLUMNS_PER_THREAD = 32  # With fewer combinations, its own work space would cost too much.
_AHEAD, _FETCHED_STRIPS = 16, 6  # The start of a supernode is fetched this many turns early.
_FAR_AHEAD = 512  # Within a large supernode, L is fetched this many doubles early.
_ROWS_PER_SUM = 128  # A sum's low word is left to grow, and its error grows with the terms.
_NULL_SPACE = "The null space of X"


@dataclass(frozen=True)
class SparseCholesky:
    """L·Lᵀ = G over the kept columns. Its methods take and give columns in the caller's numbering.

    Columns past the structure's cut have rows in L, and pass through its solves as if Lⱼⱼ were 1.
    """

    structure: Structure
    values: Floats
    pivots: Floats
    verdicts: Indices  # In the order of elimination.

    @classmethod
    def of(
        cls,
        G: SparseDD,
        norms: Floats,
        structure: Structure,
        verdicts: Indices,
        limits: tuple[float, float],
        log: Log,
    ) -> "SparseCholesky":
        return cls(structure, *eliminate(G, norms, structure, verdicts, limits, log))

    def amplifications(self) -> Floats:
        """Estimate how far each column is from being independent, in the order of elimination.

        This is ‖D·v‖ / ‖X·v‖, where v is the column's combination (see `combinations`) and D holds
        the columns' norms. It is about 1 for an orthogonal column, and 0 for one that was skipped.
        """
        return self.pivots[:, GROWTH] * self.pivots[:, INVERSE]

    def having(self, verdict: int) -> Integers:
        """Return the columns that the rank test marked KEPT, or DROPPED, or DEFERRED.

        A dropped column depends on the kept ones before it, and a deferred one is too close to
        call. The result holds the caller's column numbers, in the order of elimination.
        """
        return np.asarray(self.structure.order[self.verdicts == verdict], np.int64)

    @property
    def is_kept(self) -> Mask:
        is_kept: Mask = self.verdicts.take(self.structure.places) == KEPT
        return is_kept

    def residuals(self, columns: Integers) -> Floats:
        """Return ‖X·v‖ for the `combinations` of these columns, as far as G resolves it."""
        return self.pivots[:, RESIDUAL].take(self.structure.places[columns])

    def solve(self, B: DD, *, forward: bool = True, backward: bool = True) -> DD:
        """Return L⁻ᵀ·L⁻¹·B, or one of the two steps. Skipped columns get zeros."""
        order, supernodes, rows = (
            self.structure.order,
            self.structure.supernodes,
            self.structure.rows,
        )
        out, arrays = np.empty(B.parts.shape), (supernodes, rows, self.values, self.pivots)

        def solve_four(first: int) -> None:
            x = aligned(len(order) + 1, 2, WIDTH)
            x[-1] = 0.0  # For `_backward`.
            _solve(*arrays, order, B.parts, first, forward, backward, x, _sums(), out)

        count = threads.thread_count(len(self.values) * B.shape[1] / 4)
        threads.run(solve_four, range(0, B.shape[1], WIDTH), count)
        return DD(out)

    def combinations(self, columns: Integers) -> SparseDD:
        """Express each of some dropped or deferred columns by the kept columns before it.

        The row for column j is the vector v with vⱼ = 1 that makes ‖X·v‖ least, among those whose
        other non-zeros are at kept columns eliminated before j. For a dropped column it is a null
        vector of X. It lies within j's subtree, so this is quickest in the order of elimination.
        """
        order, places, supernodes, supernode_of, rows, *_ = self.structure
        arrays, n = (supernodes, rows, self.values, self.pivots), len(order)

        def of_some(wanted: Integers) -> SparseDD:
            x, sums = zeros(n + 1, 2, WIDTH), _sums()

            def write(first: int, starts: Indices, columns: Indices, hi: Floats, lo: Floats) -> int:
                out = starts, columns, hi, lo
                return _combinations(*arrays, order, supernode_of, wanted, first, x, sums, *out)

            return SparseDD.written(write, len(wanted), n, 2 * WIDTH * n, _NULL_SPACE)

        wanted = places[columns].astype(np.int64)
        count = threads.thread_count(len(self.values) / 2 * (len(wanted) // _COLUMNS_PER_THREAD))
        shares = [
            wanted[len(wanted) * i // count : len(wanted) * (i + 1) // count] for i in range(count)
        ]
        pieces = threads.run(of_some, shares, count)
        return stack(pieces, n, _NULL_SPACE)

    def columns(self, first: int = 0, some: slice = slice(None)) -> SparseDD:
        """Return L's columns, from row `first` down, as the rows of a sparse matrix.

        That is Lᵀ[:, first:] without its zeros, with both axes in the order of elimination. Only
        the columns of `some` supernodes are listed.
        """
        start, stop, _ = some.indices(len(self.structure.work))
        supernodes, rows = self.structure.supernodes[start : stop + 1], self.structure.rows
        room = int((supernodes[1:, FIRST] - supernodes[:-1, FIRST]) @ supernodes[:-1, HEIGHT])
        memory.require(
            2.0 * BYTES_PER_ENTRY * room,  # Its callers go on to convert it.
            f"The factor has {room:.1e} entries, so a copy of it as a sparse matrix",
            "Reduce the columns.",
        )
        count = supernodes[-1, FIRST] - supernodes[0, FIRST]
        starts, columns = np.zeros(count + 1, np.uint32), np.empty(room, np.uint32)
        hi, lo = np.empty(room), np.empty(room)
        used = _list(supernodes, rows, self.values, first, starts, columns, hi, lo)
        return SparseDD(starts, columns[:used], hi[:used], lo[:used], len(self.verdicts) - first)


def _sums() -> Floats:
    """Return the work space of `_backward_from_below`."""
    return zeros(WIDEST, 2, WIDTH * WIDTH)


@helper
def _forward(supernodes: Integers, rows: Indices, L: Floats, pivots: Floats, x: Floats) -> None:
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
        a = load_spread(L, (at,))
        small = fma(a, b_lo, load_spread(L, (at + WIDTH,)) * b)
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
                a = -load_spread(L, (at + STRIP * c,))
                small = fma(a, b_lo, -load_spread(L, (at + STRIP * c + WIDTH,)) * b)
                hi, lo = load(x, (first + c, 0, 0)), load(x, (first + c, 1, 0))
                hi, lo = add_product(hi, lo, a, b, small)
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
        b, at = (
            (_four_rows(x, four, signed(0)), _four_rows(x, four, signed(1))),
            entry(base, STRIP * width, r),
        )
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
def _less(hi: Value, lo: Value, L: Floats, at: int, x: Floats, i: int) -> Pair:
    """Subtract an entry of L times row i of x."""
    a, b = -load_spread(L, (at,)), load(x, (i, 0, 0))
    small = fma(a, load(x, (i, 1, 0)), -load_spread(L, (at + WIDTH,)) * b)
    return add_product_loosely(hi, lo, a, b, small)


@helper
def _plus_four(hi: Value, lo: Value, L: Floats, at: int, b: Pair) -> Pair:
    """To each of four joined sums, add one of a strip's entries times its vector of b."""
    prefetch(L, (at + _FAR_AHEAD,))
    a, a_lo = load_each_spread(L, (at,)), load_each_spread(L, (at + WIDTH,))
    return add_product_loosely(hi, lo, a, b[0], fma(a, b[1], a_lo * b[0]))


@helper
def _four_rows(x: Floats, four: Value, part: int) -> Value:
    i, j, k, m = four
    return joined(
        load(x, (i, part, 0)), load(x, (j, part, 0)), load(x, (k, part, 0)), load(x, (m, part, 0))
    )


@kernel
def _solve(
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
        _forward(supernodes, rows, L, pivots, x)
    if backward:
        _backward(supernodes, rows, L, pivots, x, sums, signed(0), len(supernodes) - 2, 0.0)
    for j in range(len(order)):
        for part in range(2):
            for c in range(count):
                out[part, order[j], first + c] = x[j, part, c]


@kernel
def _combinations(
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
        _backward(
            supernodes,
            rows,
            L,
            pivots,
            x,
            sums,
            lowest,
            min(highest, len(supernodes) - 2),
            _NEGLIGIBLE,
        )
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


@kernel
def _list(
    supernodes: InInts2,
    rows: InIndex,
    L: In1,
    first: int,
    starts: OutIndex,
    columns: OutIndex,
    hi: Out1,
    lo: Out1,
) -> int:
    used = 0
    for s in range(len(supernodes) - 1):
        width = supernodes[s + 1, FIRST] - supernodes[s, FIRST]
        for c in range(width):
            for r in range(c, supernodes[s, HEIGHT]):
                at = entry(supernodes[s, VALUES], STRIP * width, r) + STRIP * c
                row = rows[supernodes[s, ROWS] + r] - first
                if L[at] != 0.0 and row >= 0:
                    columns[used], hi[used], lo[used] = row, L[at], L[at + WIDTH]
                    used += 1
            starts[supernodes[s, FIRST] - supernodes[0, FIRST] + c + 1] = used
    return used
