"""Where the entries of L lie, and what they will cost, found before any is computed.

Neighbouring columns with nearly the same rows form a supernode, whose entries are a dense block.
Columns and rows are numbered by their place in the order. A supernode's rows are its own columns,
then the rows below them, then padding up to whole vectors, then four rows for the probes of
`elimination`.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.csr import Indices, SparseDD
from .._kernels.lanes import WIDTH, prefetch, trailing_zeros
from .._runtime import memory
from .._runtime.jit import (
    Floats,
    InIndex,
    Integers,
    Out1,
    OutBits,
    OutIndex,
    OutInts1,
    OutInts2,
    kernel,
    signed,
)

WIDEST = 64  # As in the dense product, the error of a sum under one anchor grows with its length.
# A supernode's fields: its first column, its rows before padding, where its rows, its values and
# its updates start, and the first supernode of its subtree.
FIRST, HEIGHT, ROWS, VALUES, UPDATES, LOWEST = range(6)
STRIP = 2 * WIDTH  # The doubles that hold four rows of one column: high words, then low words.

_BYTES_PER_ENTRY = 24  # Two doubles, with padding and indices.
_MOST_ENTRIES = 2**31  # Rows are found by 32-bit positions.
_ALWAYS_AFFORDABLE = 1.3e6  # Entries.
_QUICKLY_COUNTED = 1e11  # Multiply-adds.
_UPDATE_OVERHEAD = 40  # In multiply-adds, for each row of an update.
_SUPERNODE_OVERHEAD = 500  # Fetching a lone column's scattered data takes as long as this many.
_AHEAD = 8  # A supernode's rows are fetched this many turns early, and its fields twice as many.
_LONG_SHARE = 8  # A long row meets at least one in this many of the supernodes before it.


class Counts(NamedTuple):
    """The elimination tree, and the size of the factor. Past a limit, these are lower bounds."""

    order: Indices
    cut: int  # Only the columns before this one are eliminated.
    parent: Indices  # A root is its own parent.
    below: Indices  # The entries of L below each diagonal one.
    entries: float
    terms: float  # Multiply-adds.


class Structure(NamedTuple):
    order: Indices
    places: Indices  # The inverse of `order`.
    supernodes: Integers  # One row of fields for each, and a last row that ends them.
    supernode_of: Indices  # For each eliminated column.
    rows: Indices
    # For each supernode, the earlier ones that have rows in its columns, and the first such row of
    # each.
    sources: Indices
    offsets: Indices
    work: Floats  # The multiply-adds that each supernode takes.


def count(G: SparseDD, order: Indices, cut: int, most_entries: float, most_terms: float) -> Counts:
    n = len(order)
    parent, below, totals = np.zeros(n, np.uint32), np.zeros(n, np.uint32), np.zeros(2)
    _count(G.starts, G.columns, order, cut, most_entries, most_terms, parent, below, totals)
    return Counts(order, cut, parent, below, *totals.tolist())


def count_affordable(G: SparseDD, order: Indices, most_terms: float = math.inf) -> Counts:
    """Count a whole factor, and refuse it as soon as it outgrows memory."""
    n = len(order)
    # Counting is quick up to some size, and only a large factor is worth asking the system about.
    counts, room = count(G, order, n, math.inf, min(most_terms, _QUICKLY_COUNTED)), math.inf
    if counts.entries > _ALWAYS_AFFORDABLE:
        room = min(memory.available() / _BYTES_PER_ENTRY, _MOST_ENTRIES)
    if _QUICKLY_COUNTED < counts.terms <= most_terms:
        counts = count(G, order, n, room, most_terms)
    if counts.entries > room:
        raise MemoryError(
            f"The sparse factor of XᵀX fills in past {counts.entries:.1e} entries, "
            f"so it needs more than the {_BYTES_PER_ENTRY * room / 1e9:,.1f} GB that are "
            "available to it. Reduce the columns."
        )
    return counts


def postorder(parent: Indices) -> tuple[Indices, Indices]:
    """Return each node's number in a postorder of the tree, and the size of its subtree."""
    numbers, sizes = _indices(len(parent)), np.ones(len(parent), np.uint32)
    _postorder(parent, numbers, sizes)
    return numbers, sizes


def analyse(G: SparseDD, counts: Counts) -> Structure:
    """Lay out the factor in a postorder of its tree, for the same fill and better locality."""
    n, cut = len(counts.order), counts.cut
    order, places, supernode_of = _indices(n), _indices(n), _indices(n)
    above = _indices(cut)  # For each supernode, its parent's column, or else n.
    supernodes = np.empty((cut + 1, 6), np.int64)
    size = _partition(
        counts.order,
        counts.parent,
        counts.below,
        *postorder(counts.parent),
        cut,
        order,
        places,
        supernode_of,
        above,
        supernodes,
    )
    supernodes, n_rows = supernodes[: size + 1].copy(), supernodes.item(size, ROWS)
    rows, sources, offsets = _indices(n_rows), _indices(n_rows), _indices(n_rows)
    work = np.zeros(size)
    _fill(
        G.starts,
        G.columns,
        order,
        places,
        supernode_of,
        supernodes,
        rows,
        sources,
        offsets,
        work,
        above,
        np.empty(size, np.int64),
        np.zeros(size, np.uint64),
        _indices(size + 1),
    )
    used = slice(supernodes.item(size, UPDATES))
    return Structure(
        order, places, supernodes, supernode_of[:cut], rows, sources[used], offsets[used], work
    )


def _indices(size: int) -> Indices:
    return np.empty(size, np.uint32)


@kernel
def _count(
    starts: InIndex,
    columns: InIndex,
    order: InIndex,
    cut: int,
    most_entries: float,
    most_terms: float,
    parent: OutIndex,
    below: OutIndex,
    totals: Out1,
) -> None:
    """Row i of L is the union of the tree's paths from row i's entries up to i (Liu)."""
    n = len(order)
    places, visitor = np.empty(n, np.uint32), np.empty(n, np.uint32)
    for i in range(n):
        places[order[i]] = i
    entries, terms = cut, 0
    for i in range(n):
        parent[i] = visitor[i] = i
        for p in range(np.uint64(starts[order[i]]), np.uint64(starts[order[i] + 1])):
            j = places[columns[p]]
            while j < min(i, cut) and visitor[j] != i:
                visitor[j] = i
                below[j] += 1
                entries, terms = entries + 1, terms + below[j]
                if parent[j] == j and i < cut:
                    parent[j] = i
                j = parent[j]
        totals[0], totals[1] = entries, terms
        if entries > most_entries or terms > most_terms:
            return


@kernel
def _postorder(parent: InIndex, numbers: OutIndex, sizes: OutIndex) -> None:
    n = len(parent)
    for j in range(n):
        if parent[j] != j:
            sizes[parent[j]] += sizes[j]
    # From the top down, each subtree takes the last numbers that are still free under its parent.
    free = np.empty(n + 1, np.uint32)
    free[n] = n
    for j in range(n - 1, -1, -1):
        above = n if parent[j] == j else signed(parent[j])
        numbers[j] = free[j] = free[above] - 1
        free[above] -= sizes[j]


@kernel
def _partition(
    old_order: InIndex,
    parent: InIndex,
    below: InIndex,
    numbers: InIndex,
    sizes: InIndex,
    cut: int,
    order: OutIndex,
    places: OutIndex,
    supernode_of: OutIndex,
    above: OutIndex,
    supernodes: OutInts2,
) -> int:
    """Renumber the tree and group its chains into supernodes. Return their number."""
    n = len(order)
    was = np.empty(n, np.uint32)
    for j in range(n):
        was[numbers[j]], order[numbers[j]], places[old_order[j]] = j, old_order[j], numbers[j]

    size = first = rows = values = 0
    while first < cut:
        stop, entries = first + 1, below[was[first]] + 1
        while stop < min(cut, first + WIDEST) and parent[was[stop - 1]] == was[stop]:
            # A longer supernode is faster, so it may hold some zeros.
            width, entries = stop + 1 - first, entries + below[was[stop]] + 1
            block = width * below[was[stop]] + width * (width + 1) // 2
            if 8 * (block - entries) > entries + 8 * 12:
                break
            stop += 1
        for j in range(first, stop):
            supernode_of[j] = size
        height = stop - first + below[was[stop - 1]]
        strips = (height + WIDTH - 1) // WIDTH + 1
        supernode = supernodes[size]
        supernode[FIRST], supernode[HEIGHT], supernode[ROWS], supernode[VALUES] = (
            first,
            height,
            rows,
            values,
        )
        supernode[LOWEST] = supernode_of[stop - sizes[was[stop - 1]]]
        up = parent[was[stop - 1]]
        above[size] = n if up == was[stop - 1] else signed(places[old_order[up]])
        rows, values = rows + WIDTH * strips, values + STRIP * strips * (stop - first)
        size, first = size + 1, stop
    supernodes[size, FIRST], supernodes[size, ROWS], supernodes[size, VALUES] = cut, rows, values
    supernodes[size, HEIGHT] = supernodes[size, LOWEST] = 0
    return size


@kernel
def _fill(
    starts: InIndex,
    columns: InIndex,
    order: InIndex,
    places: InIndex,
    supernode_of: InIndex,
    supernodes: OutInts2,
    rows: OutIndex,
    sources: OutIndex,
    offsets: OutIndex,
    work: Out1,
    above: InIndex,
    filled: OutInts1,
    bits: OutBits,
    found: OutIndex,
) -> None:
    """List the supernodes' rows and updates, by the walk of `_count` on the tree of supernodes.

    The rows go in groups, with a bit for each: a supernode's own, or WIDEST of those past the cut.
    So a supernode is visited once for all the rows that it has in a group.

    The last three arrays are work space: where each supernode's next row goes, its bits, which come
    as zeros, and the supernodes that have any. Allocating them here would be slow to compile.
    """
    n, size, one = len(order), len(work), np.uint64(1)
    cut, n_updates = supernodes[size, FIRST], 0
    for s in range(size):
        at, stop = supernodes[s, ROWS], supernodes[s + 1, ROWS]
        for j in range(supernodes[s, FIRST], supernodes[s + 1, FIRST]):
            rows[at], at = j, at + 1
        filled[s] = at
        for q in range(supernodes[s, ROWS] + supernodes[s, HEIGHT], stop):
            rows[q] = n + max(0, q + WIDTH + 1 - stop)
    first = 0
    while first < n:
        target = signed(supernode_of[first]) if first < cut else size
        stop = supernodes[target + 1, FIRST] if first < cut else min(first + WIDEST, n)
        supernodes[target, UPDATES], count = n_updates, np.uint64(0)
        if first < cut:
            steps = (stop - first) * (stop - first + 1) // 2
            work[target] += steps * (supernodes[target, HEIGHT] + _UPDATE_OVERHEAD)
            work[target] += _SUPERNODE_OVERHEAD
        is_leaf = first < cut and supernodes[target, LOWEST] == target
        for i in range(first, first if is_leaf else stop):
            bit, last = one << np.uint64(i - first), min(first, cut)
            for p in range(np.uint64(starts[order[i]]), np.uint64(starts[order[i] + 1])):
                j = places[columns[p]]
                while j < last and not bits[supernode_of[j]] & bit:
                    s = supernode_of[j]
                    found[count] = s
                    count += np.uint64(bits[s] == 0)
                    bits[s] |= bit
                    j = above[s]
        # A long row goes through all the supernodes in order, which the cache takes far better.
        is_long = _LONG_SHARE * signed(count) > target
        for turn in range(target if is_long else signed(count)):
            s = turn if is_long else signed(found[turn])
            if not is_long:
                later = found[min(turn + _AHEAD, signed(count) - 1)]
                prefetch(rows, (filled[later],))
                later = found[min(turn + 2 * _AHEAD, signed(count) - 1)]
                prefetch(filled, (later,))
                prefetch(supernodes, (later, 0))
            left, at, bits[s] = bits[s], filled[s], 0
            if not left:
                continue
            while left:
                rows[filled[s]] = first + trailing_zeros(left)
                left, filled[s] = left & (left - one), filled[s] + 1
            if first < cut:
                top, width = supernodes[s, ROWS], supernodes[s + 1, FIRST] - supernodes[s, FIRST]
                met = filled[s] - at
                lengths = met * (top + supernodes[s, HEIGHT] - at) - met * (met - 1) // 2
                work[target] += (width + 4) * lengths + met * _UPDATE_OVERHEAD
                sources[n_updates], offsets[n_updates] = s, at - top
                n_updates += 1
        first = stop
    supernodes[size, UPDATES] = n_updates
