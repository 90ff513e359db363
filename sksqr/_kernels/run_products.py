"""Products, inverses and Cholesky factors of triangles that are stored as runs; see `runs`.

There are two kernels. `pull` adds to each row multiples of its ancestors' rows, which gives A·B and
an inverse. `push` adds multiples of each row to its ancestors' rows, which gives AᵀB and a Cholesky
factor. Either can be limited to the ancestors in a range, so that threads can share the work.

Both take consecutive rows in groups. In postorder, all the ancestors that a group has outside
itself lie on one path, that of its last row. That part of the work is a dense product, and is done
by register tiles. Its sums are in plain doubles unless `exact`.
"""

import math

import numpy as np

from .._runtime.jit import Floats, In1, In2, InInts2, Integers, Out2, helper, kernel
from .arithmetic import add, multiply, reciprocal
from .lanes import WIDTH, load, spread, store
from .runs import LENGTH, PARENT, START, add_multiple, clear_padding
from .tiles import SIDE, across, down, filled, fused, settled, store_tile

GROUP = 32  # The terms of a tile's sum. Its low word is not renormalised, so they must be few.


@helper
def _first_outside(nodes: Integers, j: int, stop: int) -> int:
    """Return the first of j and its ancestors that is not before `stop`."""
    while j < stop:
        j = nodes[np.uint64(j), PARENT]
    return j


@helper
def _find_path(
    nodes: Integers, j: int, lowest: int, highest: int, path: Integers
) -> tuple[int, int]:
    """Note by depth j's ancestors in lowest…highest. Return their depths' range."""
    j = _first_outside(nodes, j, lowest)
    stop = nodes[j, LENGTH]
    while j < highest:
        path[np.uint64(nodes[np.uint64(j), LENGTH] - 1)] = j
        j = nodes[np.uint64(j), PARENT]
    return nodes[j, LENGTH], stop


@helper
def _add_tile(
    out: Floats,
    targets: Integers,
    multiples: Floats,
    B: Floats,
    sources: Integers,
    first: int,
    last: int,
    e: int,
    exact: bool,
    tile: Floats,
) -> None:
    """Add Σₖ multiples[k, r]·B[sources[k] + e…] to each target r's run, if it reaches depth e.

    `targets` holds the runs' starts and lengths.
    """
    hi = lo = filled(0.0)
    if exact:
        low = len(B) - 1
        for k in range(np.uint64(first), np.uint64(last)):
            a, b = down(multiples, (0, k, 0), 0), across(B, (0, sources[k] + e), 0)
            lo = fused(down(multiples, (1, k, 0), 0), b, lo)
            if low:
                lo = fused(a, across(B, (low, sources[k] + e), 0), lo)
            total = hi + a * b  # The two-sum of `arithmetic.add_product_loosely`.
            back = hi - total
            hi, lo = total, settled(lo + (fused(a, b, back) + (hi - (total + back))))
    else:
        for k in range(np.uint64(first), np.uint64(last)):
            hi = fused(down(multiples, (0, k, 0), 0), across(B, (0, sources[k] + e), 0), hi)
    store_tile(tile, (0, 0, 0), hi)
    store_tile(tile, (1, 0, 0), lo)
    for r in range(SIDE):
        if e < targets[1, r]:
            for c in range(0, SIDE, WIDTH):
                to = targets[0, r] + e + c
                if len(out) == 1:
                    store(out, (0, to), load(out, (0, to)) + load(tile, (0, r, c)))
                else:
                    highs, lows = load(out, (0, to)), load(out, (1, to))
                    highs, lows = add(highs, lows, load(tile, (0, r, c)), load(tile, (1, r, c)))
                    store(out, (0, to), highs)
                    store(out, (1, to), lows)


@kernel
def pull(
    nodes: InInts2,
    A: In2,
    B: In2,
    first: int,
    last: int,
    lowest: int,
    highest: int,
    exact: bool,
    inverts: bool,
    out: Out2,
) -> None:
    """Add Σₖ A[j, k]·B[k] to out[j], for the rows j from first…last and the k in lowest…highest.

    `out` may be A. If it `inverts`, `out` is B and starts as zeros. A row that is among its own k
    is then finished as (eⱼ − out[j]) / A[j, j], so that B becomes A⁻¹.
    """
    low = len(A) - 1  # The row of A's low words, and also their weight.
    multiples, tile = np.empty((2, GROUP, SIDE)), np.empty((2, SIDE, SIDE))
    targets, sources = np.empty((2, SIDE), np.int64), np.empty(GROUP, np.int64)
    path, inside = np.empty(len(nodes), np.int64), np.empty(SIDE, np.int64)
    for stop in range(last, first, -SIDE):
        start = max(stop - SIDE, first)
        top, bottom = _find_path(nodes, stop - 1, max(stop, lowest), highest, path)
        for r in range(SIDE):
            j = min(start + r, stop - 1)
            targets[0, r] = nodes[j, START]
            targets[1, r] = nodes[_first_outside(nodes, j, stop), LENGTH] * (start + r < stop)
        # Going down the path reads each entry of A before anything is added to it.
        for depth in range(top, bottom, GROUP):
            count = min(GROUP, bottom - depth)
            for k in range(count):
                sources[k] = nodes[path[depth + k], START]
            for r in range(SIDE):
                at, reach = np.uint64(targets[0, r] + depth), min(targets[1, r] - depth, count)
                for q in range(np.uint64(max(reach, 0))):
                    multiples[0, q, r], multiples[1, q, r] = A[0, at + q], low * A[low, at + q]
                for q in range(np.uint64(max(reach, 0)), np.uint64(count)):
                    multiples[0, q, r] = multiples[1, q, r] = 0.0
            for e in range(0, depth + count, SIDE):
                skipped = max(e - depth, 0)  # These sources' runs end before e.
                _add_tile(out, targets, multiples, B, sources, skipped, count, e, exact, tile)

        for j in range(stop - 1, start - 1, -1) if lowest < stop else range(0, 0, -1):
            to, k, count = nodes[j, START], nodes[j, PARENT] if inverts else j, 0
            while k < stop:
                inside[count], k, count = k, nodes[k, PARENT], count + 1
            for i in range(count - 1, -1, -1):
                source, length = nodes[inside[i], START], nodes[inside[i], LENGTH]
                a, a_lo = A[0, to + length - 1], low * A[low, to + length - 1]
                add_multiple(out, to, a, a_lo, B, source, length)
            if inverts:
                diagonal = to + nodes[j, LENGTH] - 1
                by, by_lo = reciprocal(-A[0, diagonal], -low * A[low, diagonal])
                out[0, diagonal] = -1.0
                _scale(out, to, nodes[j, LENGTH], by, by_lo)


@helper
def _scale(out: Floats, start: int, length: int, by: float, by_lo: float) -> None:
    for e in range(start, start + length, WIDTH):
        if len(out) == 1:
            store(out, (0, e), spread(by) * load(out, (0, e)))
        else:
            hi, lo = multiply(load(out, (0, e)), load(out, (1, e)), spread(by), spread(by_lo))
            store(out, (0, e), hi)
            store(out, (1, e), lo)


@kernel
def push(
    nodes: InInts2,
    A: In2,
    B: In2,
    first: int,
    last: int,
    lowest: int,
    highest: int,
    exact: bool,
    G: In2,
    shifts: In1,
    out: Out2,
) -> bool:
    """Add Σⱼ A[j, k]·B[j] to out[k], for the rows j from first…last and the k in lowest…highest.

    Given `shifts`, A and B are both `out`, which starts as zeros. A row that is among its own k is
    then first finished as a row of the Cholesky factor of G + diag(shifts). Return False if that
    breaks down. The sums stay apart from G until then, so that G's entries do not round them away.
    """
    low, factors = len(A) - 1, len(shifts) > 0
    multiples, tile = np.empty((2, GROUP, SIDE)), np.empty((2, SIDE, SIDE))
    targets, sources = np.empty((2, SIDE), np.int64), np.empty(GROUP, np.int64)
    path, reaches = np.empty(len(nodes), np.int64), np.empty(GROUP, np.int64)
    for start in range(first, last, GROUP):
        stop = min(start + GROUP, last)
        for j in range(start, stop if lowest < stop else start):
            at, length = nodes[j, START], nodes[j, LENGTH]
            if factors:
                for e in range(at, at + length, WIDTH):
                    store(out, (0, e), load(G, (0, e)) - load(out, (0, e)))
                pivot = out[0, at + length - 1] + shifts[j]
                if not 0.0 < pivot < math.inf:
                    return False
                _scale(out, at, length, 1.0 / math.sqrt(pivot), 0.0)
                out[0, at + length - 1] = math.sqrt(pivot)
            k = nodes[j, PARENT] if factors else j
            while k < stop:
                length = nodes[k, LENGTH]
                a, a_lo = A[0, at + length - 1], low * A[low, at + length - 1]
                add_multiple(out, nodes[k, START], a, a_lo, B, at, length)
                k = nodes[k, PARENT]
            clear_padding(nodes, j, out)

        top, bottom = _find_path(nodes, stop - 1, max(stop, lowest), highest, path)
        count, skipped = stop - start, 0
        for k in range(count - 1, -1, -1):
            parent = nodes[start + k, PARENT]
            sources[k] = nodes[start + k, START]
            reaches[k] = reaches[parent - start] if parent < stop else nodes[parent, LENGTH]
        for depth in range(top, bottom, SIDE):
            while reaches[skipped] <= depth:  # Later rows share more of the path.
                skipped += 1
            for r in range(SIDE):
                targets[0, r] = nodes[path[min(depth + r, bottom - 1)], START]
                targets[1, r] = depth + r + 1 if depth + r < bottom else 0
            for q in range(np.uint64(skipped), np.uint64(count)):
                for c in range(0, SIDE, WIDTH):
                    at = sources[q] + depth + c
                    store(multiples, (0, q, c), load(A, (0, at)))
                    store(multiples, (1, q, c), spread(1.0 * low) * load(A, (low, at)))
                for r in range(reaches[q] - depth, SIDE):
                    multiples[0, q, r] = multiples[1, q, r] = 0.0
            for e in range(0, min(depth + SIDE, bottom), SIDE):
                _add_tile(out, targets, multiples, B, sources, skipped, count, e, exact, tile)
    return True
