"""Send input to the source of rows that suits it. Dask is imported only for a Dask array."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._rows import Source
from .._rows.local import LocalRows
from .._rows.reader import Matrix, output_dtype
from .._runtime import memory
from .._runtime.log import SILENT, Log
from .data import check_matrix, check_vectors, is_dask, make_reader


def check_input(X: Any, *, min_rows: int = 1, min_columns: int = 1, name: str = "X") -> Any:
    """Return a checked matrix, or a Dask array chunked by rows whose chunks are checked later."""
    if is_dask(X):
        from .._rows.dask import by_rows

        return by_rows(X, min_columns, _check_chunk)
    return check_matrix(X, min_rows=min_rows, min_columns=min_columns, name=name)


def check_beside(values: Any, name: str) -> Any:
    """Check numbers that go with X's rows, if there are any."""
    if not is_dask(values):
        return None if values is None else check_vectors(values, name)
    from .._rows.dask import by_rows

    return by_rows(values, 0, partial(_check_chunk, name=name)) if values.ndim == 2 else values


def open_rows(X: Any, y: Any, sample_weight: Any, ones: int, log: Log) -> Source:
    """Return the rows of [1, X, y], for a checked X."""
    if is_dask(X):
        from .._rows.dask import DaskRows

        y, weights = check_beside(y, "y"), check_beside(sample_weight, "sample_weight")
        return DaskRows(X, y, weights, partial(_read_chunk, ones=ones), log)
    return LocalRows(make_reader(X, y, sample_weight, ones), log)


def map_rows(
    function: Callable[..., NDArray[Any]],
    X: Any,
    row_shape: tuple[int, ...],
    name: str,
    vectors: Mapping[str, Any] | None = None,
    dtype: type | None = None,
) -> Any:
    """Return function(X, *vectors) for a checked matrix, or lazily for each chunk of a Dask array.

    The vectors are as for `sum_rows`. The result has X's precision, unless a `dtype` is given.
    """
    vectors, dtype = vectors or {}, dtype or output_dtype(X)
    way_out = "Pass the rows in batches, or as a Dask array."
    if is_dask(X):
        way_out = "Give X chunks of fewer rows."

    def apply(rows: Matrix, *beside: Any) -> Any:
        size = math.prod(row_shape)
        memory.require_dense_output(name, rows.shape[0], size, np.dtype(dtype).itemsize, way_out)
        return function(rows, *beside).astype(dtype, copy=False).reshape(rows.shape[0], *row_shape)

    if is_dask(X):
        from .._rows.dask import map_chunks

        return map_chunks(partial(_on_checked, apply), X, vectors, row_shape, dtype)
    return apply(X, *_computed(vectors))


def map_to_sparse(function: Callable[[Matrix], Any], X: Any, width: int) -> Any:
    """Do the same for a function that returns CSR in X's precision, and checks its own size."""
    if is_dask(X):
        from .._rows.dask import map_chunks

        each = partial(_on_checked, function)
        return map_chunks(each, X, {}, (width,), output_dtype(X), is_sparse=True)
    return function(X)


def sum_rows(
    function: Callable[..., Any], X: Any, vectors: Mapping[str, Any], log: Log = SILENT
) -> Any:
    """Return function(X, *vectors) for a checked matrix, or its sum over a Dask array's chunks.

    Each chunk is checked, and comes with the same rows of each vector: a NumPy or Dask array, a
    number or None. The vectors' names are for messages.
    """
    if is_dask(X):
        from .._rows.dask import Chunks

        return Chunks(X, vectors, log).sum(partial(_on_checked, function))
    return function(X, *_computed(vectors))


def _computed(vectors: Mapping[str, Any]) -> list[Any]:
    return [array.compute() if is_dask(array) else array for array in vectors.values()]


def _on_checked(function: Callable[..., Any], X: Any, *vectors: Any) -> Any:
    return function(_check_chunk(X), *vectors)


def _check_chunk(X: Any, name: str = "X") -> Matrix:
    return check_matrix(X, min_rows=0, min_columns=0, name=name)


def _read_chunk(X: Any, y: Any, sample_weight: Any, ones: int) -> LocalRows:
    return LocalRows(make_reader(_check_chunk(X), y, sample_weight, ones))
