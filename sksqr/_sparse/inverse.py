"""The entries of Z = G⁻¹ on L's pattern, by Takahashi's recurrence, and quadratic forms in Z.

Z·L = L⁻ᵀ is upper triangular, which gives a supernode of Z from the later supernodes. Four rows
share each vector. Skipped columns have 0 for 1/Lⱼⱼ, so their rows and columns of Z come out as
zeros.
"""

import functools
import math

import numpy as np

from .._kernels.arithmetic import (
    Pair,
    Value,
    add,
    add_product_loosely,
    add_product_to_anchored,
    multiply,
    renormalise,
)
from .._kernels.csr import Indices, SparseDD
from .._kernels.dd import DD
from .._kernels.lanes import WIDTH, aligned, fma, gather, lane, load, load_spread, spread, store
from .._runtime import memory, threads
from .._runtime.jit import (
    Floats,
    In1,
    In2,
    In3,
    InIndex,
    InInts1,
    InInts2,
    Integers,
    Out2,
    Out3,
    helper,
    kernel,
    signed,
)
from .cholesky import SparseCholesky
from .elimination import INVERSE, INVERSE_LO, entry
from .schedule import pieces_of, split_tree
from .strips import spread_entry
from .structure import FIRST, HEIGHT, ROWS, STRIP, VALUES, WIDEST
from .substitution import forward_through

_LONGEST_CALL = 1e8  # Multiply-adds; less than a tenth of a second.
_SHARED = 3e6  # A supernode with less work than this is not worth splitting among threads.
_LOOKUP = 10  # The cost of finding an entry of Z, in multiply-adds.
_TASKS_PER_THREAD = 12
_RUN = 8  # Terms between renormalisations.
_HEADROOM = 4.0  # A sum within a quarter of its anchor makes the difference of two totals exact.
_IDENTITY = np.eye(WIDTH)


class SelectedInverse:
    """The inverse of G over the kept columns of a complete factor, in the caller's numbering."""

    def __init__(self, L: SparseCholesky) -> None:
        structure, supernodes = L.structure, L.structure.supernodes
        if supernodes[-1, FIRST] != len(structure.order):
            raise ValueError("The selected inverse needs a complete factor.")
        widths, heights = np.diff(supernodes[:, FIRST]), supernodes[:-1, HEIGHT]
        self._L, self._tallest = L, int(heights.max(initial=0))
        work = heights * ((heights - widths / 2) * (widths + 3) + 100)
        count = threads.thread_count(total := float(work.sum()))
        scratch = 16.0 * (WIDEST + 8) * self._tallest + 8.0 * len(structure.rows)
        memory.require(
            8.0 * len(L.values) + count * scratch,
            "The inverse of XᵀX on the pattern of its factor",
            "Reduce the columns, or ask for the standard errors of a few of them.",
        )
        # A supernode starts where L's does, and holds (hi, lo) pairs row by row.
        self._Z = np.empty((1, len(L.values) // 2, 2))
        self._layout = supernodes, structure.supernode_of, structure.rows
        arrays = *self._layout, L.values, L.pivots, self._Z

        def invert(some: Integers, parts: int = 1, part: int = 0) -> None:
            _invert(*arrays, some, int(heights[some].max()), part, parts)

        # The tree's top goes first, its large supernodes split by rows, and then the subtrees.
        share = min(total / (_TASKS_PER_THREAD * count) if count > 1 else math.inf, _LONGEST_CALL)
        subtrees, high = split_tree(structure, work, share)
        for piece in reversed(pieces_of(high, work, _SHARED, np.arange(len(high)))):
            if work[piece[-1]] > _SHARED:  # Only the last supernode of a piece can be large.
                last, piece = piece[-1:], piece[:-1]
                parts = count * math.ceil(work[last[0]] / (count * _LONGEST_CALL))
                threads.run(functools.partial(invert, last, parts + 1), range(parts), count)
                invert(last, parts + 1, parts)
            if len(piece):
                invert(piece)
            threads.checkpoint()
        threads.run(invert, subtrees, count)

    def diagonal(self) -> DD:
        supernodes, supernode_of, _ = self._layout
        places = self._L.structure.places
        s = supernode_of[places]
        steps = (places - supernodes[s, FIRST]) * (np.diff(supernodes[:, FIRST])[s] + 1)
        return DD(self._Z[0].take(supernodes[s, VALUES] // 2 + steps, axis=0).T.copy())

    def quadratic_forms(self, A: SparseDD) -> DD:
        """Return aᵀZa for each row a: from Z if it holds all of a's pairs, or else as ‖L⁻¹a‖²."""
        L, out = self._L, np.empty((2, A.height))
        if A.width != len(L.verdicts):
            raise ValueError(f"A has {A.width} columns, and the factor has {len(L.verdicts)}.")
        given = *A.arrays, L.structure.places, *self._layout, L.pivots
        work = _LOOKUP * (np.minimum(A.lengths, self._tallest) + 2.0) ** 2
        count, everyone = threads.thread_count(total := float(work.sum())), np.arange(A.height)
        pieces = pieces_of(everyone, work, min(total / (2 * count), _LONGEST_CALL), everyone)
        threads.run(lambda some: _look_up(*given, self._Z, self._tallest, some, out), pieces, count)
        if len(left := np.flatnonzero(np.isnan(out[0]))):
            out[:, left] = self.forms_by_substitution(A.take(left)).parts
        return DD(out)

    def forms_by_substitution(self, A: SparseDD) -> DD:
        """Return ‖L⁻¹a‖² for each row a. Unlike the sum of Z's entries, it has no cancellation."""
        L, out = self._L, np.empty((2, A.height))
        given = *A.arrays, L.structure.places, *self._layout, L.pivots

        def solve(some: Integers) -> None:
            x = aligned(A.width, 2, WIDTH)
            x.fill(0.0)
            while len(some):
                threads.checkpoint()
                some = some[_solve(*given, L.values, some, x, out) :]

        count = threads.thread_count(A.height * float(self._tallest + _LOOKUP) ** 2)
        threads.run(solve, np.array_split(np.arange(A.height), count), count)
        return DD(out)


@helper
def _find(rows: Indices, first: int, last: int, row: int) -> int:
    """Return the first place from `first` on with this row or a later one, or else `last`."""
    if rows[np.uint64(first)] >= row:
        return first
    first = max(first, last - max(signed(rows[np.uint64(last)]) - row, 0))
    while first < last and rows[np.uint64(first)] < row:
        middle = (first + last) >> 1
        first, last = (middle + 1, last) if rows[np.uint64(middle)] < row else (first, middle)
    return first


@helper
def _at(x: Floats, k: int) -> Pair:
    return load(x, (k, 0, 0)), load(x, (k, 1, 0))


@helper
def _put(x: Floats, k: int, value: Pair) -> None:
    store(x, (k, 0, 0), value[0])
    store(x, (k, 1, 0), value[1])


@helper
def _plus(total: Pair, a: Value, a_lo: Value, b: Value, b_lo: Value) -> Pair:
    return add_product_loosely(total[0], total[1], a, b, fma(a, b_lo, a_lo * b))


@helper
def _dot(total: Pair, P: Floats, at: int, x: Floats, start: int, stop: int) -> Pair:
    """Add x[start:stop] times the packed column of L that begins at `at`."""
    for k in range(start, stop):
        a, a_lo = load_spread(P, (at + STRIP * k,)), load_spread(P, (at + STRIP * k + WIDTH,))
        total = _plus(total, a, a_lo, load(x, (k, 0, 0)), load(x, (k, 1, 0)))
        if k & (_RUN - 1) == 0:
            total = add(total[0], spread(0.0), total[1], spread(0.0))
    return total


@helper
def _four_dots(P: Floats, at: int, x: Floats, start: int, stop: int, top: Value, y: Floats) -> None:
    """Put in y the sums of `_dot` for four columns, under the anchor `top`."""
    h0 = h1 = h2 = h3 = top
    l0 = l1 = l2 = l3 = spread(0.0)
    while start < stop:
        end = min(start + _RUN, stop)
        while start < end:
            (b, b_lo), a = _at(x, start), at + STRIP * start
            (h0, l0), (h1, l1) = _term(h0, l0, P, a, b, b_lo), _term(h1, l1, P, a + 1, b, b_lo)
            (h2, l2), (h3, l3) = _term(h2, l2, P, a + 2, b, b_lo), _term(h3, l3, P, a + 3, b, b_lo)
            start += 1
        (h0, l0), (h1, l1) = renormalise(h0, l0), renormalise(h1, l1)
        (h2, l2), (h3, l3) = renormalise(h2, l2), renormalise(h3, l3)
    for c, sums in enumerate(((h0 - top, l0), (h1 - top, l1), (h2 - top, l2), (h3 - top, l3))):
        _put(y, c, sums)


@kernel
def _invert(
    supernodes: InInts2,
    supernode_of: InIndex,
    rows: InIndex,
    L: In1,
    pivots: In2,
    Z: Out3,
    some: InInts1,
    tallest: int,
    part: int,
    parts: int,
) -> None:
    """Fill some supernodes, last first. Of several parts, the last is the diagonal block."""
    P, table = np.empty(2 * WIDEST * tallest), np.empty(min(len(rows), tallest**2), np.uint64)
    lines, shifts = np.empty(tallest, np.uint64), np.empty(tallest, np.uint64)
    x, y = np.empty((tallest, 2, WIDTH)), np.empty((WIDTH + 1, 2, WIDTH))
    zero, u = spread(0.0), np.uint64
    for index in range(len(some) - 1, -1, -1):
        s = some[index]
        first, top, base = supernodes[s, FIRST], supernodes[s, ROWS], supernodes[s, VALUES]
        width, height = supernodes[s + 1, FIRST] - first, supernodes[s, HEIGHT]
        # For this supernode's rows r ≥ k, Z[r, k] lies at table[lines[k] + r] + shifts[k].
        used, t, line, longest = 0, -1, 0, 0.0
        for k in range(height):
            j = signed(rows[u(top + k)])
            if supernode_of[u(j)] != t:
                t, line = signed(supernode_of[u(j)]), used - k
                begin, step = supernodes[t, ROWS], supernodes[t + 1, FIRST] - supernodes[t, FIRST]
                p, last = begin + j - supernodes[t, FIRST], begin + supernodes[t, HEIGHT] - 1
                for r in range(k, height):
                    p = _find(rows, p, last, signed(rows[u(top + r)]))
                    table[u(used)] = (supernodes[t, VALUES] >> 1) + (p - begin) * step
                    used, p = used + 1, p + 1
            lines[u(k)], shifts[u(k)] = line, j - supernodes[t, FIRST]
        for c in range(width):  # Pack Lᵀ.
            length = 0.0
            for k in range(c + 1, height):
                at = entry(base, STRIP * width, k) + STRIP * c
                to = entry(signed(0), STRIP * height, c) + STRIP * k
                P[u(to)], P[u(to + WIDTH)] = L[u(at)], L[u(at + WIDTH)]
                length += L[u(at)] * L[u(at)]
            longest = max(longest, length)

        own, below = (width + WIDTH - 1) // WIDTH, (height - width + WIDTH - 1) // WIDTH
        for strip in range(own + below - 1, -1, -1):
            is_own = strip < own
            if parts > 1 and part != (
                parts - 1 if is_own else (strip - own) * (parts - 1) // below
            ):
                continue
            r = WIDTH * strip if is_own else width + WIDTH * (strip - own)
            end = min(r + WIDTH, width if is_own else height)
            r1, r2, r3, known = min(r + 1, end - 1), min(r + 2, end - 1), end - 1, min(end, width)
            squares = zero
            for k in range(known, height):
                four = (
                    _place(table, lines, shifts, r, k),
                    _place(table, lines, shifts, r1, k),
                    _place(table, lines, shifts, r2, k),
                    _place(table, lines, shifts, r3, k),
                )
                value = gather(Z, 0, four)
                _put(x, k, value)
                squares = fma(value[0], value[0], squares)
            for start in range((known - 1) & -WIDTH, -1, -WIDTH):
                stop, at = min(start + WIDTH, known), entry(signed(0), STRIP * height, start)
                summed = stop if stop - start > 2 else height
                for c in range(WIDTH):
                    _put(y, c, (zero, zero))
                if summed < height:  # Cauchy and Schwarz bound each row's sums.
                    for i in range(WIDTH):
                        y[WIDTH, 0, i] = _HEADROOM * math.sqrt(lane(squares, i) * longest)
                    _four_dots(P, at, x, stop, height, load(y, (WIDTH, 0, 0)), y)
                # On the diagonal, each row needs the mirror image of the rows after it.
                for row in range(stop - 1, start - 1 if start == r else stop - 2, -1):
                    for c in range(row, start - 1, -1):
                        hi, lo = _dot(_at(y, c - start), P, at + c - start, x, c + 1, summed)
                        by, by_lo = pivots[first + c, INVERSE], pivots[first + c, INVERSE_LO]
                        unit = load(_IDENTITY, (c - r, 0)) if start == r else zero
                        hi, lo = add(unit * spread(by), unit * spread(by_lo), -hi, -lo)
                        _put(x, c, multiply(hi, lo, spread(by), spread(by_lo)))
                    for c in range(start, row if start == r else start):
                        x[row, 0, c - r], x[row, 1, c - r] = x[c, 0, row - r], x[c, 1, row - r]
                for c in range(start, stop):
                    squares = fma(load(x, (c, 0, 0)), load(x, (c, 0, 0)), squares)
                    for i in range(end - r):
                        to = (base >> 1) + (r + i) * width + c
                        Z[0, u(to), 0], Z[0, u(to), 1] = x[u(c), 0, u(i)], x[u(c), 1, u(i)]


@helper
def _place(table: Value, lines: Value, shifts: Value, r: int, k: int) -> Value:
    row, column = np.uint64(max(r, k)), np.uint64(min(r, k))
    return table[lines[column] + row] + shifts[column]


@kernel
def _look_up(
    starts: InIndex,
    columns: InIndex,
    hi: In1,
    lo: In1,
    places: InIndex,
    supernodes: InInts2,
    supernode_of: InIndex,
    rows: InIndex,
    pivots: In2,
    Z: In3,
    tallest: int,
    some: InInts1,
    out: Out2,
) -> None:
    """Give NaN to a row that has a pair off the pattern."""
    js, ps, u = np.empty(tallest + 1, np.uint32), np.empty(tallest + 1, np.uint32), np.uint64
    for i in some:
        size = 0
        for p in range(u(starts[i]), u(starts[i + 1])):
            j, k = places[columns[p]], size
            if size <= tallest and hi[p] != 0.0 and pivots[j, INVERSE] != 0.0:
                while k and js[u(k - 1)] > j:
                    js[u(k)], ps[u(k)], k = js[u(k - 1)], ps[u(k - 1)], k - 1
                js[u(k)], ps[u(k)], size = j, p, size + 1
        total, is_found = (0.0, 0.0), size <= tallest
        for k in range(size):
            if not is_found:
                break
            s = supernode_of[js[u(k)]]
            c, top = js[u(k)] - supernodes[s, FIRST], supernodes[s, ROWS]
            width, last = (
                supernodes[s + 1, FIRST] - supernodes[s, FIRST],
                top + supernodes[s, HEIGHT] - 1,
            )
            q, sums = top + c, (0.0, 0.0)
            for r in range(k, size):
                q = _find(rows, min(q, last), last, signed(js[u(r)]))
                is_found &= rows[u(q)] == js[u(r)]
                at, e = u((supernodes[s, VALUES] >> 1) + (q - top) * width + c), ps[u(r)]
                times = 2.0 if r > k else 1.0
                a, a_lo = times * hi[e], times * lo[e] if len(lo) else 0.0
                sums, q = _plus(sums, a, a_lo, Z[0, at, 0], Z[0, at, 1]), q + 1
            e, sums = ps[u(k)], add(sums[0], 0.0, sums[1], 0.0)
            total = _plus(total, hi[e], lo[e] if len(lo) else 0.0, sums[0], sums[1])
        out[0, i], out[1, i] = add(total[0] if is_found else np.nan, 0.0, total[1], 0.0)


@kernel
def _solve(
    starts: InIndex,
    columns: InIndex,
    hi: In1,
    lo: In1,
    places: InIndex,
    supernodes: InInts2,
    supernode_of: InIndex,
    rows: InIndex,
    pivots: In2,
    L: In1,
    some: InInts1,
    x: Out3,
    out: Out2,
) -> int:
    """Solve for rows until it is time for Ctrl-C, and count them. x comes and goes as zeros."""
    size, done, read = len(supernodes) - 1, 0, 0
    stack, visitor = np.empty(size, np.int64), np.zeros(size, np.int64)
    while done < len(some) and 2 * read < _LONGEST_CALL:
        count, front = min(WIDTH, len(some) - done), size
        for c in range(count):
            for p in range(starts[some[done + c]], starts[some[done + c] + 1]):
                j, length = places[columns[p]], 0
                if pivots[j, INVERSE] == 0.0:
                    continue
                x[j, 0, c], x[j, 1, c], s = (
                    hi[p],
                    lo[p] if len(lo) else 0.0,
                    signed(supernode_of[j]),
                )
                while visitor[s] <= done:  # Each new path goes before the one that it joins.
                    visitor[s], stack[length], length = done + 1, s, length + 1
                    width = supernodes[s + 1, FIRST] - supernodes[s, FIRST]
                    if width < supernodes[s, HEIGHT]:
                        s = signed(supernode_of[rows[supernodes[s, ROWS] + width]])
                for k in range(length - 1, -1, -1):
                    front -= 1
                    stack[front] = stack[k]
        total = nothing = spread(0.0), spread(0.0)
        for s in stack[front:]:
            forward_through(supernodes[s : s + 2], rows, L, pivots, x)
            read += supernodes[s + 1, VALUES] - supernodes[s, VALUES]
            for k in range(supernodes[s, FIRST], supernodes[s + 1, FIRST]):
                b, b_lo = _at(x, k)
                total = _plus(total, b, b_lo, b, b_lo)
                total = renormalise(total[0], total[1])
                _put(x, k, nothing)
        for c in range(count):
            out[0, some[done + c]], out[1, some[done + c]] = lane(total[0], c), lane(total[1], c)
        done += count
    return done


@helper
def _term(hi: Value, lo: Value, L: Floats, at: int, b: Value, b_lo: Value) -> Pair:
    a, a_lo = spread_entry(L, at)
    return add_product_to_anchored(hi, lo, a, a_lo, b, b_lo)
