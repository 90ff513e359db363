"""Kernels over sparse null vectors, which are the rows of a CSR matrix N."""

import math

import numpy as np

from .._runtime.jit import In1, InIndex, InInts1, Out1, OutIndex, OutInts1, kernel


@kernel
def measure(
    starts: InIndex, columns: InIndex, hi: In1, norms: In1, growths: Out1, shares: Out1
) -> None:
    """Write each vector's ‖D·v‖, and each entry's share of that, or 1 if it is zero."""
    for i in range(len(growths)):
        entries, squares = range(np.uint64(starts[i]), np.uint64(starts[i + 1])), 0.0
        for p in entries:
            shares[p] = abs(hi[p]) * norms[columns[p]]
            squares += shares[p] * shares[p]
        growths[i] = growth = math.sqrt(squares)
        for p in entries:
            shares[p] = shares[p] / growth if growth > 0 else 1.0


@kernel
def find_basic(
    columns: InIndex, free: InInts1, ones: int, places: OutIndex, basic: OutInts1
) -> int:
    """List and count the columns that N uses, other than the free ones and the first `ones`.

    `places` comes as zeros, and gets their places in that list, counted from 1.
    """
    for p in range(len(columns)):
        places[columns[p]] = columns[p] >= ones
    for i in range(len(free)):
        places[free[i]] = 0
    count = 0
    for j in range(len(places)):
        if places[j]:
            basic[count], places[j] = j, count + 1
            count += 1
    return count


@kernel
def basic_part(
    starts: InIndex,
    columns: InIndex,
    hi: In1,
    lo: In1,
    free: InInts1,
    places: InIndex,
    units: In1,
    squares: Out1,
    new_starts: OutIndex,
    new_columns: OutIndex,
    new_hi: Out1,
    new_lo: Out1,
) -> None:
    """Copy N's basic columns in other units, in which each vector's free entry is still 1.

    Entry j is divided by units[j], a power of two. `squares` gets each new row's squared norm.
    """
    at = np.uint64(0)
    for i in range(len(free)):
        new_starts[i], own, total = at, units[free[i]], 0.0
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            if places[columns[p]]:
                scale = own / units[columns[p]]
                new_columns[at], new_hi[at] = places[columns[p]] - 1, hi[p] * scale
                new_lo[at] = lo[p] * scale if len(lo) else 0.0
                total, at = total + new_hi[at] * new_hi[at], at + np.uint64(1)
        squares[i] = total
    new_starts[len(free)] = at
