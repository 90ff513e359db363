"""Choose from counted costs how to hold the Gram matrix: dense, sparse, or as the rows."""

import functools
import math
from typing import cast

import numpy as np

from .._kernels import csr
from .._kernels.norms import column_squares
from .._rows import Chunked, Source
from .._rows.gram import AnyMoments
from .._rows.local import LocalRows
from .._rows.moments import Moments
from .._rows.reader import Reader
from .._rows.sparse_moments import SparseMoments, sparse_moments
from .._runtime import memory
from .._runtime.jit import Floats
from .._sparse.definite import LONG_ROW, MOST_LONG_ROWS, are_few_and_long, most_long_rows
from .dual import dense_columns
from .options import Options
from .route import forced

SPARSE_SHARE = 0.25  # A dense array's Gram matrix is eliminated if at most this full.
# Up to here the paper's method on all of G takes about as long as setting up an elimination.
_FEW_COLUMNS = 100
_SAMPLE = 10_000
_WORTH_FORMING = 3e7  # Entries of G, beyond a few for each of X's.
# Wide X with long rows has a much larger Gram matrix than X·Xᵀ, and many dense null vectors.
_WORTH_FORMING_IF_WIDE = 2e6
_FEW_COLUMNS_FOR_DUAL = 500  # Up to here even dense null vectors of XᵀX cost little.
_DUAL_TERMS_RATIO = 30  # X·Xᵀ may take this many times the products of XᵀX to form.
# Each part of a stream is over this many times the size of the next. So an entry is merged a
# logarithmic number of times, and the parts take at most twice the memory of the first.
_PART_RATIO = 2
# The longest row that goes into a sparse G, where all rows do and where none does.
_ALL_ROWS_IN_GRAM, _NO_ROWS_IN_GRAM = math.inf, 0


def read(rows: Source, options: Options, *, may_use_dual: bool = False) -> AnyMoments:
    """Read the rows once, into the moments that are cheaper to form. Each chunk chooses its own.

    `may_use_dual` says that only a solution is wanted, so that X·Xᵀ may stand in for XᵀX.
    """
    if not isinstance(rows, LocalRows):
        each = functools.partial(read, options=Options(alpha=options.alpha))
        moments: AnyMoments = cast(Chunked, rows).sum(each, add)
        if isinstance(moments, Moments):  # The workers may have had more memory.
            require_dense(moments.n_features, moments.n_targets)
        return moments
    reader, longest = rows.reader, forced().longest_row
    if longest is None and not forced().is_dense:
        if may_use_dual and options.suits_dual and not options.alpha and _is_dual_sparse(reader):
            longest = _NO_ROWS_IN_GRAM
        else:
            longest = _longest_in_sparse_gram(reader, options.alpha, options.may_iterate)
    if longest is not None:
        return sparse_moments(rows, longest)
    try:
        require_dense(reader.n_features, reader.y.shape[1])
    except MemoryError:
        if reader.n_features <= LONG_ROW or _row_lengths(reader).max(initial=0) > LONG_ROW:
            raise
        return sparse_moments(rows)  # It is slower, but short rows may leave it small enough.
    return rows.moments()


def require_dense(n: int, n_targets: int) -> None:
    """Refuse the paper's method on all of G, unless its arrays will fit in memory."""
    memory.require_dense_factor(n)
    if n_targets > 1:
        memory.require(
            memory.BYTES_PER_ENTRY_OF_R * float(n) * (n + n_targets),
            f"X has {n:,} columns and y has {n_targets:,}, so the fit",
            "Fit the targets in groups.",
        )


def add(a: AnyMoments, b: AnyMoments) -> AnyMoments:
    """Add moments of either layout. Once some rows have paid for a dense matrix, it stays."""
    if not a.n_rows or not b.n_rows:
        return a if a.n_rows else b
    if isinstance(a, Moments) or isinstance(b, Moments):
        return a.dense() + b.dense()
    both = a + b
    is_full = len(both.upper.hi) > SPARSE_SHARE * both.n_features**2 / 2
    has_too_many = both.long_rows.height > most_long_rows(both.n_features)
    return both.folded() if is_full or has_too_many else both


def total(parts: list[AnyMoments]) -> AnyMoments:
    return functools.reduce(add, reversed(parts))  # The smallest first.


def extended(parts: list[AnyMoments], batch: AnyMoments) -> list[AnyMoments]:
    """Return a stream's parts with one more batch, or refuse it if their total would not fit.

    A small batch is not merged with a large sum, which would cost as much as that sum each time.
    """
    parts = [*(part for part in parts if part.n_rows), batch]
    while len(parts) > 1 and (
        _PART_RATIO * parts[-1].__sizeof__() >= parts[-2].__sizeof__() or not parts[-1].n_rows
    ):
        parts[-2:] = [add(*parts[-2:])]
    sparse = [part for part in parts if isinstance(part, SparseMoments)]
    if sum(part.long_rows.height for part in sparse) > most_long_rows(batch.n_features):
        return extended([], total(parts)) if len(parts) > 1 else extended([], sparse[0].folded())
    require_room(parts)
    return parts


def require_room(parts: list[AnyMoments], more_entries: int = 0) -> None:
    """Refuse sparse parts whose total would not fit. A solve starts from both its triangles."""
    sizes = [len(part.upper.hi) for part in parts if isinstance(part, SparseMoments)]
    if len(sizes) == len(parts):
        csr.require_entries(2 * (sum(sizes) + more_entries), "XᵀX")


def _longest_in_sparse_gram(reader: Reader, alpha: float, may_iterate: bool) -> float | None:
    """Return the length past which rows stay out of a sparse G, or None if G should be dense."""
    m, n = reader.n_rows, reader.n_features
    if n <= _FEW_COLUMNS:
        return None
    lengths = _row_lengths(reader)
    keeps_long = n > 2 * LONG_ROW and (m > n or not may_iterate) and are_few_and_long(lengths, n)
    if keeps_long:
        lengths = lengths * (lengths <= LONG_ROW)
    entries = float(lengths.sum()) * m / max(len(lengths), 1)
    terms = float(column_squares(lengths[:, None])[0]) * m / max(len(lengths), 1) / 2
    size = min(terms, n * n / 2)
    if may_iterate and not _is_worth_forming(m, n, entries, terms, alpha):
        return _NO_ROWS_IN_GRAM
    if keeps_long:
        return LONG_ROW
    if not reader.is_sparse and entries > SPARSE_SHARE * m * n:
        return None
    # Nanoseconds, roughly.
    as_sparse = 2.5 * terms + (25 + reader.width - n) * (entries + m) + 20 * size
    as_dense = min(1.6 * terms, 0.15 * m * n * n) + 25.0 * n * n
    if as_sparse >= as_dense:
        as_sparse -= 1.5 * terms * _share_in_runs(reader)
    return _ALL_ROWS_IN_GRAM if as_sparse < as_dense else None


def _is_worth_forming(m: int, n: int, entries: float, terms: float, alpha: float) -> bool:
    """Whether to iterate on XᵀX rather than on X, given X's entries and the products in XᵀX."""
    is_wide = m < n and n > 2 * LONG_ROW and terms > 10 * entries
    most = (0 if alpha else _WORTH_FORMING_IF_WIDE) if is_wide else _WORTH_FORMING + 5 * entries
    return min(terms, n * n / 2) <= most


def is_worth_folding(moments: SparseMoments, alpha: float) -> bool:
    """Whether to form XᵀX from rows that were held in the hope of a cheap X·Xᵀ."""
    lengths = moments.long_rows.lengths - float(moments.ones + moments.n_targets)
    sizes = moments.n_rows, moments.n_features, lengths.sum(), np.square(lengths).sum() / 2
    return forced().longest_row is None and _is_worth_forming(*sizes, alpha)


def _is_dual_sparse(reader: Reader) -> bool:
    """Whether X is wide, and X·Xᵀ is not much more work to form than XᵀX."""
    X, m = reader.X, reader.n_rows
    if not reader.is_sparse or reader.n_features <= max(m, _FEW_COLUMNS_FOR_DUAL):
        return False
    counts = np.bincount(X.indices[: X.indptr[-1]])
    terms = np.square(counts[~dense_columns(counts, m)], dtype=np.float64).sum()
    most = _DUAL_TERMS_RATIO * np.square(_row_lengths(reader)).sum()
    return bool(np.count_nonzero(counts) > m and terms <= most)


def _share_in_runs(reader: Reader) -> float:
    """Estimate the share of entries that follow their neighbour, and so are summed by vectors."""
    if not reader.is_sparse:
        return 0.0
    sample = reader.X.indices[:_SAMPLE]
    return np.count_nonzero(sample[1:] - sample[:-1] == 1) / max(len(sample), 1)


def _row_lengths(reader: Reader) -> Floats:
    """Return the entries in each row of X, or in a sample of them if X is a dense array."""
    X = reader.X
    if reader.is_sparse:
        return np.asarray(X.indptr[1:] - X.indptr[:-1], np.float64)
    step = 1 if len(X) <= MOST_LONG_ROWS else len(X) // (MOST_LONG_ROWS + 1)
    return np.asarray(np.count_nonzero(X[::step], axis=1), np.float64)
