"""Moments whose Gram matrix is sparse, and the sweep over rows in memory that forms them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._kernels import csr
from .._kernels.csr import NONE, SparseDD
from .._kernels.dd import DD
from .._kernels.loading import COUNT, empty_survey
from .._runtime import threads
from .._runtime.jit import Floats, Integers
from .blocks import Block, SparseBlock
from .local import LocalRows
from .moments import (
    MAX_EXPONENT,
    Moments,
    Statistics,
    check_no_underflow,
    exponents_of,
    merge_surveys,
    needs_scaling,
    powers_of_two,
)
from .reader import Reader, is_single_precision

# Each block has a Gram matrix of its own, so larger ones mean fewer merges but more cache misses.
_BLOCK_ENTRIES = 2**20
_ENTRIES_PER_COLUMN = 8  # A block also costs a visit to every column.
_WORK_PER_ENTRY = 30  # In the multiply-adds of `threads.thread_count`.


@dataclass(frozen=True, kw_only=True)
class SparseMoments(Statistics):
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
        return squares + U.gram(full_rows=0).diagonal()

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

    def normalising_exponents(self, squares: Floats) -> Integers:
        """Return the exponents that give columns of these squared norms a norm just below 1."""
        return (self.exponents + exponents_of(np.sqrt(squares))).clip(-MAX_EXPONENT, MAX_EXPONENT)

    def __add__(self, other: "SparseMoments") -> "SparseMoments":
        exponents = np.maximum(self._binding_exponents(), other._binding_exponents())
        exponents[exponents < -MAX_EXPONENT] = 0
        a, b = self._with_exponents(exponents), other._with_exponents(exponents)
        return SparseMoments(
            upper=csr.total([a.upper, b.upper]),
            long_rows=csr.stack([a.long_rows, b.long_rows], len(exponents)),
            **a.statistics(b),
        )

    def _binding_exponents(self) -> Integers:
        """Return the exponents, but one below every other for a column that is all zero so far."""
        is_filled = self.survey[COUNT] > 0
        is_filled[: self.ones] = self.n_rows > 0  # The survey may leave out the ones.
        return np.where(is_filled, self.exponents, -MAX_EXPONENT - 1)

    def _with_exponents(self, exponents: Integers) -> "SparseMoments":
        if np.array_equal(exponents, self.exponents):
            return self
        G, U = self.upper, self.long_rows
        scale = powers_of_two(np.minimum(self.exponents - exponents, 0))
        upper = G.scaled(np.repeat(scale, G.lengths)).scaled(scale[G.columns])
        return replace(self, upper=upper, long_rows=U.scaled(scale[U.columns]), exponents=exponents)


def sparse_moments(rows: LocalRows, longest: float = math.inf) -> SparseMoments:
    """Read the rows once. Keep those with over `longest` entries out of the Gram matrix."""
    reader = rows.reader
    rows.log.say(f"reading {reader.n_rows:,} rows")
    moments = _sweep(rows, np.zeros(reader.width, np.int64), longest)
    if needs_scaling(exponents := rows.entry_exponents(moments.survey)):
        moments = _sweep(rows, exponents, longest)
    if reader.weights is not None:
        check_no_underflow(moments.squares().hi, moments.survey)
    return moments


def _sweep(rows: LocalRows, exponents: Integers, longest: float) -> SparseMoments:
    reader, scale = rows.reader, powers_of_two(-exponents)
    n_design, advance = reader.ones + reader.n_features, rows.log.counter(reader.n_rows)

    def read(span: range) -> tuple[SparseDD, SparseDD, Floats]:
        survey = empty_survey(reader.width)
        block = reader.block(slice(span.start, span.stop), scale, survey)
        A, weights, U = _split(block, longest)
        advance(len(span))
        return A.gram(weights, n_design), U, survey

    count = threads.thread_count(
        _WORK_PER_ENTRY * (reader.entries - _ENTRIES_PER_COLUMN * reader.width)
    )
    size = max(_BLOCK_ENTRIES, _ENTRIES_PER_COLUMN * reader.width * reader.is_sparse)
    spans = reader.spans(count * (reader.entries // (count * size) + 1))
    grams: list[SparseDD] = []
    long_rows: list[SparseDD] = []
    survey = empty_survey(reader.width)
    for first in range(0, len(spans), count):
        for G, U, more in threads.run(read, spans[first : first + count], count):
            grams, long_rows, survey = [*grams, G], [*long_rows, U], merge_surveys(survey, more)
        # Merge once the newcomers outweigh the sum, so that each entry is merged only a few times.
        if sum(len(G.hi) for G in grams[1:]) > max(len(grams[0].hi), 8 * size):
            grams = [csr.total(grams)]
    return SparseMoments(
        upper=csr.total(grams),
        long_rows=csr.stack(long_rows, reader.width),
        exponents=exponents,
        survey=survey,
        **_statistics(reader),
    )


def entries_of(block: Block) -> SparseDD:
    block = block if isinstance(block, SparseBlock) else block.converted()
    size = block.starts[-1]
    return SparseDD(block.starts, block.columns[:size], block.values[:size], NONE, block.width)


def _split(block: Block, longest: float) -> tuple[SparseDD, Floats, SparseDD]:
    """Return the short rows, their weights, and the long rows times the roots of theirs."""
    A, weights = entries_of(block), NONE if block.weights is None else block.weights
    if longest >= block.width or not (is_long := A.lengths > longest).any():
        return A, weights, SparseDD.empty(0, block.width)
    U = A.take(np.flatnonzero(is_long))
    if len(weights):
        root = DD.of(np.sqrt(weights[is_long]))
        root = (root + DD.of(weights[is_long]) / root).scaled(np.array(0.5))  # A Newton step.
        U, weights = U.with_values(U.values * root[U.rows]), weights[~is_long]
    return A.take(np.flatnonzero(~is_long)), weights, U


def _statistics(reader: Reader) -> dict[str, Any]:
    return {
        "n_rows": reader.n_weighted_rows,
        "total_weight": reader.total_weight,
        "least_weight": reader.least_weight,
        "ones": reader.ones,
        "n_features": reader.n_features,
        "single_precision": is_single_precision(reader.X),
    }
