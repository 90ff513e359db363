"""Cut a CSR or dense matrix into blocks of [1, X, y], without changing or copying it all."""

import sys
from collections.abc import Iterator
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._kernels import loading
from .._kernels.product import PANEL, PANELS_AT_ONCE
from .._runtime import threads
from .._runtime.jit import Floats
from .blocks import Block, DenseBlock, SparseBlock, unit_weights
from .moments import exponents_of, powers_of_two

Matrix: TypeAlias = Any  # A CSR matrix of valid structure, or a 2-D array, of any real dtype.

# Entries in a block: enough to hide the interpreter's overhead, few enough to stay in cache.
_BLOCK_ENTRIES = 2**17

# glibc keeps freed memory only up to twice the largest array freed so far. Until one the size of
# several blocks has been, each block would fault its pages in anew, at half the speed.
np.empty(8 * _BLOCK_ENTRIES)


def is_single_precision(X: Matrix) -> bool:
    return bool(X.dtype.kind == "f" and X.dtype.itemsize == 4)


def output_dtype(X: Any) -> type:
    return np.float32 if is_single_precision(X) else np.float64


def refuse_non_finite(values: NDArray[Any], name: str = "X") -> NoReturn:
    cause = "NaN" if np.isnan(values).any() else "infinity or a value too large for float64"
    raise ValueError(f"Input {name} contains {cause}. Remove or impute those entries first.")


def as_doubles(values: NDArray[Any]) -> Floats:
    """Return aligned, contiguous, native doubles, copying only if need be."""
    doubles = np.ascontiguousarray(values, dtype=np.float64)
    return doubles if doubles.flags.aligned else doubles.copy()


class Reader:
    """The rows of [1, X, y] and their weights."""

    def __init__(
        self,
        X: Matrix,
        y: Floats | None = None,
        weights: Floats | None = None,
        ones: int = 0,
        name: str = "X",
    ) -> None:
        self.X, self.weights, self.ones, self.name = X, weights, ones, name
        self.n_rows, self.n_features = map(int, X.shape)
        self.y = np.empty((self.n_rows, 0)) if y is None else y
        self.width = ones + self.n_features + self.y.shape[1]
        self.is_sparse = not isinstance(X, np.ndarray)
        stored = int(X.indptr[-1]) if self.is_sparse else self.n_rows * self.n_features
        self.entries = stored + self.n_rows * (self.width - self.n_features)

    @property
    def n_weighted_rows(self) -> int:
        return self.n_rows if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def total_weight(self) -> float:
        return float(self.n_rows if self.weights is None else self.weights.sum())

    @property
    def least_weight(self) -> float:
        """The least positive weight, or infinity if there is none."""
        if self.weights is None:
            return 1.0 if self.n_rows else np.inf
        return float(self.weights.min(where=self.weights > 0, initial=np.inf))

    def spans(self, count: int) -> list[range]:
        """Split the rows into `count` runs with equally many entries."""
        if self.is_sparse and count > 1:
            shares = np.arange(1, count) * (int(self.X.indptr[-1]) // count)
            cuts = self.X.indptr.searchsorted(shares.astype(self.X.indptr.dtype)).tolist()
        else:
            cuts = [self.n_rows * i // count for i in range(1, count)]
        return list(map(range, [0, *cuts], [*cuts, self.n_rows]))

    def slices(
        self, span: range, outputs: int = 1, most_rows: int = sys.maxsize
    ) -> Iterator[slice]:
        """Cut a span into blocks, leaving room in the cache for `outputs` results a row."""
        # Each block costs O(width²) or O(width·outputs) besides its rows, so wide ones are larger.
        entries = max(
            _BLOCK_ENTRIES, PANELS_AT_ONCE * PANEL * min(self.width, _BLOCK_ENTRIES // 16)
        )
        per_row = max(1, outputs, self.width - self.n_features if self.is_sparse else self.width)
        start = span.start
        while start < span.stop:
            threads.checkpoint()
            stop = min(start + max(1, entries // per_row), start + most_rows, span.stop)
            if self.is_sparse:
                indptr = self.X.indptr
                if indptr[stop] - indptr[start] > entries:
                    fitting = indptr[start:stop].searchsorted(
                        indptr[start] + indptr.dtype.type(entries)
                    )
                    stop = start + max(1, int(fitting) - 1)
            yield slice(start, stop)
            start = stop

    def block(self, rows: slice, scale: Floats, survey: Floats) -> Block:
        """Load some rows with the columns times `scale`, and add them to `survey`."""
        if self.weights is None:
            weights = row_scale = unit_weights(rows.stop - rows.start)
            remaining = None
        else:
            # The rows take all but a factor 2 of their weights, exactly. Then no row looks
            # large to the anchored product unless it counts for much.
            weights = self.weights[rows]
            row_scale = powers_of_two(exponents_of(weights) // 2)
            remaining = weights / row_scale / row_scale
        starts = np.empty(len(weights) + 1, np.uint32)
        shared = (self.y[rows], self.ones, weights, row_scale, scale, survey, starts)
        if not self.is_sparse:
            X, values = as_doubles(self.X[rows]), np.empty((len(weights), self.width))
            if loading.load_dense(X, *shared, values) == loading.NOT_FINITE:
                refuse_non_finite(X, self.name)
            return DenseBlock(starts, values, self.width, remaining)

        first, last = self.X.indptr[rows.start], self.X.indptr[rows.stop]
        indptr = self.X.indptr[rows.start : rows.stop + 1] - first
        indices, data = self.X.indices[first:last], self.X.data[first:last]
        size = len(data) + len(weights) * (self.width - self.n_features)
        columns, values = np.empty(size, np.uint32), np.empty(size)
        while status := loading.load_sparse(
            as_indices(indptr), as_indices(indices), as_doubles(data), *shared, columns, values
        ):
            if status == loading.NOT_FINITE:
                refuse_non_finite(data, self.name)
            # Duplicates add up in the matrix's own dtype, as they do in its toarray().
            shape = (len(weights), self.n_features)
            tidy = sparse.csr_array((data, indices, indptr), shape=shape, copy=True)
            tidy.sum_duplicates()
            indptr, indices, data = tidy.indptr, tidy.indices, tidy.data
        return SparseBlock(starts, columns, values, self.width, remaining)


def as_indices(indices: NDArray[Any]) -> NDArray[np.uint32]:
    return np.ascontiguousarray(indices, dtype=np.int32).view(np.uint32)
