"""Moments whose Gram matrix is sparse, and the pass over rows in memory that forms them."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._kernels import csr
from .._kernels.csr import NONE, SparseDD
from .._kernels.dd import DD
from .._kernels.loading import COUNT
from .._kernels.powers import powers_of_two
from .._runtime import memory, threads
from .._runtime.jit import Floats, Integers, Mask
from .blocks import Block, SparseBlock
from .local import LocalRows
from .moments import Additive, Moments, check_no_underflow
from .reader import Reader, Span

# Each block has a Gram matrix of its own, so larger ones mean fewer merges but more cache misses.
_BLOCK_ENTRIES = 2**20
_ENTRIES_PER_COLUMN = 8  # A block also costs a visit to every column, as much as this many entries.
_WORK_PER_ENTRY = 30  # In the multiply-adds of `threads.thread_count`.
_BYTES_PER_KEPT_ENTRY = 40  # At a fit's peak: the rows and a scaled copy, with their low words.


@dataclass(frozen=True, kw_only=True)
class SparseMoments(Additive):
    """The weighted Gram matrix of A = [1, X, y] is the whole of `upper`, plus UᵀU for `long_rows`.

    A row of k entries fills a k×k block of the Gram matrix, so it can be cheaper to keep the row.
    """

    upper: SparseDD  # Rows start with the diagonal. A target's row has nothing else.
    long_rows: SparseDD  # Sorted, and multiplied by the roots of their weights.

    @classmethod
    def of(cls, moments: "Moments | SparseMoments") -> "SparseMoments":
        if isinstance(moments, SparseMoments):
            return moments
        width, count = len(moments.exponents), moments.n_targets
        design = SparseDD.of(DD(np.triu(np.dstack([moments.gram, moments.cross]))))
        places = np.arange(count + 1, dtype=np.uint32)
        targets = SparseDD(
            places, places[:-1] + moments.n_design, moments.squares[0], moments.squares[1], width
        )
        upper = csr.stack([design, targets], width)
        return cls(upper=upper, long_rows=SparseDD.empty(0, width), **moments.statistics())

    def __sizeof__(self) -> int:
        arrays = *self.upper.arrays, *self.long_rows.arrays, self.exponents, self.survey
        return sum(array.nbytes for array in arrays)

    def squares(self) -> DD:
        """Return each column's squared norm."""
        squares, U = self.upper.diagonal(), self.long_rows
        if not U.height:
            return squares
        return squares + U.column_squares

    def folded(self) -> "SparseMoments":
        """Return the same moments with no long rows."""
        U = self.long_rows
        if not U.height:
            return self
        csr.require_entries(float(U.lengths.max()) ** 2 / 2, "XᵀX")
        upper = csr.total([self.upper, U.gram(full_rows=self.n_design)])
        return replace(self, upper=upper, long_rows=SparseDD.empty(0, U.width))

    def dense(self) -> Moments:
        n, squares = self.n_design, self.squares()
        exponents = self.normalising_exponents(squares.hi)
        scale = powers_of_two(self.exponents - exponents)
        G, cross = self.folded().upper.mirrored(scale, np.zeros(n))
        return Moments(
            gram=G.dense().parts,
            cross=cross.parts,
            squares=squares.parts[:, n:] * scale[n:] * scale[n:],
            **self.statistics(exponents=exponents),
        )

    def _is_filled(self) -> Mask:
        is_filled: Mask = self.survey[COUNT] > 0
        is_filled[: self.ones] = self.n_rows > 0  # The survey may leave out the ones.
        return is_filled

    def _scaled_products(self, scale: Floats) -> dict[str, Any]:
        G, U = self.upper, self.long_rows
        return {
            "upper": G.scaled(np.repeat(scale, G.lengths)).scaled(scale[G.columns]),
            "long_rows": U.scaled(scale[U.columns]),
        }

    def _added_products(self, other: Self) -> dict[str, Any]:
        return {
            "upper": csr.total([self.upper, other.upper]),
            "long_rows": csr.stack([self.long_rows, other.long_rows], len(self.exponents)),
        }


def sparse_moments(rows: LocalRows, longest: float = math.inf) -> SparseMoments:
    """Keep rows with over `longest` entries out of the Gram matrix.

    The rows are read once, or twice if their squares would overflow or underflow unscaled.
    """
    reader = rows.reader
    if not longest:
        _require_room_for_rows(reader)
    rows.log.say("reading {:,} rows", reader.n_rows)
    moments = _read(rows, np.zeros(reader.width, np.int64), longest)
    if (exponents := rows.safer_exponents(moments.survey)) is not None:
        moments = _read(rows, exponents, longest)
    if reader.weights is not None:
        check_no_underflow(moments.squares().hi, moments.survey)
    return moments


def _require_room_for_rows(reader: Reader) -> None:
    """Refuse to keep all the rows, if memory or 32-bit positions could not hold them."""
    count = reader.entries
    if not reader.is_sparse:
        count -= reader.X.size - np.count_nonzero(reader.X)
    cause = f"X and y have {count:.1e} non-zeros, which the fit keeps in place of XᵀX, so it"
    way_out = "Reduce the rows, or the entries in each row."
    if count > csr.MOST_ENTRIES:
        raise MemoryError(f"{cause} is past the limit of {csr.MOST_ENTRIES:.1e}. {way_out}")
    memory.require(float(_BYTES_PER_KEPT_ENTRY * count), cause, way_out)


class _Pieces(NamedTuple):
    """The Gram matrices and the long rows of some spans, not yet put together."""

    grams: list[SparseDD]
    long_rows: list[SparseDD]


def _read(rows: LocalRows, exponents: Integers, longest: float) -> SparseMoments:
    reader = rows.reader
    size = max(_BLOCK_ENTRIES, 2 * _ENTRIES_PER_COLUMN * reader.width * reader.is_sparse)

    def of_span(span: Span) -> _Pieces:
        A, weights, U = _split(span.whole(), longest)
        return _Pieces([A.gram(weights, reader.ones + reader.n_features)], [U])

    def add(a: _Pieces, b: _Pieces) -> _Pieces:
        grams = a.grams + b.grams
        # Merge once the newcomers outweigh the sum, so that each entry is merged only a few times.
        if sum(len(G.hi) for G in grams[1:]) > max(len(grams[0].hi), 8 * size):
            grams = [csr.total(grams)]
        return _Pieces(grams, a.long_rows + b.long_rows)

    count = threads.thread_count(
        _WORK_PER_ENTRY * (reader.entries - _ENTRIES_PER_COLUMN * reader.width)
    )
    rounds = reader.entries // (count * size) + 1
    if not longest and reader.is_sparse:  # Joining the spans' rows would copy them all again.
        count = rounds = 1
    pieces, survey = reader.fold(
        of_span, exponents, count, add=add, rounds=rounds, surveys=True, log=rows.log
    )
    return SparseMoments(
        upper=csr.total(pieces.grams),
        long_rows=csr.stack(pieces.long_rows, reader.width),
        exponents=exponents,
        survey=survey,
        **reader.statistics(),
    )


def entries_of(block: Block) -> SparseDD:
    block = block if isinstance(block, SparseBlock) else block.converted()
    return csr.filled(block.starts, block.columns, block.values, NONE, block.width)


def _split(block: Block, longest: float) -> tuple[SparseDD, Floats, SparseDD]:
    """Return the short rows, their weights, and the long rows times the roots of theirs."""
    A, weights = entries_of(block), NONE if block.weights is None else block.weights
    if longest >= block.width or not (is_long := A.lengths > longest).any():
        return A, weights, SparseDD.empty(0, block.width)
    U = A if is_long.all() else A.take(np.flatnonzero(is_long))
    if len(weights):
        root = DD.of(np.sqrt(weights[is_long]))
        root = (root + DD.of(weights[is_long]) / root).scaled(np.array(0.5))  # A Newton step.
        U, weights = U.with_values(U.values * root[U.rows]), weights[~is_long]
    return A.take(np.flatnonzero(~is_long)), weights, U
