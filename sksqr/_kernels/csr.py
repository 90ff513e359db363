"""Sparse matrices of double-doubles, with NumPy's notation."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .._runtime import memory, threads
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from . import gustavson, loading, rearranging, sparse
from .dd import DD
from .lanes import padded, zeros

Indices: TypeAlias = NDArray[np.uint32]
# Writes rows from the one given into (starts, columns, hi, lo), and returns the first one left.
Writer: TypeAlias = Callable[[int, Indices, Indices, Floats, Floats], int]

BYTES_PER_ENTRY = 20
NONE = np.empty(0)  # For the low words of plain doubles, and for weights of 1.
_NOWHERE = np.empty(0, np.uint32)
MOST_ENTRIES = 2**30 - 1  # Their positions, and a mirror image's, fit 32 bits.
_WORK_PER_ENTRY = 4  # Of a product with one vector, in the multiply-adds of `threads.thread_count`.


@dataclass
class SparseDD:
    """CSR with no duplicates. Rows need not be sorted. `lo` may be empty.

    It is never changed, but a frozen class takes three times as long to make.
    """

    starts: Indices
    columns: Indices
    hi: Floats
    lo: Floats
    width: int

    @classmethod
    def empty(cls, height: int, width: int) -> Self:
        return cls(np.zeros(height + 1, np.uint32), _NOWHERE, NONE, NONE, width)

    @classmethod
    def of(cls, A: DD) -> Self:
        """Keep a dense matrix's non-zeros."""
        height, width = A.shape
        out = room_for(height, int(np.count_nonzero(A.hi != 0)))
        rearranging.compress(A.parts, *out)
        return cls(*out, width)

    @classmethod
    def written(cls, write: Writer, height: int, width: int, guess: int, name: str) -> "SparseDD":
        """Collect a matrix of unknown size, from a kernel that stops when its room runs out."""
        pieces: list[SparseDD] = []
        starts, first, size = np.empty(height + 1, np.uint32), 0, 0
        while first < height:
            threads.checkpoint()
            room = min(max(guess, size // 2), height * width) + 4 * width
            if size:  # The guess is of the order of what is in memory already.
                require_entries(size + room, name)
            columns, hi, lo = np.empty(room, np.uint32), np.empty(room), np.empty(room)
            last = write(first, starts, columns, hi, lo)
            used = starts.item(last)
            columns, hi, lo = columns[:used], hi[:used], lo[:used]
            if 2 * used <= room:
                columns, hi, lo = columns.copy(), hi.copy(), lo.copy()
            pieces.append(cls(starts[first : last + 1].copy(), columns, hi, lo, width))
            first, size = last, size + used
        return stack(pieces, width, name)

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def lengths(self) -> Integers:
        return (self.starts[1:] - self.starts[:-1]).astype(np.int64)

    @cached_property
    def rows(self) -> Integers:
        """The row of each entry."""
        return np.repeat(np.arange(self.height), self.lengths)

    @property
    def values(self) -> DD:
        return DD(np.array([self.hi, self.lo])) if len(self.lo) else DD.of(self.hi)

    @property
    def arrays(self) -> tuple[Indices, Indices, Floats, Floats]:
        return self.starts, self.columns, self.hi, self.lo

    def with_values(self, values: DD) -> Self:
        return replace(self, hi=values.parts[0], lo=values.parts[1])

    def scaled(self, powers_of_two: Floats) -> "SparseDD":
        """Multiply each entry by its own power of two."""
        lo = self.lo * powers_of_two if len(self.lo) else NONE
        return SparseDD(self.starts, self.columns, self.hi * powers_of_two, lo, self.width)

    def runs(self, count: int) -> list[tuple[int, int]]:
        """Return the bounds of `count` runs of rows that have about equally many entries."""
        if count == 1:
            return [(0, self.height)]
        shares = np.arange(1, count) * (len(self.hi) // count)
        cuts = self.starts.searchsorted(shares.astype(np.uint32)).tolist()
        return list(itertools.pairwise([0, *cuts, self.height]))

    def _by_runs(self, function: Callable[[int, int], None], work: float) -> None:
        """Call a function on the bounds of as many runs as this work is worth threads."""
        if (count := threads.thread_count(work)) == 1:
            function(0, self.height)
        else:
            threads.run(lambda rows: function(*rows), self.runs(count), count)

    def take(self, rows: Integers) -> "SparseDD":
        size = int((self.starts[1:][rows] - self.starts[:-1][rows]).sum())
        out = room_for(len(rows), size, has_lo=len(self.lo) > 0)
        rearranging.take(*self.arrays, np.ascontiguousarray(rows, np.int64), *out)
        return SparseDD(*out, self.width)

    def where(self, is_kept: Mask) -> "SparseDD":
        """Keep the entries marked."""
        if (size := int(np.count_nonzero(is_kept))) == len(self.hi):
            return self
        out = room_for(self.height, size, has_lo=len(self.lo) > 0)
        rearranging.keep(*self.arrays, is_kept, *out)
        return SparseDD(*out, self.width)

    def row_sums(self, values: Floats) -> Floats:
        """Add up one number for each entry."""
        sums = np.empty(self.height)
        gustavson.row_sums(self.starts, np.ascontiguousarray(values, np.float64), sums)
        return sums

    def over_rows(self, operation: np.ufunc, values: NDArray[Any], empty: Any) -> NDArray[Any]:
        """Reduce one value for each entry to one for each row."""
        is_filled, result = self.lengths > 0, np.full(self.height, empty, values.dtype)
        result[is_filled] = operation.reduceat(values, self.starts[:-1][is_filled].view(np.int32))
        return result

    def dense(self) -> DD:
        A = DD.zeros(self.height, self.width)
        loading.expand(self.starts, self.columns, self.hi, A.parts[0])
        if len(self.lo):
            loading.expand(self.starts, self.columns, self.lo, A.parts[1])
        return A

    def rounded(self) -> Any:
        """Return SciPy's matrix of the high words. It must not be changed."""
        arrays = self.hi, self.columns.view(np.int32), self.starts.view(np.int32)
        return csr_array(arrays, (self.height, self.width))

    @cached_property
    def T(self) -> "SparseDD":
        """The transpose, with sorted rows."""
        return self._transposed(np.empty(len(self.hi)), np.empty(len(self.lo)))

    def sorted(self) -> "SparseDD":
        """Return the same matrix with sorted rows."""
        return replace(self).T.T  # A fresh object, so that this one does not cache both copies.

    def _transposed(self, hi: Floats = NONE, lo: Floats = NONE) -> "SparseDD":
        """Write the transpose's values into these arrays. Without them it is only a pattern."""
        starts, rows = np.zeros(self.width + 2, np.uint32), np.empty(len(self.hi), np.uint32)
        rearranging.transpose(*self.arrays, starts, rows, hi, lo)
        return SparseDD(starts[:-1], rows, hi, lo, self.height)

    def times(self, V: DD) -> DD:
        """Return the product with a dense matrix."""
        count = V.shape[1]
        multiply, lanes = gustavson.times_dense, padded(count)
        if count == 1:
            multiply, lanes, parts = gustavson.times_vector, 1, np.ascontiguousarray(V.parts.T)
        elif count == lanes:
            parts = np.ascontiguousarray(V.parts)
        else:
            parts = np.zeros((2, self.width, lanes))
            parts[:, :, :count] = V.parts
        out = np.empty((2, self.height, lanes))
        work = len(self.hi) * (_WORK_PER_ENTRY + lanes // 2)
        self._by_runs(partial(multiply, *self.arrays, parts, out), work)
        return DD(out if count == lanes else out[:, :, :count])

    def transposed_times(self, W: DD) -> DD:
        """Return the transpose's product with a dense matrix, without forming the transpose."""
        count = W.shape[1]
        parts = zeros(2, self.height, padded(count))
        parts[:, :, :count] = W.parts

        def of_run(rows: tuple[int, int]) -> DD:
            starts, out = self.starts[rows[0] : rows[1] + 1], zeros(2, self.width, padded(count))
            own = np.ascontiguousarray(parts[:, slice(*rows)])
            for values in self.hi, self.lo:
                if len(values):
                    sparse.add_transposed_times(starts, self.columns, values, own, out)
            return DD(out)[:, :count]

        n_threads = threads.thread_count(len(self.hi) * padded(count) * _WORK_PER_ENTRY)
        return functools.reduce(operator.add, threads.run(of_run, self.runs(n_threads), n_threads))

    @cached_property
    def column_squares(self) -> DD:
        squares = np.zeros((self.width, 2))
        gustavson.add_column_squares(self.columns, self.hi, self.lo, squares)
        return DD(np.ascontiguousarray(squares.T))

    def split(self, scale: Floats, n: int) -> tuple["SparseDD", DD]:
        """Multiply the columns by powers of two. Return the first n, and the others as dense."""
        rest = DD.zeros(self.height, self.width - n)
        out = room_for(self.height, len(self.hi), has_lo=len(self.lo) > 0)
        rearranging.split(*self.arrays, scale, *out, rest.parts)
        return filled(*out, n), rest

    def __add__(self, other: "SparseDD") -> "SparseDD":
        """Rows keep their first entry, which is this matrix's if it has any."""
        size = len(self.hi) + len(other.hi)
        require_entries(size / 2, "XᵀX")  # As in `stack`.
        out = room_for(self.height, size)
        gustavson.add_rows(*self.arrays, *other.arrays, np.zeros(self.width, np.uint32), *out)
        return filled(*out, self.width)

    def __matmul__(self, other: "SparseDD") -> "SparseDD":
        return other._after(self.arrays, -1, "A sparse product")

    def gram(self, weights: Floats = NONE, full_rows: int | None = None) -> "SparseDD":
        """Return the upper triangle of Aᵀ·diag(weights)·A, for an A with sorted rows.

        Each row starts with its diagonal, and after `full_rows` rows has nothing else.
        """
        full_rows = self.width if full_rows is None else full_rows
        pattern = self._transposed()
        return self._after((pattern.starts, pattern.columns, weights, NONE), full_rows, "XᵀX")

    def _after(
        self, left: tuple[Indices, Indices, Floats, Floats], full_rows: int, name: str
    ) -> "SparseDD":
        right = self.starts[:-1].copy(), self.starts[1:], self.columns, self.hi, self.lo
        sums = np.zeros((2, self.width))

        def write(first: int, starts: Indices, columns: Indices, hi: Floats, lo: Floats) -> int:
            out = starts, columns, hi, lo
            return gustavson.product_rows(*(left + right), full_rows, first, sums, *out)

        guess = len(self.hi) + len(left[1])
        return SparseDD.written(write, len(left[0]) - 1, self.width, guess, name)

    def diagonal(self) -> DD:
        """Return the diagonal of a matrix whose rows start with it."""
        diagonal = np.empty((2, self.height))
        rearranging.first_entries(self.starts, self.hi, self.lo, diagonal)
        return DD(diagonal)

    def mirrored(self, scale: Floats, penalty: Floats) -> tuple["SparseDD", DD]:
        """Turn an upper triangle into the two blocks of `rearranging.mirror`."""
        n = len(penalty)
        require_entries(2 * len(self.hi) + n, "XᵀX")
        starts, cross = np.zeros(n + 1, np.uint32), DD.zeros(n, self.width - n)
        rearranging.count_mirrored(self.starts, self.columns, starts)
        G, ends = SparseDD(starts, *room_for(0, starts.item(n))[1:], n), starts[:-1] + 1
        arguments = *self.arrays, scale, penalty, ends, *G.arrays, cross.parts
        G._by_runs(partial(rearranging.mirror, *arguments), _WORK_PER_ENTRY * len(G.hi))
        return G, cross


def room_for(
    height: int, size: int, has_lo: bool = True
) -> tuple[Indices, Indices, Floats, Floats]:
    """Return the arrays for a kernel to write a matrix of at most `size` entries into."""
    starts, columns = np.empty(height + 1, np.uint32), np.empty(size, np.uint32)
    return starts, columns, np.empty(size), np.empty(size) if has_lo else NONE


def filled(starts: Indices, columns: Indices, hi: Floats, lo: Floats, width: int) -> SparseDD:
    used = starts.item(-1)
    return SparseDD(starts, columns[:used], hi[:used], lo[:used], width)


def diagonal_matrix(values: Floats) -> SparseDD:
    starts = np.arange(len(values) + 1, dtype=np.uint32)
    return SparseDD(starts, starts[:-1], values, NONE, len(values))


def stack(matrices: Sequence[SparseDD], width: int, name: str = "A sparse matrix") -> SparseDD:
    """Put matrices one below another."""
    matrices = [A for A in matrices if A.height]
    if len(matrices) <= 1:
        return matrices[0] if matrices else SparseDD.empty(0, width)
    require_entries(sum(len(A.hi) for A in matrices) / 2, name)  # One copy is in memory already.
    offsets = np.cumsum([0, *(len(A.hi) for A in matrices)], dtype=np.uint32)
    starts = [A.starts[:-1] + offset for A, offset in zip(matrices, offsets, strict=False)]
    has_lo = any(len(A.lo) for A in matrices)
    lows = [A.lo if len(A.lo) or not has_lo else np.zeros(len(A.hi)) for A in matrices]
    return SparseDD(
        np.concatenate([*starts, offsets[-1:]]),
        np.concatenate([A.columns for A in matrices]),
        np.concatenate([A.hi for A in matrices]),
        np.concatenate(lows),
        width,
    )


def total(matrices: Sequence[SparseDD]) -> SparseDD:
    """Add matrices of one shape. Rows that all start with the diagonal still do."""
    half = len(matrices) // 2
    return total(matrices[:half]) + total(matrices[half:]) if half else matrices[0]


def require_entries(count: float, name: str) -> None:
    """Refuse a sparse matrix that memory, or 32-bit positions, could not hold twice over."""
    if count <= MOST_ENTRIES and memory.has_room(2.0 * BYTES_PER_ENTRY * count):
        return
    cause = f"{name} has about {count:.1e} non-zeros or more, so it"
    way_out = "Reduce the columns or the entries in each row."
    memory.require(2.0 * BYTES_PER_ENTRY * count, cause, way_out)
    if count > MOST_ENTRIES:
        raise MemoryError(f"{cause} is past the limit of {MOST_ENTRIES:.1e}. {way_out}")
