"""Refuse a corrupt sparse matrix before any compiled code follows its indices."""

import copy
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._rows.reader import Matrix
from .._runtime import threads


def as_csr(X: Any) -> Matrix:
    """Convert to CSR. SciPy's conversions check bounds no more than the kernels do."""
    if X.format in ("csr", "csc", "bsr"):
        _check_compressed(X)
    elif X.format == "coo":
        for indices, size in zip(X.coords, X.shape, strict=True):
            _require(indices.shape == X.data.shape, "its coordinates and data differ in length")
            _check_indices(indices, size)
    elif X.format == "lil":
        lengths = [list(map(len, lists)) for lists in (X.rows, X.data)]
        _require(lengths[0] == lengths[1] and len(X.rows) == X.shape[0], "rows and data differ")
    elif X.format == "dia":
        _require(X.offsets.shape == X.data.shape[:1], "its offsets and data differ in length")
    if X.format in ("csr", "csc", "bsr", "coo", "dia") and not X.data.dtype.isnative:
        X = copy.copy(X)
        X.data = X.data.astype(X.data.dtype.newbyteorder("="))
    csr = X.tocsr()
    if X.format in ("lil", "dok"):
        _check_compressed(csr)
    return csr


def _check_compressed(X: Any) -> None:
    block = X.data.shape[1:] if X.format == "bsr" else (1, 1)
    shape = X.shape if X.ndim == 2 else (1, *X.shape)
    sizes = [size // side for size, side in zip(shape, block, strict=True)]
    major, minor = reversed(sizes) if X.format == "csc" else sizes
    indptr, indices = X.indptr, X.indices
    _require(X.data.ndim == (3 if X.format == "bsr" else 1), "its data has the wrong shape")
    _require(indptr.dtype.kind == "i", "indptr is not of a signed integer type")
    _require(indptr.shape == (major + 1,), f"indptr does not have {major + 1} entries")
    _require(indptr[0] == 0, "indptr does not start at 0")
    _require(not np.count_nonzero(indptr[1:] < indptr[:-1]), "indptr decreases")
    _require(indices.shape == X.data.shape[:1], "its indices and data differ in length")
    _require(indptr[-1] <= len(indices), "indptr points past the end of its indices")
    _check_indices(indices[: indptr[-1]], minor)


def _check_indices(indices: NDArray[Any], size: int) -> None:
    _require(indices.dtype.kind == "i", "its indices are not of a signed integer type")
    if indices.size:
        # Read as unsigned, a negative index is a huge one, so a single scan finds both faults.
        unsigned = indices.view(_unsigned(indices.dtype))
        limit = min(size, 2 ** (8 * indices.itemsize - 1))
        count = threads.thread_count(len(unsigned))
        largest = (
            max(threads.run(np.max, np.array_split(unsigned, count), count))
            if count > 1
            else unsigned.max()
        )
        _require(int(largest) < limit, f"its indices do not all lie in [0, {size})")


@functools.cache
def _unsigned(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(dtype.str.replace("i", "u"))


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(f"The sparse matrix is corrupt: {fault}. Build it again from its entries.")
