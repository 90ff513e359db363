"""What X's pattern says about the cost of XᵀX and of its factor, before either is formed."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._factors.dual import dense_columns
from .._kernels.csr import Indices
from .._kernels.norms import column_squares
from .._rows.gram import AnyMoments
from .._rows.moments import Moments
from .._rows.reader import Reader, as_indices
from .._runtime.jit import Floats, InIndex, Integers, OutIndex, OutInts1, kernel
from .._runtime.lazy import cached_property
from .._solve.options import Budgets
from .._sparse.definite import MOST_LONG_ROWS, most_long_rows
from .reading import DENSE, SPARSE, SPARSE_SHARE, Layout

# Nanoseconds, roughly, to form a sparse G: for each product, each entry of X and each entry of G.
_SPARSE_PRODUCT, _SPARSE_VISIT, _SPARSE_ENTRY = 2.5, 25, 20
_SAVED_IN_RUN = 1.5  # Of a product, if its columns are neighbours and so are summed by vectors.
# The same for a dense G: for each product of sparse rows or of dense ones, and for each entry of G.
_SCATTERED_PRODUCT, _DENSE_PRODUCT, _DENSE_ENTRY = 1.6, 0.15, 25
_SAMPLED_ENTRIES = 10_000
_SMALL_GRAM = 2  # A product with a triangle of this many times X's entries takes as long as with X.
_BITS = 32  # Each stands for a column that was drawn.
_SEEDS = 8  # The columns whose neighbourhoods are followed.
_LEAST_GROWTH = 2  # Of a neighbourhood, with each step. One on a mesh soon grows more slowly.
_EVEN = 5  # No column of an even pattern has this many times the mean count, and a few more.


@dataclass(frozen=True)
class Pattern:
    n_rows: int
    n_columns: int
    lengths: Floats  # The entries in each row, or in a sample of the rows if X is a dense array.
    starts: Indices | None = None  # These two are X's pattern, if X is sparse.
    columns: Indices | None = None
    n_ones_and_targets: int = 0
    formed_layout: Layout | None = None  # These two describe a G that has been formed already.
    formed_entries: int = 0

    @classmethod
    def of(cls, reader: Reader) -> Self:
        X, m, n = reader.X, reader.n_rows, reader.n_features
        if reader.is_sparse:
            starts, columns = as_indices(X.indptr), as_indices(X.indices[: X.indptr[-1]])
            return cls(m, n, np.diff(starts).astype(np.float64), starts, columns, reader.width - n)
        sample = X[:: max(m // (MOST_LONG_ROWS + 1), 1)]
        return cls(
            m, n, np.count_nonzero(sample, axis=1) * 1.0, n_ones_and_targets=reader.width - n
        )

    @classmethod
    def of_moments(cls, moments: AnyMoments) -> Self:
        m, n = moments.n_rows, moments.n_features
        if isinstance(moments, Moments):
            entries = int(np.count_nonzero(moments.gram[0])) // 2
            return cls(m, n, np.zeros(1), formed_layout=DENSE, formed_entries=entries)
        if entries := len(moments.upper.hi):
            return cls(m, n, np.zeros(1), formed_layout=SPARSE, formed_entries=entries)
        U = moments.long_rows
        return cls(m, n, U.lengths.astype(np.float64), U.starts, U.columns)

    @cached_property
    def entries(self) -> float:
        return float(
            self.formed_entries + self.n_rows * self.lengths.sum() / max(len(self.lengths), 1)
        )

    @cached_property
    def products(self) -> float:
        """Those that forming a triangle of XᵀX takes."""
        squares = float(column_squares(self.lengths[:, None])[0])
        return self.n_rows * squares / max(len(self.lengths), 1) / 2

    @property
    def gram_entries(self) -> float:
        """A bound on those in a triangle of XᵀX, as if no two rows shared a pair of columns."""
        return self.formed_entries or min(self.products, self.n_columns**2 / 2)

    @cached_property
    def has_small_gram(self) -> bool:
        """Whether XᵀX is about as small as X, by the neighbours of a sample of its columns."""
        if self.starts is None or self.columns is None or not len(self.columns):
            return self.gram_entries <= _SMALL_GRAM * self.entries
        # A column is drawn in proportion to its entries, and so stands for 1/count of its row of G.
        drawn = self.columns[np.random.default_rng(0).integers(len(self.columns), size=_BITS)]
        sources, reached = np.zeros((2, len(self.counts)), np.uint32)
        np.bitwise_or.at(sources, drawn, _bits(_BITS))
        _spread(self.starts, self.columns, len(sources), sources, reached)
        per_entry = _count_bits(reached, _BITS) / self.counts[drawn]
        return bool(per_entry.mean() / 2 <= _SMALL_GRAM)

    @cached_property
    def counts(self) -> Integers:
        """The entries in each column of a sparse X."""
        assert self.columns is not None
        counts = np.zeros(max(self.n_columns, int(self.columns.max(initial=0)) + 1), np.int64)
        _count(self.columns, counts)
        return counts

    @property
    def is_even(self) -> bool:
        """Whether X is sparse, and its columns have about equally many entries."""
        return self.columns is not None and self.counts.max() < _EVEN * (self.counts.mean() + _EVEN)

    @property
    def is_wide(self) -> bool:
        """Whether X has more columns than rows, without those that are empty."""
        if self.formed_layout is not None or self.n_columns <= self.n_rows:
            return False
        return self.columns is None or int(np.count_nonzero(self.counts)) > self.n_rows

    @property
    def dual_products(self) -> float:
        """Those that forming a triangle of X·Xᵀ takes, without X's dense columns."""
        if self.columns is None:
            return self.entries**2 / self.n_columns / 2
        counts = self.counts[~dense_columns(self.counts, self.n_rows)]
        return float(np.square(counts, dtype=np.float64).sum()) / 2

    def without_long_rows(self, budgets: Budgets) -> "Pattern":
        """Return the pattern of the rows that go into G. A few long ones are better kept out."""
        is_long = self.lengths + self.n_ones_and_targets > budgets.long_row
        if self.n_columns <= budgets.fewest_for_long_rows or not is_long.any():
            return self
        if np.count_nonzero(is_long) > most_long_rows(self.n_columns):
            return self
        return replace(self, lengths=self.lengths * ~is_long, starts=None, columns=None)

    @property
    def is_gram_dense(self) -> bool:
        """Whether XᵀX is quicker to form as a dense matrix."""
        m, n = self.n_rows, self.n_columns
        if self.formed_layout is not None:
            return self.formed_layout == DENSE
        if self.columns is None and self.entries > SPARSE_SHARE * m * n:
            return True
        as_dense = min(_SCATTERED_PRODUCT * self.products, _DENSE_PRODUCT * m * n * n)
        as_sparse = (
            (_SPARSE_PRODUCT - _SAVED_IN_RUN * self._share_in_runs) * self.products
            + (_SPARSE_VISIT + self.n_ones_and_targets) * (self.entries + m)
            + _SPARSE_ENTRY * self.gram_entries
        )
        return as_dense + _DENSE_ENTRY * n * n <= as_sparse

    @property
    def _share_in_runs(self) -> float:
        if self.columns is None or not len(sample := self.columns[:_SAMPLED_ENTRIES]):
            return 0.0
        return np.count_nonzero(np.diff(sample) == 1) / len(sample)

    def fills_past(self, work: float, budgets: Budgets) -> bool:
        """Whether a factor of XᵀX would clearly take more work than this, in any order.

        Eliminating a connected set of columns joins all its neighbours into one dense block. An
        order starts with the rare columns, so follow the neighbourhood of a few columns through
        the rarest alone. On a mesh or a band it grows as a power of the steps, and on a panel it
        stops, and a good order can then cut X apart. If it keeps doubling until that block is too
        large, X is like a random matrix, and no order helps.
        """
        size = math.cbrt(6 * max(work, 0.0))  # The columns of a dense block that takes that work.
        if self.formed_layout is not None or self.n_columns <= size:
            return False
        short = self.without_long_rows(budgets)
        if short.lengths.max(initial=0) > size:
            return True
        if self.starts is None or self.columns is None:
            return short.entries > SPARSE_SHARE * self.n_rows * self.n_columns
        counts = self.counts
        # Take the rarer half of the columns that such a block leaves.
        if (n_rare := int(np.count_nonzero(counts) - size) // 2) <= 0:
            return False
        # Ties go by position, so that no more than these count as rare.
        places = np.argpartition(np.where(counts, counts, self.n_rows + 1), n_rare)[:n_rare]
        is_rare = np.zeros(len(counts), np.bool_)
        is_rare[places] = True
        places = np.flatnonzero(is_rare & (counts > 1))

        reached = np.zeros(len(counts), np.uint32)  # A bit for each seed.
        bits = _bits(_SEEDS)
        if len(places):
            reached[places[(np.arange(_SEEDS) * 2 + 1) * len(places) // (2 * _SEEDS)]] = bits
        longest = len(counts) if short is self else int(budgets.long_row)
        blocks = np.ones(_SEEDS, np.int64)
        while reached.any():
            _spread(self.starts, self.columns, longest, reached * is_rare, reached)
            grown = _count_bits(reached[~is_rare], _SEEDS)
            if grown.max() > size:
                return True
            reached &= bits[grown >= _LEAST_GROWTH * blocks].sum(dtype=np.uint32)
            blocks = np.maximum(grown, 1)
        return False


def _bits(count: int) -> Indices:
    return np.uint32(1) << np.arange(count, dtype=np.uint32)


def _count_bits(masks: Indices, count: int) -> Integers:
    """Return how many of the masks have each of the first bits."""
    masks = masks[masks > 0]
    return np.array([np.count_nonzero(masks & bit) for bit in _bits(count)])


@kernel
def _count(columns: InIndex, counts: OutInts1) -> None:
    for column in columns:
        counts[column] += 1


@kernel
def _spread(
    starts: InIndex, columns: InIndex, longest: int, sources: InIndex, reached: OutIndex
) -> None:
    """Give each column the bits of all the sources that share a short row with it."""
    for i in range(len(starts) - 1):
        first, stop, bits = np.uint64(starts[i]), np.uint64(starts[i + 1]), np.uint32(0)
        for p in range(first, stop):
            bits |= sources[columns[p]]
        if bits and stop - first <= longest:
            for p in range(first, stop):
                reached[columns[p]] |= bits
