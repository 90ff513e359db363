"""Small batches of a wide stream, which wait to be read together.

Moments cost a visit to every column, however few rows they are of. So a sparse batch that is small
beside its width is only copied. Any batch that reading might refuse is read at once instead.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._rows import Source
from .._rows.gram import AnyMoments
from .._rows.local import LocalRows
from .._rows.reader import Reader
from .._rows.sketch import with_sketch
from .._solve.options import Options
from .._sparse.definite import LONG_ROW
from . import reading
from .data import read

# Batches wait until their Gram matrix takes this many multiply-adds for each column. The visits to
# the columns are then a small part of the cost, and the copies are about as large as the moments.
_TERMS_PER_COLUMN = 64
_MOST_BATCHES = 256  # Each copy is several objects, however few its rows.
_SAFE = 2.0**100  # Within this factor of 1, no weighted square can overflow or underflow.


class Unread(NamedTuple):
    """Copies of some checked batches, all with the same dtype."""

    batches: tuple[Reader, ...] = ()
    terms: float = 0.0  # The multiply-adds of their Gram matrix, roughly.

    def extended(self, rows: Source, parts: list[AnyMoments]) -> "Unread | None":
        """Return these and one more batch, or None if it is time to add them to the `parts`."""
        if not isinstance(rows, LocalRows) or not (batch := rows.reader).is_sparse:
            return None
        lengths = np.diff(batch.X.indptr) + float(batch.width - batch.n_features)
        terms, most = self.terms + float(np.square(lengths).sum()), _TERMS_PER_COLUMN * batch.width
        if terms > most or lengths.max(initial=0) > LONG_ROW or len(self.batches) == _MOST_BATCHES:
            return None
        if (batch.ones, batch.y.shape[1]) != (parts[0].ones, parts[0].n_targets):
            return None
        if self.batches and batch.X.dtype != self.batches[0].X.dtype:
            return None
        if not self.batches and not _has_room(parts, most):
            return None
        X = sparse.csr_array(batch.X, copy=True)
        X.sum_duplicates()
        weights = None if batch.weights is None else batch.weights.copy()
        if not all(_is_safe(values) for values in (X.data, batch.y, weights) if values is not None):
            return None
        return Unread((*self.batches, Reader(X, batch.y.copy(), weights, batch.ones)), terms)

    def added_to(self, parts: list[AnyMoments]) -> list[AnyMoments]:
        """Read the batches as one, and return the stream's parts with it."""
        if not (batches := self.batches):
            return parts
        X = sparse.vstack([batch.X for batch in batches], format="csr")
        y, weights = np.concatenate([batch.y for batch in batches]), None
        if any(batch.weights is not None for batch in batches):
            weights = np.concatenate(
                [np.ones(each.n_rows) if each.weights is None else each.weights for each in batches]
            )
        rows = LocalRows(Reader(X, y, weights, batches[0].ones))
        return reading.extended(parts, with_sketch(read(rows, Options()), rows, parts))


def _has_room(parts: list[AnyMoments], entries: int) -> bool:
    try:
        reading.require_room(parts, entries)
    except MemoryError:
        return False
    return True


def _is_safe(values: Any) -> bool:
    with np.errstate(over="ignore"):  # A long double may be too large for a double.
        sizes = np.abs(values.astype(np.float64, copy=False))
    return bool(((sizes < _SAFE) & ((sizes > 1 / _SAFE) | (sizes == 0))).all())
