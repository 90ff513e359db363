"""Choose from counted costs how to hold the Gram matrix: dense, sparse, or as the rows."""

from typing import TypeAlias

import numpy as np

from .._rows import Source
from .._rows.local import LocalRows
from .._rows.moments import Moments
from .._rows.reader import Reader
from .._rows.sparse_moments import SparseMoments, sparse_moments
from .._runtime import memory
from .._runtime.jit import Floats
from .._sparse.definite import LONG_ROW, MOST_LONG_ROWS, are_few_and_long

AnyMoments: TypeAlias = Moments | SparseMoments

SPARSE_SHARE = 0.25  # A dense array's Gram matrix is eliminated if at most this full.
# Up to here the paper's method on all of G takes about as long as setting up an elimination.
_FEW_COLUMNS = 100
_WORTH_FORMING = 3e7  # Entries of G, beyond a few for each of X's.
# Wide X with long rows has a much larger Gram matrix than X·Xᵀ, and many dense null vectors.
_WORTH_FORMING_IF_WIDE = 2e6


def read(rows: Source, alpha: float, may_iterate: bool) -> AnyMoments:
    """Read the rows once, into the moments that are cheaper to form."""
    if isinstance(rows, LocalRows) and (n := rows.reader.n_features) > _FEW_COLUMNS:
        reader, lengths = rows.reader, _row_lengths(rows.reader)
        if (
            are_few_and_long(lengths)
            and n > 2 * LONG_ROW
            and (reader.n_rows > n or not may_iterate)
        ):
            return sparse_moments(rows, LONG_ROW)
        m, extra = reader.n_rows, reader.width - n
        entries = float(lengths.sum()) * m / max(len(lengths), 1)
        terms = float(np.square(lengths).sum()) * m / max(len(lengths), 1) / 2
        size = min(terms, n * n / 2)
        is_wide = m < n and n > 2 * LONG_ROW and terms > 10 * entries
        most = (0 if alpha else _WORTH_FORMING_IF_WIDE) if is_wide else _WORTH_FORMING + 5 * entries
        if may_iterate and size > most:
            return sparse_moments(rows, 0)
        # Nanoseconds, roughly.
        as_sparse = 2.5 * terms + (25 + extra) * (entries + m) + 20 * size
        as_dense = min(1.6 * terms, 0.15 * m * n * n) + 25.0 * n * n
        if as_sparse < as_dense and (reader.is_sparse or entries < SPARSE_SHARE * m * n):
            return sparse_moments(rows)
    if isinstance(rows, LocalRows):
        require_dense(rows.reader.n_features, rows.reader.y.shape[1])
    return rows.moments()


def require_dense(n: int, n_targets: int) -> None:
    memory.require_dense_factor(n)
    memory.require(
        memory.BYTES_PER_ENTRY_OF_R * float(n) * (n + n_targets),
        f"X has {n:,} columns and y has {n_targets:,}, so the fit",
        "Fit the targets in groups.",
    )


def _row_lengths(reader: Reader) -> Floats:
    """Return the entries in each row of X, or in a sample of them if X is a dense array."""
    X = reader.X
    if reader.is_sparse:
        return np.asarray(np.subtract(X.indptr[1:], X.indptr[:-1], dtype=np.float64))
    step = 1 if len(X) <= MOST_LONG_ROWS else len(X) // (MOST_LONG_ROWS + 1)
    return np.asarray(np.count_nonzero(X[::step], axis=1), np.float64)
