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
    layout = X.format
    if layout in ("csr", "csc", "bsr"):
        _check_compressed(X, layout)
    elif layout == "coo":
        for indices, size in zip(X.coords, X.shape, strict=True):
            _require(indices.shape == X.data.shape, "its coordinates and data differ in length")
            _check_indices(indices, size)
    elif layout == "lil":
        lengths = [list(map(len, lists)) for lists in (X.rows, X.data)]
        _require(lengths[0] == lengths[1] and len(X.rows) == X.shape[0], "rows and data differ")
    elif layout == "dia":
        _require(X.offsets.shape == X.data.shape[:1], "its offsets and data differ in length")
    if layout in ("csr", "csc", "bsr", "coo", "dia") and not X.data.dtype.isnative:
        X = copy.copy(X)
        X.data = X.data.astype(X.data.dtype.newbyteorder("="))
    csr = X.tocsr()
    if layout in ("lil", "dok"):
        _check_compressed(csr, "csr")
    return csr


def _check_compressed(X: Any, layout: str) -> None:
    indptr, indices, (height, width) = X.indptr, X.indices, (1, *X.shape)[-2:]
    _require(X.data.ndim == (3 if layout == "bsr" else 1), "its data has the wrong shape")
    if layout == "bsr":
        height, width = height // X.data.shape[1], width // X.data.shape[2]
    major, minor = (width, height) if layout == "csc" else (height, width)
    _require(indptr.dtype.kind == "i", "indptr is not of a signed integer type")
    _require(indptr.shape == (major + 1,), f"indptr does not have {major + 1} entries")
    _require(indptr.item(0) == 0, "indptr does not start at 0")
    _require(not np.count_nonzero(indptr[1:] < indptr[:-1]), "indptr decreases")
    _require(indices.shape == X.data.shape[:1], "its indices and data differ in length")
    _require((used := indptr.item(-1)) <= len(indices), "indptr points past the end of its indices")
    _check_indices(indices[:used], minor)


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
