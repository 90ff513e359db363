"""Send input to the source of rows that suits it. Dask is imported only for a Dask array."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._rows import Source
from .._rows.local import LocalRows
from .._rows.reader import Matrix, output_dtype
from .._runtime import memory
from .._runtime.log import Log
from .data import check_matrix, check_vectors, is_dask, make_reader


def check_input(X: Any, *, min_rows: int = 1, min_columns: int = 1, name: str = "X") -> Any:
    """Return a checked matrix, or a Dask array chunked by rows whose chunks are checked later."""
    if is_dask(X):
        from .._rows.dask import by_rows

        return by_rows(X, min_columns, _check_chunk)
    return check_matrix(X, min_rows=min_rows, min_columns=min_columns, name=name)


def make_source(X: Any, y: Any, sample_weight: Any, ones: int, log: Log) -> Source:
    """Return the rows of [1, X, y] for the direct method, if its arrays will fit in memory."""
    memory.require_dense_factor(X.shape[1], y.shape[1] if np.ndim(y) == 2 else 0)
    if is_dask(X):
        from .._rows.dask import DaskRows, by_rows

        if is_dask(y) and y.ndim == 2:
            y = by_rows(y, 0, partial(_check_chunk, name="y"))
        if sample_weight is not None and not is_dask(sample_weight):
            sample_weight = check_vectors(sample_weight, "sample_weight")
        return DaskRows(X, y, sample_weight, partial(_read_chunk, ones=ones), log)
    return LocalRows(make_reader(X, y, sample_weight, ones), log)


def map_rows(
    function: Callable[[Matrix], NDArray[Any]], X: Any, row_shape: tuple[int, ...], name: str
) -> Any:
    """Apply a function of rows to a checked matrix, or lazily to each chunk of a Dask array."""
    dtype = output_dtype(X)

    def apply(rows: Matrix) -> NDArray[Any]:
        size = math.prod(row_shape)
        memory.require_dense_output(name, rows.shape[0], size, np.dtype(dtype).itemsize)
        return function(rows).astype(dtype, copy=False).reshape(rows.shape[0], *row_shape)

    if is_dask(X):
        from .._rows.dask import map_chunks

        return map_chunks(lambda chunk: apply(_check_chunk(chunk)), X, row_shape, dtype)
    return apply(X)


def _check_chunk(X: Any, name: str = "X") -> Matrix:
    return check_matrix(X, min_rows=0, min_columns=0, name=name)


def _read_chunk(X: Any, y: Any, sample_weight: Any, ones: int) -> LocalRows:
    return LocalRows(make_reader(_check_chunk(X), y, sample_weight, ones))
