"""Pass over [1, X, y] in blocks, without changing or copying all of X.

The rows are cut into spans, which threads share out, and each span into blocks that fit the cache.
`Reader.fold` adds up a result for each span, and `Reader.map` visits each block.
"""

import operator
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from .._kernels import loading
from .._kernels.powers import powers_of_two
from .._kernels.product import PANEL, PANELS_AT_ONCE
from .._runtime import threads
from .._runtime.jit import Floats, Integers
from .._runtime.log import SILENT, Log
from .blocks import Block, DenseBlock, SparseBlock, unit_weights
from .finite import refuse_non_finite
from .moments import exponents_of, merge_surveys

Value = TypeVar("Value")
Matrix: TypeAlias = Any  # A CSR matrix of valid structure, or a 2-D array, of any real dtype.

# Entries in a block: enough to hide the interpreter's overhead, few enough to stay in cache.
_BLOCK_ENTRIES = 2**17
# A map has no sums to merge, so it can have many spans, and a faster core takes more of them.
_MAPPED_SPANS_PER_THREAD = 32
_ENTRIES_PER_COLUMN = 100  # But each span surveys every column, which this many entries repay.


def input_bits(X: Matrix) -> int:
    """Return the size of the floats that X's entries were rounded to. Integers count as doubles."""
    return min(8 * int(X.dtype.itemsize), 64) if X.dtype.kind == "f" else 64


def output_dtype(X: Any) -> type:
    return np.float32 if X.dtype.kind == "f" and X.dtype.itemsize == 4 else np.float64


def as_doubles(values: NDArray[Any]) -> Floats:
    """Return aligned, contiguous, native doubles, copying only if need be."""
    doubles = np.ascontiguousarray(values, dtype=np.float64)
    return doubles if doubles.flags.aligned else doubles.copy()


@dataclass
class Span:
    """Consecutive rows, which one thread loads with the columns times `scale`."""

    reader: "Reader"
    rows: range
    scale: Floats
    survey: Floats  # Of the rows loaded so far.
    advance: Callable[[int], None]  # Reports progress.

    def blocks(
        self, outputs: int = 1, most_rows: int = sys.maxsize
    ) -> Iterator[tuple[slice, Block]]:
        """Yield each block after its rows of X. The cache has room for `outputs` results a row."""
        for rows in self.reader.slices(self.rows, outputs, most_rows):
            yield rows, self.reader.block(rows, self.scale, self.survey)
            self.advance(rows.stop - rows.start)

    def whole(self) -> Block:
        """Load all the rows as one block."""
        self.advance(len(self.rows))
        return self.reader.block(slice(self.rows.start, self.rows.stop), self.scale, self.survey)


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
    def total_weight(self) -> float:
        return float(self.n_rows if self.weights is None else self.weights.sum())

    @property
    def n_weighted_rows(self) -> int:
        """Those of positive weight."""
        return self.n_rows if self.weights is None else int(np.count_nonzero(self.weights))

    def statistics(self) -> dict[str, Any]:
        """Return the fields of `Statistics` that take no pass over X."""
        if self.weights is None:
            least, norm = 1.0 if self.n_rows else np.inf, self.n_rows**0.5
        else:
            least = float(self.weights.min(where=self.weights > 0, initial=np.inf))
            norm = float(linalg.norm(self.weights, check_finite=False))  # It cannot overflow.
        return {
            "n_rows": self.n_weighted_rows,
            "total_weight": self.total_weight,
            "weight_norm": norm,
            "least_weight": least,
            "ones": self.ones,
            "n_features": self.n_features,
            "input_bits": input_bits(self.X),
        }

    def without_targets(self) -> "Reader":
        return Reader(self.X, None, self.weights, self.ones, self.name)

    def fold(
        self,
        of_span: Callable[[Span], Value],
        exponents: Integers,
        n_threads: int,
        *,
        add: Callable[[Value, Value], Value] = operator.add,
        spans_per_thread: int = 1,
        rounds: int = 1,
        surveys: bool = False,
        log: Log = SILENT,
    ) -> tuple[Value, Floats]:
        """Return the sum of a function of each span, and the survey of the columns if it `surveys`.

        Column j is divided by 2**exponents[j]. The sum is taken in the order of the rows, so a
        given number of threads always gives the same bits. Each of the `rounds` is added in before
        the next begins, which bounds the results that are in memory at once.
        """
        scale, advance = powers_of_two(-exponents[: self.width]), log.counter(self.n_rows)

        def read(rows: range) -> tuple[Value, Floats]:
            survey = loading.empty_survey(self.width) if surveys else loading.NO_SURVEY
            return of_span(Span(self, rows, scale, survey, advance)), survey

        if n_threads == rounds == 1:
            return read(range(self.n_rows))
        at_once = n_threads * spans_per_thread if n_threads > 1 else 1
        spans = self.spans(at_once * rounds)
        sums: list[tuple[Value, Floats]] = []
        for first in range(0, len(spans), at_once):
            sums += threads.run(read, spans[first : first + at_once], n_threads)
            while len(sums) > 1:
                sums[:2] = [(add(sums[0][0], sums[1][0]), merge_surveys(sums[0][1], sums[1][1]))]
        return sums[0]

    def map(
        self,
        write: Callable[[slice, Block], None],
        exponents: Integers,
        n_threads: int,
        outputs: int = 1,
        most_rows: int = sys.maxsize,
        log: Log = SILENT,
    ) -> Floats:
        """Call write(rows, block) for each of `Span.blocks`, in any order. Return the survey."""

        def of_span(span: Span) -> None:
            for rows, block in span.blocks(outputs, most_rows):
                write(rows, block)

        repaid = self.entries // (n_threads * _ENTRIES_PER_COLUMN * max(self.width, 1))
        count = min(max(repaid, 1), _MAPPED_SPANS_PER_THREAD)
        return self.fold(
            of_span,
            exponents,
            n_threads,
            add=lambda *_: None,
            spans_per_thread=count,
            surveys=True,
            log=log,
        )[1]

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
                refuse_non_finite(X, self.name, self.X)
            return DenseBlock(starts, values, self.width, remaining)

        indptr = self.X.indptr[rows.start : rows.stop + 1]
        first, last = indptr.item(0), indptr.item(-1)
        indptr = indptr - first if first else indptr
        indices, data = self.X.indices[first:last], self.X.data[first:last]
        size = len(data) + len(weights) * (self.width - self.n_features)
        columns, values = np.empty(size, np.uint32), np.empty(size)
        while status := loading.load_sparse(
            as_indices(indptr), as_indices(indices), as_doubles(data), *shared, columns, values
        ):
            if status == loading.NOT_FINITE:
                refuse_non_finite(data, self.name, self.X, indices)
            # Duplicates add up in the matrix's own dtype, as they do in its toarray().
            shape = (len(weights), self.n_features)
            tidy = sparse.csr_array((data, indices, indptr), shape=shape, copy=True)
            tidy.sum_duplicates()
            indptr, indices, data = tidy.indptr, tidy.indices, tidy.data
        return SparseBlock(starts, columns, values, self.width, remaining)


def as_indices(indices: NDArray[Any]) -> NDArray[np.uint32]:
    return np.ascontiguousarray(indices, dtype=np.int32).view(np.uint32)
