"""Read the rows into moments, and add up those of batches and chunks."""

import functools
import math
from typing import TypeAlias

from .._kernels import csr
from .._rows.gram import AnyMoments
from .._rows.local import LocalRows
from .._rows.moments import Moments
from .._rows.sparse_moments import SparseMoments, sparse_moments
from .._runtime import memory
from .._sparse.definite import most_long_rows

# How to hold the Gram matrix: dense, or sparse with only the rows of up to this many entries in it.
# The moments hold the longer rows as they are, so under ROWS_ONLY no Gram matrix is formed.
Layout: TypeAlias = float
DENSE, SPARSE, ROWS_ONLY = -1, math.inf, 0

SPARSE_SHARE = 0.25  # A matrix that is fuller than this counts as dense.
# Each part of a stream is over this many times the size of the next. So an entry is merged a
# logarithmic number of times, and the parts take at most twice the memory of the first.
_PART_RATIO = 2


def read_as(rows: LocalRows, layout: Layout) -> AnyMoments:
    if layout != DENSE:
        return sparse_moments(rows, layout)
    require_dense(rows.reader.n_features, rows.reader.y.shape[1])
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
