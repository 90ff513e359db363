"""Gaussian elimination on the rows of a sparse matrix of double-doubles, one row at a time.

Each row loses its entries in the pivot columns of the rows above it, and then picks its own pivot.
The rows are inexact, so each carries a few random samples of its error through the same steps.
Those tell which entries are only what a cancellation left, and which are sure enough to be pivots.
"""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime import threads
from .._runtime.jit import (
    Floats,
    In1,
    InIndex,
    Integers,
    Out1,
    Out2,
    OutIndex,
    OutInts1,
    helper,
    kernel,
    signed,
)
from .._runtime.log import Log
from .arithmetic import add_product, multiply, reciprocal
from .csr import SparseDD, filled, require_entries

# Entries below this share of their row are the arithmetic's noise, after a solve has magnified it.
NOISE_SHARE = 1e-22
_DOUBT = 10  # An entry is taken for zero up to this many times its error.
# An entry within this factor of the largest can be the pivot, however large the row's error.
NEAR_LARGEST = 10
_TERMS_PER_CALL = 20_000_000  # A tenth of a second, after which Python looks for Ctrl-C.
_HI, _LO, _NOISE, _IS_LISTED = range(4)  # What the work space holds for each column.


class PivotRule(NamedTuple):
    """Of the entries x that are sure enough, the pivot has the highest log₂|x| + its bias.

    A row's size, and an entry's, are measured with the columns times their norms.
    """

    biases: Floats  # For each column. One with −inf is a pivot only if the row has no other.
    loyalty: float = 0.0  # If positive, a further bias for the row's own column, which is sure.
    least_share: float = 0.0  # A sure entry has this share of its row,
    least_over_error: float = 0.0  # and is this many times the row's error.


class Echelon(NamedTuple):
    """Each row is 1 in its pivot column, where the rows below it are 0."""

    rows: SparseDD
    pivots: Integers
    errors: Floats  # A row of samples for each row, whose norm is that row's error.

    def take(self, rows: Integers) -> "Echelon":
        return Echelon(self.rows.take(rows), self.pivots[rows], self.errors[rows])


def eliminated(given: Echelon, norms: Floats, tol: float, rule: PivotRule, log: Log) -> Echelon:
    """Bring independent rows into echelon form. The `pivots` given are just their own columns.

    No entry over a tenth of `tol`, as a share of the row that it came from, is taken for zero.
    """
    A, pivots, errors = given.rows, given.pivots.copy(), given.errors.copy()
    source = A.starts, A.columns, A.hi, A.values.parts[1]
    owners, noises, x = np.full(A.width, A.height), np.empty(A.height), np.zeros((A.width, 4))
    settings = norms, tol, rule.biases, rule.loyalty, rule.least_share, rule.least_over_error
    starts, columns, hi, lo = np.zeros_like(A.starts), A.columns[:0], A.hi[:0], A.hi[:0]
    done = 0
    while done < A.height:
        threads.checkpoint()
        log.progress(f"reduced {done:,} of {A.height:,} null vectors")
        if (used := int(starts[done])) + A.width > len(columns):
            room = used + max(used, len(A.hi)) + A.width
            require_entries(room, "The null space of X")
            columns, hi, lo = _grown(columns, room), _grown(hi, room), _grown(lo, room)
        state = done, pivots, owners, errors, noises, x
        done = _eliminate(*(source + settings + state), starts, columns, hi, lo)
    return Echelon(filled(starts, columns, hi, lo, A.width), pivots, errors)


def _grown(values: NDArray[Any], size: int) -> NDArray[Any]:
    grown = np.empty(size, values.dtype)
    grown[: len(values)] = values
    return grown


@kernel
def _eliminate(
    a_starts: InIndex,
    a_columns: InIndex,
    a_hi: In1,
    a_lo: In1,
    norms: In1,
    tol: float,
    biases: In1,
    loyalty: float,
    least_share: float,
    least_over_error: float,
    first: int,
    pivots: OutInts1,
    owners: OutInts1,
    errors: Out2,
    noises: Out1,
    x: Out2,
    starts: OutIndex,
    columns: OutIndex,
    hi: Out1,
    lo: Out1,
) -> int:
    """Write the rows from `first` on, while there is room. Return the first one left.

    `owners` has the row whose pivot each column is, or else the height. x comes and goes as zeros.
    """
    height, terms = len(pivots), 0
    for i in range(first, height):
        start = stop = signed(starts[i])
        if start + len(x) > len(columns) or terms > _TERMS_PER_CALL:
            return i
        # Scatter the row into x. Its pattern gathers in `columns`, where the row will be written.
        waiting, squares = [height], 0.0  # A heap of the rows above whose pivots it has.
        for p in range(a_starts[i], a_starts[i + 1]):
            squares += (a_hi[p] * norms[a_columns[p]]) ** 2
        noise = _noise(errors[i], math.sqrt(squares), tol)
        for p in range(a_starts[i], a_starts[i + 1]):
            j = a_columns[p]
            x[j, _HI], x[j, _LO], x[j, _NOISE], x[j, _IS_LISTED] = a_hi[p], a_lo[p], noise, 1.0
            columns[stop], stop = j, stop + 1
            if owners[j] < height:
                heapq.heappush(waiting, owners[j])

        # Subtract those rows, the highest first, since it can fill in the pivots of lower ones.
        while waiting[0] < height:
            k = heapq.heappop(waiting)
            pivot = pivots[k]
            if abs(x[pivot, _HI]) * norms[pivot] <= x[pivot, _NOISE]:
                continue
            by, by_lo = -x[pivot, _HI], -x[pivot, _LO]
            noise, terms = abs(by) * noises[k], terms + signed(starts[k + 1] - starts[k])
            for sample in range(errors.shape[1]):
                errors[i, sample] += by * errors[k, sample]
            for q in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                j = columns[q]
                if not x[j, _IS_LISTED]:
                    x[j, _IS_LISTED], columns[stop], stop = 1.0, j, stop + 1
                    if owners[j] < height:
                        heapq.heappush(waiting, owners[j])
                small = by * lo[q] + by_lo * hi[q]
                x[j, _HI], x[j, _LO] = add_product(x[j, _HI], x[j, _LO], by, hi[q], small)
                x[j, _NOISE] = max(x[j, _NOISE], noise)

        # Gather what is left above the noise.
        end, squares, largest = start, 0.0, 0.0
        for p in range(start, stop):
            j = columns[p]
            size, is_own = abs(x[j, _HI]) * norms[j], loyalty > 0 and j == pivots[i]
            if owners[j] == height and x[j, _HI] and (size >= x[j, _NOISE] or is_own):
                columns[end], hi[end], lo[end], end = j, x[j, _HI], x[j, _LO], end + 1
                squares += size * size
                largest = max(largest, size if biases[j] > -math.inf else 0.0)
            x[j, _HI] = x[j, _LO] = x[j, _NOISE] = x[j, _IS_LISTED] = 0.0

        size = math.sqrt(squares)
        least = max(least_share * size, least_over_error * _norm(errors[i]))
        least = min(least, largest / NEAR_LARGEST)
        at, best = start, -math.inf
        for p in range(start, end):
            j = columns[p]
            is_own = loyalty > 0 and j == pivots[i]
            if biases[j] > -math.inf and (is_own or abs(hi[p]) * norms[j] >= least):
                score = np.log2(abs(hi[p])) + biases[j] + (loyalty if is_own else 0.0)
                if score > best:
                    at, best = p, score

        by, by_lo = reciprocal(hi[at], lo[at])
        for p in range(start, end):
            hi[p], lo[p] = multiply(hi[p], lo[p], by, by_lo)
        for sample in range(errors.shape[1]):
            errors[i, sample] *= by
        hi[at], lo[at], starts[i + 1] = 1.0, 0.0, end
        pivots[i], owners[columns[at]] = columns[at], i
        noises[i] = _noise(errors[i], abs(by) * size, tol)
    return height


@helper
def _norm(samples: Floats) -> float:
    squares = 0.0
    for sample in samples:
        squares += sample * sample
    return math.sqrt(squares)


@helper
def _noise(errors: Floats, size: float, tol: float) -> float:
    """Return the size up to which an entry is taken for zero, in a row of this size."""
    return min(max(_DOUBT * _norm(errors), NOISE_SHARE * size), tol / 10 * size)
