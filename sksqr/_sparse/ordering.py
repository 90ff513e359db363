"""A column order of low fill, by approximate minimum degree.

The method is that of Amestoy, Davis and Duff, "An approximate minimum degree ordering algorithm"
(1996). A column that has been eliminated becomes an element, which stands for the clique of its
neighbours. Each variable lists its elements and its other neighbours, and each element its
variables.

Two things differ. Columns of far lower degree than their neighbours, such as the workers in a panel
of firms, become elements all at once. And the search stops when it costs more than it saves.

For a shallow elimination tree, a variable's score is its degree plus the height of the subtree that
it would become the root of. The sum bounds the depth of that subtree's leaves from below. Least
degree alone eats a band from one end, and makes one long path; with heights it is dissected.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.arithmetic import Value
from .._kernels.csr import Indices, SparseDD
from .._kernels.lanes import prefetch
from .._runtime.jit import InIndex, OutIndex, OutInts1, OutInts2, helper, kernel, signed
from .._runtime.log import Log

# A node's fields. WEIGHT is the number of columns that a variable stands for, or _GONE or _ELEMENT.
# An element's DEGREE is the weight of its variables. MEMBER links merged columns in a ring.
_START, _LENGTH, _WEIGHT, _DEGREE, _MARK, _NEXT, _PREVIOUS, _MEMBER, _HEIGHT = range(9)
_GONE, _ELEMENT, _NONE = 0, -1, -1
# The search's state.
_ORDERED, _USED, _LEAST, _STAMP, _LEFT, _CREDIT, _SCANS, _IS_SHALLOW = range(8)

_TERMS_PER_SCAN = 10  # Multiply-adds of the factor that take as long as reading one list entry.
_MOST_CREDIT = 3_000_000  # A millisecond of work may be lost before the search gives up.
# At a patience of 1, the search may read twice as many list entries as a mesh needs.
_SCANS_IN_ALL, _SCANS_PER_COLUMN = 20_000_000, 400
_SCANS_PER_CALL = 10_000_000  # A tenth of a second, after which Python looks for Ctrl-C.
_AHEAD = 8  # A neighbour's list is fetched this many turns early, and its node twice as many.


class Ordering(NamedTuple):
    order: Indices
    degrees: Indices  # Of the leading columns at their turn, without the dense ones; then n.
    n_peeled: int  # The leading columns that went all at once.


def minimum_degree(G: SparseDD, patience: float, log: Log, *, shallow: bool = False) -> Ordering:
    """Order a symmetric matrix whose rows start with the diagonal. Dense columns come last."""
    n = G.height
    cells, nodes = np.empty(len(G.hi) * 5 // 4 + 4 * n, np.uint32), np.empty((n, 9), np.int64)
    heads, state = np.empty((2, n + 1), np.int64), np.zeros(8, np.int64)
    state[_IS_SHALLOW] = shallow
    order, degrees = np.empty(n, np.uint32), np.empty(n, np.uint32)
    densest = int(max(10 * math.sqrt(n), 4 * len(G.hi) / n))
    _start(G.starts, G.columns, densest, cells, nodes, heads, state, order, degrees)
    n_peeled, left = state.item(_ORDERED), state.item(_LEFT)
    n_sparse, most_scans = n_peeled + left, patience * (_SCANS_IN_ALL + _SCANS_PER_COLUMN * left)
    is_over, scans = False, 0
    while left:
        if state.item(_USED) + n > len(cells):
            cells = np.concatenate([cells, np.empty(len(cells) // 2, np.uint32)])
        _search(cells, nodes, heads, state, order, degrees, 0 if is_over else _SCANS_PER_CALL)
        # Give up as soon as the pace shows that the budget will not reach half of what is left.
        pace = (state.item(_SCANS) - scans) / max(left - state.item(_LEFT), 1)
        scans, left = state.item(_SCANS), state.item(_LEFT)
        is_over |= scans + pace * left / 2 > most_scans
        if left:
            log.progress(f"ordered {(n_sparse - left) / n:.0%} of the columns")
    if shallow:
        _sort_trunk(G, order, degrees[:n_sparse])
    return Ordering(order, degrees, n_peeled)


def _sort_trunk(G: SparseDD, order: Indices, degrees: Indices) -> None:
    """Sort the last clique and the dense columns after it, so that the most connected come last.

    Their own order causes no fill, but every path through them starts at its first neighbour.
    """
    meets_all_later = degrees == np.arange(len(degrees))[::-1]
    trunk = order[1 + np.flatnonzero(~meets_all_later).max(initial=-1) :]
    trunk[:] = trunk[G.lengths[trunk].argsort(kind="stable")]


@helper
def _score(nodes: OutInts2, i: int) -> int:
    return min(signed(nodes[i, _DEGREE] + nodes[i, _HEIGHT]), len(nodes))


@helper
def _enlist(nodes: OutInts2, heads: OutInts2, i: int) -> None:
    """Put a variable in the list of those of its score."""
    first = heads[0, _score(nodes, i)]
    nodes[i, _NEXT], nodes[i, _PREVIOUS], heads[0, _score(nodes, i)] = first, _NONE, i
    if first != _NONE:
        nodes[first, _PREVIOUS] = i


@helper
def _delist(nodes: OutInts2, heads: OutInts2, i: int) -> None:
    after, before = nodes[i, _NEXT], nodes[i, _PREVIOUS]
    if after != _NONE:
        nodes[after, _PREVIOUS] = before
    if before != _NONE:
        nodes[before, _NEXT] = after
    else:
        heads[0, _score(nodes, i)] = after


@helper
def _merge(nodes: OutInts2, i: int, into: int) -> None:
    nodes[i, _MEMBER], nodes[into, _MEMBER] = nodes[into, _MEMBER], nodes[i, _MEMBER]
    nodes[into, _HEIGHT] = max(nodes[into, _HEIGHT], nodes[i, _HEIGHT])
    nodes[i, _WEIGHT] = _GONE


@helper
def _fetch_lists(cells: OutIndex, nodes: OutInts2, q: Value, used: np.uint64) -> None:
    last = used - np.uint64(1)
    prefetch(nodes, (cells[min(q + np.uint64(2 * _AHEAD), last)], _START))
    prefetch(cells, (nodes[cells[min(q + np.uint64(_AHEAD), last)], _START],))


@kernel
def _start(
    starts: InIndex,
    columns: InIndex,
    densest: int,
    cells: OutIndex,
    nodes: OutInts2,
    heads: OutInts2,
    state: OutInts1,
    order: OutIndex,
    degrees: OutIndex,
) -> None:
    """Place the dense columns, turn the peeled ones into elements, and list the rest by degree."""
    n, used, one, ordered, left = len(nodes), np.uint64(0), np.uint64(1), 0, len(nodes)
    # These are the fields that neighbours read. They fit a cache that `nodes` does not.
    weights, marks, lengths = np.empty(n, np.int8), np.empty(n, np.uint32), np.empty(n, np.uint32)
    for i in range(n + 1):
        heads[0, i] = heads[1, i] = _NONE
    for i in range(n - 1, -1, -1):
        weights[i], marks[i], degrees[i] = starts[i + 1] - starts[i] <= densest, n, n
        if weights[i] == _GONE:
            left -= 1
            order[left] = i
    for i in range(n):
        first = used
        if weights[i] != _GONE:
            for p in range(np.uint64(starts[i] + 1), np.uint64(starts[i + 1])):
                cells[used] = columns[p]
                used += np.uint64(weights[columns[p]])
        lengths[i] = used - first
        nodes[i, _START], nodes[i, _LENGTH], nodes[i, _DEGREE] = first, lengths[i], lengths[i]
        nodes[i, _WEIGHT], nodes[i, _MEMBER] = weights[i], i
        nodes[i, _MARK], nodes[i, _HEIGHT] = _NONE, 0

    for i in range(n):
        degree, around = signed(lengths[i]), 0
        if weights[i] != _GONE and 10 * degree <= densest:
            for q in range(nodes[i, _START], nodes[i, _START] + degree):
                if weights[cells[q]] <= 0:  # A neighbour has been peeled.
                    around = -1
                    break
                around += lengths[cells[q]]
            if around >= 2 * degree * degree:
                order[ordered], degrees[ordered], nodes[i, _WEIGHT] = i, degree, _ELEMENT
                weights[i], ordered = _ELEMENT, ordered + 1
    left -= ordered

    for i in range(n - 1, -1, -1):
        if weights[i] > 0:
            first = at = np.uint64(nodes[i, _START])
            degree, marks[i] = 0, i
            for q in range(first, first + lengths[i]):
                j = cells[q]
                if weights[j] == _ELEMENT and lengths[j] == 1:
                    continue
                if 10 * degree < 9 * left:
                    reach, stop = np.uint64(q), q + one  # A variable reaches itself,
                    if weights[j] == _ELEMENT:  # and an element its variables.
                        _fetch_lists(cells, nodes, q, used)
                        reach = np.uint64(nodes[j, _START])
                        stop = reach + lengths[j]
                    for r in range(reach, stop):
                        degree, marks[cells[r]] = degree + (marks[cells[r]] != i), i
                cells[at], at = j, at + one
            nodes[i, _LENGTH], nodes[i, _DEGREE] = at - first, degree
            _enlist(nodes, heads, i)
    state[_ORDERED] = ordered
    state[_USED], state[_STAMP], state[_LEFT], state[_CREDIT] = used, n, left, _MOST_CREDIT // 10


@kernel
def _search(
    cells: OutIndex,
    nodes: OutInts2,
    heads: OutInts2,
    state: OutInts1,
    order: OutIndex,
    degrees: OutIndex,
    most_scans: int,
) -> None:
    """Eliminate variables of least degree. With no scans or no credit, take the rest as listed."""
    n, limit = len(nodes), state[_SCANS] + most_scans
    while state[_LEFT] and state[_USED] + n <= len(cells) and state[_SCANS] <= limit:
        while heads[0, state[_LEAST]] == _NONE:
            state[_LEAST] += 1
        pivot, before = heads[0, state[_LEAST]], state[_LEFT]
        _delist(nodes, heads, pivot)
        state[_LEFT] -= nodes[pivot, _WEIGHT]
        degree = n
        if most_scans and state[_CREDIT] >= 0:
            scans = _form_element(cells, nodes, heads, state, pivot)
            scans += _update_variables(cells, nodes, heads, state, pivot)
            nodes[pivot, _HEIGHT] += state[_IS_SHALLOW] * (before - state[_LEFT])
            degree = _relist_variables(cells, nodes, heads, state, pivot)
            left = state[_LEFT]
            saved = (before - left) * min(left * left - degree * degree, 2 * _MOST_CREDIT) // 2
            state[_CREDIT] = min(state[_CREDIT] + saved - _TERMS_PER_SCAN * scans, _MOST_CREDIT)
            state[_SCANS] += scans
        for members in range(before - state[_LEFT] - 1, -1, -1):
            order[state[_ORDERED]], degrees[state[_ORDERED]] = pivot, min(degree + members, n)
            state[_ORDERED] += 1
            pivot = nodes[pivot, _MEMBER]


@helper
def _form_element(
    cells: OutIndex, nodes: OutInts2, heads: OutInts2, state: OutInts1, pivot: int
) -> int:
    """List the pivot's variables, and absorb its elements. Return the entries read.

    Afterwards its variables bear the stamp, and every element next to them bears the stamp plus
    the weight of its variables that are not the pivot's.
    """
    state[_STAMP] += len(nodes) + 1
    stamp, first, at, scans = state[_STAMP], state[_USED], state[_USED], 0
    nodes[pivot, _WEIGHT] = _GONE
    for q in range(nodes[pivot, _START], nodes[pivot, _START] + nodes[pivot, _LENGTH]):
        e, reach, count = cells[q], q, 1
        if nodes[e, _WEIGHT] == _ELEMENT:
            reach, count, nodes[e, _WEIGHT] = nodes[e, _START], nodes[e, _LENGTH], _GONE
        scans += count
        for r in range(np.uint64(reach), np.uint64(reach + count)):
            i = cells[r]
            if nodes[i, _WEIGHT] > 0 and nodes[i, _MARK] != stamp:
                _delist(nodes, heads, signed(i))
                cells[at], nodes[i, _MARK] = i, stamp
                at += 1
    nodes[pivot, _START], nodes[pivot, _LENGTH] = first, at - first
    for q in range(first, at):
        i = cells[q]
        start, weight = nodes[i, _START], nodes[i, _WEIGHT]
        for r in range(np.uint64(start), np.uint64(start + nodes[i, _LENGTH])):
            e = cells[r]  # No branch: whether it is an element is hard to predict.
            mark, whole = nodes[e, _MARK], stamp + nodes[e, _DEGREE]
            less = (mark if mark >= stamp else whole) - weight
            nodes[e, _MARK] = less if nodes[e, _WEIGHT] == _ELEMENT else mark
    return scans


@helper
def _update_variables(
    cells: OutIndex, nodes: OutInts2, heads: OutInts2, state: OutInts1, pivot: int
) -> int:
    """Prune the lists of the pivot's variables, bound their other degree, and hash the lists."""
    stamp, scans = state[_STAMP], 0
    n_buckets = min(len(nodes), 8 * nodes[pivot, _LENGTH] + 1)  # More would only miss the cache.
    for q in range(nodes[pivot, _START], nodes[pivot, _START] + nodes[pivot, _LENGTH]):
        i = signed(cells[q])
        first = at = nodes[i, _START]
        outside = key = 0
        scans += 2 * nodes[i, _LENGTH] + 8
        for r in range(np.uint64(first), np.uint64(first + nodes[i, _LENGTH])):
            j = cells[r]
            weight, beyond = nodes[j, _WEIGHT], nodes[j, _MARK] - stamp
            is_kept = signed((weight != _GONE) & (beyond != 0))  # Otherwise the pivot covers it.
            outside += (beyond if weight == _ELEMENT else weight) & -is_kept
            cells[np.uint64(at)], key, at = j, key + (j & -is_kept), at + is_kept
        # With no other neighbours it goes with the pivot, unless it would bring a taller subtree.
        if at == first and nodes[i, _HEIGHT] <= nodes[pivot, _HEIGHT]:
            state[_LEFT] -= nodes[i, _WEIGHT]
            _merge(nodes, i, pivot)
        else:
            cells[at], nodes[i, _LENGTH] = pivot, at + 1 - first
            nodes[i, _DEGREE], bucket = min(nodes[i, _DEGREE], outside), key % n_buckets
            nodes[i, _NEXT], nodes[i, _PREVIOUS], heads[1, bucket] = heads[1, bucket], bucket, i
    return scans


@helper
def _relist_variables(
    cells: OutIndex, nodes: OutInts2, heads: OutInts2, state: OutInts1, pivot: int
) -> int:
    """Merge the variables whose lists are equal, and list the rest. Return the pivot's degree."""
    first, at, degree = nodes[pivot, _START], nodes[pivot, _START], 0
    state[_STAMP] += len(nodes) + 1
    for q in range(first, first + nodes[pivot, _LENGTH]):
        i = signed(cells[q])
        if nodes[i, _WEIGHT] > 0:
            bucket = nodes[i, _PREVIOUS]
            i, heads[1, bucket] = heads[1, bucket], _NONE
            while i != _NONE:
                j, length = nodes[i, _NEXT], nodes[i, _LENGTH]
                if j != _NONE and nodes[i, _WEIGHT] > 0:
                    state[_STAMP] += 1
                    for r in range(nodes[i, _START], nodes[i, _START] + length):
                        nodes[cells[r], _MARK] = state[_STAMP]
                    while j != _NONE:
                        r, stop = nodes[j, _START], nodes[j, _START] + length
                        if nodes[j, _WEIGHT] > 0 and nodes[j, _LENGTH] == length:
                            while r < stop and nodes[cells[r], _MARK] == state[_STAMP]:
                                r += 1
                            if r == stop:
                                nodes[i, _WEIGHT] += nodes[j, _WEIGHT]
                                _merge(nodes, j, i)
                        j = nodes[j, _NEXT]
                i = nodes[i, _NEXT]
    for q in range(first, first + nodes[pivot, _LENGTH]):
        if nodes[cells[q], _WEIGHT] > 0:
            cells[at], degree = cells[q], degree + nodes[cells[q], _WEIGHT]
            at += 1
    for q in range(first, at):
        i = signed(cells[q])
        nodes[i, _DEGREE] = min(nodes[i, _DEGREE] + degree, state[_LEFT]) - nodes[i, _WEIGHT]
        nodes[i, _HEIGHT] = max(nodes[i, _HEIGHT], nodes[pivot, _HEIGHT])
        state[_LEAST] = min(state[_LEAST], _score(nodes, i))
        _enlist(nodes, heads, i)
    nodes[pivot, _LENGTH], nodes[pivot, _DEGREE], nodes[pivot, _WEIGHT] = (
        at - first,
        degree,
        _ELEMENT,
    )
    state[_USED] = at
    return degree
