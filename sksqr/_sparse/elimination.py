"""G = L·Lᵀ in double-double, skipping the columns that fail the rank test or nearly fail it.

Each supernode takes in the updates of earlier supernodes, and then factors itself. G's columns have
norms below 1, and so have L's rows, so one anchor serves every sum; see `_kernels.product`.

The rank test needs ‖D·v‖, for the v that takes a column's predecessors out of it. Four random rows
rᵀD are carried below G. Elimination turns their entries into rᵀD·v, whose mean square estimates it.
"""

import functools
import math
import threading
from typing import NamedTuple, TypeAlias

import numpy as np

from .._kernels.arithmetic import (
    Value,
    add,
    add_product,
    multiply,
    reciprocal,
    renormalise,
    square_root,
)
from .._kernels.csr import Indices, SparseDD
from .._kernels.gustavson import four_columns
from .._kernels.lanes import (
    WIDTH,
    aligned,
    fma,
    gather,
    load,
    parted,
    prefetch,
    repeated,
    scatter,
    spread,
    store,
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
    Out2,
    Out3,
    OutIndex,
    helper,
    kernel,
    signed,
)
from .._runtime.log import Log
from . import schedule
from .strips import ANCHORED, plus_strip, spread_entry
from .structure import FIRST, ROWS, STRIP, UPDATES, VALUES, WIDEST, Structure

OPEN, KEPT, DROPPED, DEFERRED = range(4)  # The verdicts on a column.
INVERSE, INVERSE_LO, RESIDUAL, GROWTH = range(4)  # The fields of a pivot.

# Where a supernode's values start, the distance between its strips, its rows, and where they are
# mapped.
Source: TypeAlias = tuple[int, int, int, int]

_ANCHOR = 3.0
# An anchor's rounding errors do not shrink with the terms, so thousands of equal small updates,
# such as the levels of a fixed effect make, would drift. Updates with this few terms do without it,
# and are no slower.
_SHALLOW = 2
_AHEAD = 8  # Entries are fetched this many turns early, and what locates them twice as many.
_RUN = 8  # Terms between renormalisations.


class Eliminated(NamedTuple):
    """In the numbering of the structure."""

    values: Floats  # Each supernode as strips of four rows. A skipped column holds zeros.
    pivots: Floats  # For each column, 1/Lⱼⱼ or else 0, ‖X·v‖, and about ‖D·v‖.
    verdicts: Indices


def probes(n: int) -> Floats:
    """Return four fixed random columns of unit variance."""
    return _probes(1 << max(n - 1, 1).bit_length())[:n] if n <= 2**16 else _probes.__wrapped__(n)


@functools.cache
def _probes(n: int) -> Floats:
    values = np.random.default_rng(0).uniform(-math.sqrt(3), math.sqrt(3), (n, WIDTH))
    values.flags.writeable = False
    return values


def eliminate(
    G: SparseDD,
    norms: Floats,
    structure: Structure,
    verdicts: Indices,
    limits: tuple[float, float],
    log: Log,
) -> Eliminated:
    """Decide the OPEN columns: drop one if ‖X·v‖ ≤ limits[0]·‖D·v‖, and defer it at limits[1]."""
    order, places, supernodes, _, rows, sources, offsets, _ = structure
    values, pivots = aligned(supernodes.item(-1, VALUES)), np.zeros((len(order), 4))
    verdicts = verdicts.take(order)
    problem = *G.arrays, norms, probes(len(order)), *limits
    layout = order, places, supernodes, rows, sources, offsets
    # The largest supernode's entries, and a spare place for each of its columns.
    room = int((supernodes[1:, VALUES] - supernodes[:-1, VALUES]).max(initial=0)) // 2 + WIDEST
    scratch: dict[int, tuple[Floats, Indices]] = {}

    def run(some: Integers, stages: Integers, first: int, last: int, is_final: bool) -> None:
        if (thread := threading.get_ident()) not in scratch:
            scratch[thread] = aligned(1, room, 2), np.empty(2 * len(order) + 16, np.uint32)
        task = some, stages, first, last, is_final
        _factor(*problem, *layout, *task, *scratch[thread], values, pivots, verdicts)

    schedule.run(run, structure, log)
    return Eliminated(values, pivots, verdicts)


@kernel
def _factor(
    starts: InIndex,
    columns: InIndex,
    hi: In1,
    lo: In1,
    norms: In1,
    probes: In2,
    tol: float,
    doubt: float,
    order: InIndex,
    places: InIndex,
    supernodes: InInts2,
    rows: InIndex,
    sources: InIndex,
    offsets: InIndex,
    some: InInts1,
    stages: InInts1,
    first_stage: int,
    last_stage: int,
    is_final: bool,
    W: Out3,
    maps: OutIndex,
    L: Out1,
    pivots: Out2,
    verdicts: OutIndex,
) -> None:
    """Apply to some supernodes the updates of the stages given, and factor them if `is_final`.

    A supernode is worked on in W, column by column, each with a spare place at its end.
    """
    n = len(order)
    for s in some:
        first, top, base = supernodes[s, FIRST], supernodes[s, ROWS], supernodes[s, VALUES]
        width, height = supernodes[s + 1, FIRST] - first, supernodes[s + 1, ROWS] - top
        for r in range(height):
            maps[rows[top + r]] = r
        maps[n] = height  # Padding.
        for c in range(width):
            at, column = c * (height + 1), order[first + c]
            later = order[min(first + c + 2 * _AHEAD, n - 1)]
            prefetch(starts, (later,))
            prefetch(norms, (later,))
            prefetch(probes, (later, 0))
            later = starts[order[min(first + c + _AHEAD, n - 1)]]
            prefetch(columns, (later,))
            for q in range(later, later + 2 * STRIP, STRIP):
                prefetch(hi, (q,))
                prefetch(lo, (q,))
            for q in range(np.uint64(at), np.uint64(at + height + 1)):
                W[0, q, 0] = W[0, q, 1] = 0.0
            if first_stage:  # Take up where an earlier call left off.
                for r in range(0, height, WIDTH):
                    held = base + (r // WIDTH * width + c) * STRIP
                    scatter(W, 0, _four(at + r), load(L, (held,)), load(L, (held + WIDTH,)))
                continue
            for p in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
                if places[columns[p]] >= first + c:
                    place = np.uint64(at + maps[places[columns[p]]])
                    W[0, place, 0], W[0, place, 1] = hi[p], lo[p]
            for r in range(WIDTH):
                W[0, at + height - WIDTH + r, 0] = norms[column] * probes[column, r]

        # After the earlier supernodes, each four of this one's columns update the next four.
        n_updates = supernodes[s + 1, UPDATES] - supernodes[s, UPDATES]
        for u in range(n_updates + (width + WIDTH - 1) // WIDTH * is_final):
            if u < n_updates:
                _fetch(supernodes, rows, sources, offsets, L, pivots, supernodes[s, UPDATES] + u)
                source = signed(sources[supernodes[s, UPDATES] + u])
                if not first_stage <= stages[source] < last_stage:
                    continue
                start = stop = signed(offsets[supernodes[s, UPDATES] + u])
                depth = supernodes[source + 1, FIRST] - supernodes[source, FIRST]
                while rows[supernodes[source, ROWS] + stop] < first + width:
                    stop += 1
            else:
                source, start = s, WIDTH * (u - n_updates)
                stop, depth = min(start + WIDTH, width), start
            while depth and pivots[supernodes[source, FIRST] + depth - 1, INVERSE] == 0.0:
                depth -= 1
            top = supernodes[source, ROWS]
            bottom = supernodes[source + 1, ROWS] - top
            for r in range(start & -WIDTH, bottom):
                at = maps[rows[np.uint64(top + r)]] if r >= start else height
                maps[np.uint64(n + 8 + r)] = at  # Where the source's row lies in W.
            stride = STRIP * (supernodes[source + 1, FIRST] - supernodes[source, FIRST])
            source_at = supernodes[source, VALUES], stride, bottom, n + 8
            if depth > (_SHALLOW if u < n_updates else 0):
                _subtract_many(W, height, maps, L, source_at, start, stop, depth)
            elif u < n_updates:
                for k in range(depth):
                    _subtract_one(W, height, maps, L, source_at, start, stop, k)
            for c in range(start, start if u < n_updates else stop):
                j = first + c
                _decide(W, height, c, norms[order[j]], tol, doubt, pivots, verdicts, j)
                _write(W, L, base, width, height, c, c, pivots[j, INVERSE], pivots[j, INVERSE_LO])
                if c + 1 < stop:
                    _subtract_one(W, height, maps, L, source_at, c + 1, stop, c)
        for c in range(0 if is_final else width):
            _write(W, L, base, width, height, c, signed(0), 1.0, 0.0)


@helper
def _fetch(
    supernodes: Integers,
    rows: Indices,
    sources: Indices,
    offsets: Indices,
    L: Floats,
    pivots: Floats,
    update: int,
) -> None:
    """Fetch what later updates will read. Most are too small to hide the waits."""
    prefetch(supernodes, (sources[min(update + 2 * _AHEAD, len(sources) - 1)], ROWS))
    update = min(update + _AHEAD, len(sources) - 1)
    s, start = sources[update], signed(offsets[update])
    first = supernodes[s, FIRST]
    stride = STRIP * (supernodes[s + 1, FIRST] - first)
    prefetch(pivots, (first, INVERSE))
    prefetch(rows, (supernodes[s, ROWS] + start,))
    for r in range(start, start + WIDTH * WIDTH, WIDTH):
        prefetch(L, (entry(supernodes[s, VALUES], stride, r),))


@helper
def _four(first: int) -> Value:
    return first, first + 1, first + 2, first + 3


@helper
def _subtract_many(
    W: Floats,
    height: int,
    maps: Indices,
    L: Floats,
    source: Source,
    start: int,
    stop: int,
    depth: int,
) -> None:
    """Subtract L[start:, :depth]·L[start:stop, :depth]ᵀ of the source from the supernode in W."""
    base, stride, bottom, spare = source
    for c in range(start & -WIDTH, stop, WIDTH):
        own = entry(base, stride, c)
        for r in range(c, bottom, WIDTH):
            at, k = entry(base, stride, r), 0
            hi, lo = repeated(spread(_ANCHOR)), repeated(spread(0.0))
            while k < STRIP * depth:
                end = min(k + STRIP * _RUN, STRIP * depth)
                while k < end:
                    b = repeated(load(L, (at + k,))), repeated(load(L, (at + k + WIDTH,)))
                    hi, lo = plus_strip((hi, lo), L, own + k, b, ANCHORED)
                    k += STRIP
                if k < STRIP * depth:
                    hi, lo = renormalise(hi, lo)
            highs, lows = parted(hi), parted(lo)
            for i in range(WIDTH):
                if start <= c + i < stop:
                    _subtract(W, height, maps, spare + c + i, spare + r, highs[i], lows[i])


@helper
def entry(base: int, stride: int, row: int) -> int:
    """Return where a row's first high word lies, in a supernode whose strips are `stride` apart."""
    return base + (row >> 2) * stride + (row & 3)


@helper
def _subtract(W: Floats, height: int, maps: Indices, c: int, r: int, hi: Value, lo: Value) -> None:
    four = _in_column(maps, height, c, four_columns(maps, np.uint64(r)))
    highs, lows = gather(W, 0, four)
    highs, lows = add(highs, lows, spread(_ANCHOR) - hi, -lo)
    scatter(W, 0, four, highs, lows)


@helper
def _subtract_one(
    W: Floats, height: int, maps: Indices, L: Floats, source: Source, start: int, stop: int, k: int
) -> None:
    """Subtract L[start:, k]·L[start:stop, k]ᵀ of the source from the supernode in W."""
    base, stride, bottom, spare = source
    for r in range(start & -WIDTH, bottom, WIDTH):
        at, four = entry(base, stride, r) + STRIP * k, four_columns(maps, np.uint64(spare + r))
        b, b_lo = -load(L, (at,)), -load(L, (at + WIDTH,))
        for c in range(start, min(stop, r + WIDTH)):
            at = entry(base, stride, c) + STRIP * k
            places = _in_column(maps, height, spare + c, four)
            (a, a_lo), (highs, lows) = spread_entry(L, at), gather(W, 0, places)
            small = fma(a, b_lo, a_lo * b)
            highs, lows = add_product(highs, lows, a, b, small)
            scatter(W, 0, places, highs, lows)


@helper
def _in_column(maps: Indices, height: int, c: int, four: Value) -> Value:
    """Return the places in W of four rows of a column."""
    at = maps[np.uint64(c)] * (height + 1)
    return at + four[0], at + four[1], at + four[2], at + four[3]


@helper
def _decide(
    W: Floats,
    height: int,
    c: int,
    norm: float,
    tol: float,
    doubt: float,
    pivots: Floats,
    verdicts: Indices,
    j: int,
) -> None:
    at, squares = c * (height + 1), 0.0
    for r in range(at + height - WIDTH, at + height):
        squares += W[0, r, 0] * W[0, r, 0]
    pivot, pivot_lo = add(W[0, at + c, 0], 0.0, W[0, at + c, 1], 0.0)  # After cancellation.
    residual, growth = math.sqrt(max(pivot, 0.0)), max(norm, math.sqrt(squares / WIDTH))
    pivots[j, RESIDUAL], pivots[j, GROWTH] = residual, growth
    if verdicts[j] == OPEN:
        is_dependent, is_doubtful = residual <= tol * growth, residual <= doubt * growth
        verdicts[j] = DROPPED if is_dependent else DEFERRED if is_doubtful else KEPT
    if verdicts[j] == KEPT:
        root, root_lo = square_root(pivot, pivot_lo)
        pivots[j, INVERSE], pivots[j, INVERSE_LO] = reciprocal(root, root_lo)


@helper
def _write(
    W: Floats,
    L: Floats,
    base: int,
    width: int,
    height: int,
    c: int,
    top: int,
    by: float,
    by_lo: float,
) -> None:
    """Write column c from row `top` down, times a number."""
    for r in range(top & -WIDTH, height, WIDTH):
        highs, lows = gather(W, 0, _four(c * (height + 1) + r))
        highs, lows = multiply(highs, lows, spread(by), spread(by_lo))
        at = entry(base, STRIP * width, r) + STRIP * c
        store(L, (at,), highs)
        store(L, (at + WIDTH,), lows)
