"""A matrix that is kept by reference, with a check that its owner has not changed it."""

import zlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._rows.reader import Matrix
from .structure import as_csr

Fingerprint: TypeAlias = list[tuple[Any, ...]]

_BYTES_AT_ONCE = 2**20  # Of an array that must be copied to be contiguous.


class Watched:
    """Many of SciPy's operations tidy a matrix in place. That does not count as a change."""

    def __init__(self, X: Matrix) -> None:
        self._X, self._stored = X, _fingerprint(X)
        self._tidy = self._stored if _is_tidy(X) else _fingerprint(_tidied(X))

    def unchanged(self) -> Matrix:
        """Return the matrix, after one quick pass over its bytes."""
        X = self._X
        if (stored := _fingerprint(X)) != self._stored:
            if not sparse.issparse(X) or _fingerprint(_tidied(X)) != self._tidy:
                raise ValueError(
                    "X has been changed since it was factored, and a QRFactor keeps only a "
                    "reference to it. Call qr_factor again, or give it a copy of X."
                )
            self._stored = stored
        return X


def _is_tidy(X: Matrix) -> bool:
    if not sparse.issparse(X):
        return True
    # X's own flag may be out of date.
    view = sparse.csr_array((X.data, X.indices, X.indptr), X.shape)
    return bool(view.has_canonical_format and len(X.data) == X.nnz and X.data.all())


def _tidied(X: Matrix) -> Matrix:
    X = as_csr(X)
    tidy = sparse.csr_array(X.shape, dtype=X.dtype)  # The constructor could narrow the indices.
    tidy.data, tidy.indices, tidy.indptr = (a.copy() for a in (X.data, X.indices, X.indptr))
    tidy.has_sorted_indices = tidy.has_canonical_format = False
    tidy.sum_duplicates()
    tidy.eliminate_zeros()
    return tidy


def _fingerprint(X: Matrix) -> Fingerprint:
    arrays = (X.data, X.indices, X.indptr) if sparse.issparse(X) else (X,)
    return [(X.shape, array.dtype, len(array), _checksum(array)) for array in arrays]


def _checksum(array: NDArray[Any]) -> int:
    array = array.T if array.flags.f_contiguous else array
    step, total = 1 + _BYTES_AT_ONCE // max(array[:1].nbytes, 1), 0
    for first in range(0, len(array), step):
        total = zlib.crc32(np.ascontiguousarray(array[first : first + step]).data, total)
    return total
