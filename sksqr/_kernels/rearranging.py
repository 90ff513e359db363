"""Kernels that move the entries of a CSR matrix of double-doubles. An empty `lo` stays empty."""

import numpy as np

from .._runtime.jit import (
    In1,
    InIndex,
    InInts1,
    InMask,
    Out1,
    Out2,
    Out3,
    OutIndex,
    Strided3,
    kernel,
)
from .arithmetic import add


@kernel
def take(
    starts: InIndex,
    columns: InIndex,
    hi: In1,
    lo: In1,
    rows: InInts1,
    new_starts: OutIndex,
    new_columns: OutIndex,
    new_hi: Out1,
    new_lo: Out1,
) -> None:
    """Copy some rows."""
    at = np.uint64(0)
    for k, i in enumerate(rows):
        new_starts[k] = at
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            new_columns[at], new_hi[at] = columns[p], hi[p]
            if len(lo):
                new_lo[at] = lo[p]
            at += np.uint64(1)
    new_starts[len(rows)] = at


@kernel
def keep(
    starts: InIndex,
    columns: InIndex,
    hi: In1,
    lo: In1,
    is_kept: InMask,
    new_starts: OutIndex,
    new_columns: OutIndex,
    new_hi: Out1,
    new_lo: Out1,
) -> None:
    """Copy the entries marked."""
    at = np.uint64(0)
    for i in range(len(starts) - 1):
        new_starts[i] = at
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            if is_kept[p]:
                new_columns[at], new_hi[at] = columns[p], hi[p]
                if len(lo):
                    new_lo[at] = lo[p]
                at += np.uint64(1)
    new_starts[len(starts) - 1] = at


@kernel
def compress(A: Strided3, starts: OutIndex, columns: OutIndex, hi: Out1, lo: Out1) -> None:
    """List the entries of a dense matrix whose high words are not zero."""
    at = np.uint64(0)
    for i in range(A.shape[1]):
        starts[i] = at
        for j in range(A.shape[2]):
            if A[0, i, j] != 0.0:
                columns[at], hi[at], lo[at] = j, A[0, i, j], A[1, i, j]
                at += np.uint64(1)
    starts[A.shape[1]] = at


@kernel
def first_entries(starts: InIndex, hi: In1, lo: In1, out: Out2) -> None:
    """Write the two parts of each row's first entry, or zeros for an empty row."""
    for i in range(len(starts) - 1):
        is_filled = starts[i] < starts[i + 1]
        out[0, i] = hi[starts[i]] if is_filled else 0.0
        out[1, i] = lo[starts[i]] if is_filled and len(lo) else 0.0


@kernel
def transpose(
    starts: InIndex,
    columns: InIndex,
    hi: In1,
    lo: In1,
    new_starts: OutIndex,
    rows: OutIndex,
    new_hi: Out1,
    new_lo: Out1,
) -> None:
    """Write the transpose, or only its pattern if `new_hi` and `new_lo` are empty.

    `new_starts` comes as zeros, with one spare place at its end.
    """
    one, two = np.uint64(1), np.uint64(2)
    for p in range(len(rows)):
        new_starts[columns[p] + two] += one
    for j in range(2, len(new_starts)):
        new_starts[j] += new_starts[j - 1]
    for i in range(len(starts) - 1):
        for q in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            at = new_starts[columns[q] + one]
            new_starts[columns[q] + one], rows[at] = at + one, i
            if len(new_hi):
                new_hi[at] = hi[q]
            if len(new_lo):
                new_lo[at] = lo[q]


@kernel
def count_mirrored(starts: InIndex, columns: InIndex, new_starts: OutIndex) -> None:
    """Find the rows of `mirror`. `new_starts` comes as zeros."""
    n, one = len(new_starts) - 1, np.uint64(1)
    for i in range(n):
        own = 1
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            if i < columns[p] < n:
                own += 1
                new_starts[columns[p] + one] += one
        new_starts[i + 1] += new_starts[i] + own  # The rows above have all had their turn.


@kernel
def mirror(
    starts: InIndex,
    columns: InIndex,
    hi: In1,
    lo: In1,
    scale: In1,
    penalty: In1,
    ends: OutIndex,
    new_starts: InIndex,
    new_columns: OutIndex,
    new_hi: Out1,
    new_lo: Out1,
    cross: Out3,
    first: int,
    last: int,
) -> None:
    """Scale an upper triangle's rows and columns, and write rows first…last of its leading block.

    Each new row starts with its diagonal, plus the penalty, and `ends` comes as the places after
    those. Entries to the right of the block go to `cross`.
    """
    n, one = len(penalty), np.uint64(1)
    for i in range(last):
        diagonal, at = new_starts[i], np.uint64(0)
        if i >= first:
            new_columns[diagonal], new_hi[diagonal], new_lo[diagonal] = i, penalty[i], 0.0
            at = np.uint64(ends[i])
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = columns[p]
            is_wanted_below = first <= j < last and j != i
            if not (is_wanted_below or i >= first):
                continue
            x, x_lo = hi[p] * scale[i] * scale[j], lo[p] * scale[i] * scale[j]
            if is_wanted_below:
                below, ends[j] = ends[j], ends[j] + one
                new_columns[below], new_hi[below], new_lo[below] = i, x, x_lo
            if i < first:
                continue
            if j >= n:
                cross[0, i, j - n], cross[1, i, j - n] = x, x_lo
            elif j == i:
                new_hi[diagonal], new_lo[diagonal] = add(x, x_lo, penalty[i], 0.0)
            else:
                new_columns[at], new_hi[at], new_lo[at] = j, x, x_lo
                at += one


@kernel
def split(
    a_starts: InIndex,
    a_columns: InIndex,
    a_hi: In1,
    a_lo: In1,
    scale: In1,
    starts: OutIndex,
    columns: OutIndex,
    hi: Out1,
    lo: Out1,
    rest: Out3,
) -> None:
    """Copy a matrix with its columns times `scale`. The last ones go to `rest`, which is dense."""
    n, at = len(scale) - rest.shape[2], np.uint64(0)
    for i in range(len(a_starts) - 1):
        starts[i] = at
        for p in range(np.uint64(a_starts[i]), np.uint64(a_starts[i + 1])):
            j = a_columns[p]
            x, x_lo = a_hi[p] * scale[j], a_lo[p] * scale[j] if len(lo) else 0.0
            if j >= n:
                rest[0, i, j - n], rest[1, i, j - n] = x, x_lo
                continue
            columns[at], hi[at] = j, x
            if len(lo):
                lo[at] = x_lo
            at += np.uint64(1)
    starts[-1] = at
