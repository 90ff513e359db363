"""Q = X·T and R as sparse matrices, for a T on an elimination tree."""

from dataclasses import replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._factors.tree import by_tree, count_tree, require_room
from .._kernels.csr import Indices
from .._kernels.dd import DD
from .._kernels.powers import ldexp, unscaled
from .._rows import Source
from .._rows.blocks import Block
from .._rows.gram import AnyMoments
from .._rows.local import LocalRows, check_units
from .._rows.moments import exponents_of
from .._rows.reader import Matrix, Reader
from .._rows.sparse_moments import entries_of
from .._runtime import memory, threads
from .._runtime.jit import Floats, Integers
from .._runtime.log import SILENT, Log
from .._solve.explicit import ExplicitFactor
from .._solve.factor import Factor
from .._solve.options import Options
from .._sparse.product import Arranged, in_batches, rows_per_call
from .._sparse.tree import Tree
from .._sparse.triangle import TreeTriangle

Blocks: TypeAlias = list[tuple[slice, Arranged]]

USE_QR_FACTOR = "sksqr.linalg.qr_factor gives a sparse R, and Q as an operator that is not stored."

_MOST_INT32 = 2**31 - 1
_WORK_PER_ENTRY = 8  # Of X or of Q, in the multiply-adds of `threads.thread_count`.
_BYTES_TO_INVERT = 36  # For each entry of T: its inverse, G's pattern, and room for the list.


def require_room_for_all_of_Q(
    X: Matrix, exponents: Integers, tree: Tree, rank: int, dtype: type
) -> None:
    """Refuse Q before any arithmetic. The rows are counted only if a bound does not settle it."""
    if not memory.has_room(_bytes(X.shape[0] * min(tree.height, rank), dtype)):
        blocks, _ = _arranged(X, exponents, tree)
        size = sum(int(block.counts.clip(0, rank).sum()) for _, block in blocks)
        _require_room_for_Q(size, X.shape[0], dtype, "up to ")


def _require_room_for_Q(size: int, n_rows: int, dtype: type, about: str = "") -> None:
    memory.require(
        _bytes(size, dtype),
        f"The sparse Q has {about}{size:,} entries, {size / max(n_rows, 1):,.0f} in each of "
        f"{n_rows:,} rows, so it",
        "Call fit, and then transform the rows in batches, or as a Dask array.",
    )


def _bytes(entries: int, dtype: type) -> float:
    """Past 32 bits, the indices are written narrow and then copied."""
    return float(entries) * (np.dtype(dtype).itemsize + (4 if entries <= _MOST_INT32 else 12))


def _arranged(X: Matrix, exponents: Integers, tree: Tree) -> tuple[Blocks, Floats]:
    """Return the blocks of X's rows in order, and the survey of its columns."""
    reader, blocks = Reader(X), Blocks()

    def arrange(rows: slice, block: Block) -> None:
        blocks.append((rows, Arranged.of(entries_of(block), tree)))

    count = threads.thread_count(_WORK_PER_ENTRY * reader.entries)
    survey = reader.map(arrange, exponents, count, most_rows=rows_per_call(tree))
    return sorted(blocks, key=lambda block: block[0].start), survey


def _csr(values: NDArray[Any], columns: Indices, starts: Integers, width: int) -> Any:
    """Return a `csr_array` with 32-bit indices if they suffice, as many estimators require."""
    shape = len(starts) - 1, width
    if starts[-1] > _MOST_INT32:
        return sparse.csr_array((values, columns.astype(np.int64), starts), shape)
    return sparse.csr_array((values, columns.view(np.int32), starts.astype(np.int32)), shape)


class SparseBasis:
    """The counterpart of `DenseBasis`. Q's columns have the norm `scale`."""

    is_sparse: ClassVar[bool] = True

    def __init__(self, factor: Factor, T: TreeTriangle, scale: float) -> None:
        self.gram, self.null, self.scale = factor.gram, factor.null, scale
        self.tree, self.order = T.tree, T.tree.order.astype(np.intp)
        if scale != 1:
            T = TreeTriangle(T.tree, (DD(T.parts) * DD.of(np.array([scale]))).parts)
        self._T = T

    def rows_of_Q(self, X: Matrix, dtype: type, log: Log) -> tuple[Any, float]:
        blocks, survey = _arranged(X, self.gram.exponents, self.tree)
        check_units(survey, self.gram.exponents)
        starts = np.concatenate([[0], *(block.counts for _, block in blocks)]).cumsum()
        with memory.advising(USE_QR_FACTOR):
            _require_room_for_Q(size := int(starts[-1]), X.shape[0], dtype)
        columns = np.empty(size, np.uint32)
        values: NDArray[Any] = np.empty(size, dtype)

        def write(task: tuple[slice, Arranged]) -> float:
            rows, block = task
            entries = slice(starts[rows.start], starts[rows.stop])
            is_direct = dtype is np.float64
            target = values[entries] if is_direct else np.empty(entries.stop - entries.start)
            peak = block.write(self._T, columns[entries], target)
            if not is_direct:
                values[entries] = target
            log.progress(f"wrote {entries.stop / max(size, 1):.0%} of Q")
            return peak

        peaks = threads.run(write, blocks, threads.thread_count(_WORK_PER_ENTRY * size))
        return _csr(values, columns, starts, len(self.tree)), max(peaks, default=0.0)

    def R(self) -> Any:
        gram, size = self.gram, self.tree.size
        memory.require(
            _BYTES_TO_INVERT * float(size),
            f"R_ is the inverse of a triangle of {size:,} entries, so forming it",
            "transform and original_coef do without it.",
        )
        starts, nodes, values = self._T.inverse(SILENT).as_factor_of(gram.G)
        R = _csr(values, self.tree.order[nodes], starts, gram.width)
        if len(self.null):
            R = R + self._dropped_part()
        R.sort_indices()
        R.data = unscaled(R.data, gram.exponents[R.indices], "R")
        return R

    def _dropped_part(self) -> Any:
        """Return QᵀX for the dropped columns, and zeros for the others.

        Such a column is orthogonal to the columns of Q after the last one that it depends on. Those
        entries are only rounding, and would make Q·R dense, so they are left out.
        """
        N, dropped, n = self.null.vectors, self.null.free, len(self.tree)
        places = self.tree.places[N.columns].astype(np.int64)
        last = N.over_rows(np.maximum, np.where(places < n, places, -1), -1)
        values, rows, columns = [], [], []
        for some, products in in_batches(self.gram.G.take(dropped), self._T):
            products = products.where(products.columns <= last[some][products.rows])
            values.append(products.hi / self.scale / self.scale)
            rows.append(products.columns.view(np.int32))
            columns.append(dropped[some][products.rows].astype(np.int32))
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array(entries, (n, self.gram.width))

    def coefficients_on_X(self, on_Q: Floats) -> Floats:
        size = exponents_of(np.abs(on_Q).max(initial=0.0))
        scaled = np.zeros((len(on_Q), self.gram.width))
        scaled[:, self.order] = self._T.times(DD.of(ldexp(on_Q, -size).T)).hi.T
        return unscaled(scaled, size - self.gram.exponents, "A coefficient")


def sparse_times(Q: Matrix, R: Any, dtype: type) -> Any:
    """Return Q·R for two sparse matrices, in plain doubles."""
    reader, pieces = Reader(Q, name="Q"), {-1: sparse.csr_array((0, R.shape[1]), dtype=dtype)}
    memory.require(
        2 * _bytes(reader.entries, dtype),  # Its pieces, and then the whole.
        f"Q·R_ has about as many entries as Q, {reader.entries:,}, so it",
        "Pass the rows in batches, or as a Dask array.",
    )

    def multiply(rows: slice, block: Block) -> None:
        piece = sparse.csr_array(block.matrix() @ R, dtype=dtype)
        piece.sort_indices()
        pieces[rows.start] = piece

    count = threads.thread_count(_WORK_PER_ENTRY * reader.entries)
    reader.map(multiply, np.zeros(reader.width, np.int64), count)
    return sparse.vstack([pieces[start] for start in sorted(pieces)], format="csr")


def factor_for_sparse_Q(
    moments: AnyMoments, rows: Source | None, options: Options, dtype: type | None
) -> ExplicitFactor:
    """Factor by the paper's method, and drop the columns that come last in the tree's order.

    A `dtype` says that Q will be formed from these rows, so its size is checked first as well.
    """
    counted = count_tree(moments, options)
    require_room(
        counted,
        "Reduce the columns, as by merging rare levels. For least squares, QRLeastSquares needs "
        "no such inverse.",
    )
    if dtype is not None and isinstance(rows, LocalRows):
        exponents, rank = counted.gram.exponents, counted.greatest_rank
        require_room_for_all_of_Q(rows.reader.X, exponents, counted.tree, rank, dtype)
    factor = by_tree(counted, rows, replace(options, drops_in_own_order=True))
    return replace(factor, is_in_order=True)
