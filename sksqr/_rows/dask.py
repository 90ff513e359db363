"""Rows in a Dask array. Each chunk is reduced where it lies, and only the results travel."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from scipy import sparse

from .._kernels.dd import DD
from .._runtime import threads
from .._runtime.jit import Integers
from .._runtime.log import SILENT, Log
from . import Residuals
from .local import LocalRows
from .moments import Moments

Value = TypeVar("Value")

_FAN_IN = 2  # Results added by one task of the tree. More would wait longer in memory.
_PROGRESS_LINES = 20


def by_rows(X: Any, min_columns: int, check: Callable[[Any], Any]) -> Any:
    """Check the shape, and join the chunks that lie side by side."""
    if X.ndim != 2:
        raise ValueError(f"Expected a 2D array for X, got a Dask array of shape {X.shape}.")
    if X.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: X has dtype {X.dtype}.")
    if math.isnan(X.shape[1]):
        X = _with_known_sizes(X)
    if X.shape[1] < min_columns:
        raise ValueError(f"X has 0 feature(s) (shape={X.shape}) while at least 1 is required.")
    if X.numblocks[1] == 1:
        return X
    meta = np.empty((0, 0), X.dtype)
    return da.blockwise(_join, "ik", X, "ij", new_axes={"k": X.shape[1]}, meta=meta, check=check)


def map_chunks(
    function: Callable[..., Any],
    X: Any,
    vectors: Mapping[str, Any],
    row_shape: tuple[int, ...],
    dtype: type,
    is_sparse: bool = False,
) -> Any:
    """Return the lazy array of function(chunk, *vectors), whose rows have the shape given.

    The vectors are as for `aligned_chunks`, with at most one dimension.
    """
    X, arrays = _aligned(X, vectors)
    shared = dask.delayed(function, pure=False)  # One copy of the model for each worker.
    arguments = [shared, None, X, "ij"]
    for array in arrays:
        arguments += [array, "i" * array.ndim if isinstance(array, da.Array) else None]
    axes = dict(zip("klm", row_shape, strict=False))
    empty = (0,) * (1 + len(axes))
    meta: Any = sparse.csr_array(empty, dtype=dtype) if is_sparse else np.empty(empty, dtype)
    return da.blockwise(_apply, "i" + "".join(axes), *arguments, new_axes=axes, meta=meta)


def aligned_chunks(X: Any, vectors: Mapping[str, Any]) -> list[tuple[Any, ...]]:
    """Return each delayed chunk of X, followed by the same rows of each named vector.

    X is chunked by rows alone. A vector is a NumPy or Dask array of one or two dimensions, or a
    number or None for every chunk. Chunks of unknown size are measured, which computes them.
    """
    return _paired(*_aligned(X, vectors))


def _aligned(X: Any, vectors: Mapping[str, Any]) -> tuple[Any, list[Any]]:
    if any(map(np.ndim, vectors.values())):
        X = _with_known_sizes(X)
    return X, [_chunked_like(X, array, name) for name, array in vectors.items()]


class Chunks:
    """Sums over the chunks that `aligned_chunks` gives.

    Equally many chunks of unknown size usually match, as when one mask has filtered all the
    arrays. So they are paired on trial, and measured only if some pair differs in length.
    """

    def __init__(self, X: Any, vectors: Mapping[str, Any], log: Log = SILENT) -> None:
        self.X, self.vectors, self.log = X, vectors, log
        arrays = [X, *(array for array in vectors.values() if np.ndim(array))]
        self.is_on_trial = all(
            isinstance(array, da.Array) and array.numblocks[0] == X.numblocks[0] for array in arrays
        ) and any(math.isnan(array.shape[0]) for array in arrays)
        self.chunks = (
            _paired(X, list(vectors.values())) if self.is_on_trial else aligned_chunks(X, vectors)
        )

    def sum(
        self,
        function: Callable[..., Any],
        add: Callable[..., Any] = operator.add,
        *,
        is_light: bool = False,
    ) -> Any:
        """Add up function(chunk, *vectors), in order, in a tree of fixed shape.

        The function goes to each worker once, or if it `is_light`, with every task. Then Dask has
        no cause to move a chunk to where the function is.
        """
        self.log.say(f"reading {len(self.chunks):,} chunks")
        total, leaves = self._tree(function, add, is_light)
        result = self._compute_aloud(total, leaves) if self.log.verbose else total.compute()
        if not isinstance(result, _Mismatch):
            return result
        if not self.is_on_trial:
            raise ValueError(
                f"Found inconsistent numbers of samples: chunks that should have the same rows "
                f"have {result.lengths}. Declare the chunks' true sizes, or np.nan."
            )
        self.log.say("the chunks differ in length, so they must be measured")
        self.chunks, self.is_on_trial = aligned_chunks(self.X, self.vectors), False
        return self.sum(function, add, is_light=is_light)

    def _tree(
        self, function: Callable[..., Any], add: Callable[..., Any], is_light: bool
    ) -> tuple[Any, list[Any]]:
        """Return the total and its leaves. One layer holds them, which is built in linear time."""
        name, tasks = f"sksqr-{uuid4().hex}", dict[Any, Any]()
        first = self.chunks[0]
        # A number or None is the same for all chunks, and travels with the function.
        fixed = {i: part for i, part in enumerate(first) if not isinstance(part, Delayed)}
        run = functools.partial(_run, function, fixed)
        shared = [] if is_light else [dask.delayed(run, pure=False, traverse=False)]
        call = (operator.call, shared[0].key) if shared else (run,)
        for i, chunk in enumerate(self.chunks):
            keys = (part.key for part in chunk if isinstance(part, Delayed))
            tasks[f"read-{name}", i] = *call, *keys
        level = leaves = list(tasks)
        while len(level) > 1:
            groups, level = [level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN)], []
            for group in groups:
                level.append((f"add-{name}", len(tasks)))
                tasks[level[-1]] = functools.partial(_add, add), *group
        sources = [*shared, *(part for part in first if isinstance(part, Delayed))]
        graph = HighLevelGraph.from_collections(name, tasks, sources)
        total, *delayed_leaves = (Delayed(key, graph, layer=name) for key in level + leaves)
        return total, delayed_leaves

    def _compute_aloud(self, total: Any, leaves: list[Any]) -> Any:
        """Compute the total, and count the chunks as the scheduler finishes them."""
        counter, every = itertools.count(1), math.ceil(len(leaves) / _PROGRESS_LINES)

        def tick() -> None:
            if (done := next(counter)) % every == 0:
                self.log.say(f"read {done:,} of {len(leaves):,} chunks")

        client = getattr(get_scheduler(), "__self__", None)
        if client is None:
            keys = {leaf.key for leaf in leaves}
            with Callback(posttask=lambda key, *_: tick() if key in keys else None):
                return total.compute()
        from distributed import as_completed

        # Waiting on the leaves themselves would keep every chunk's result in memory.
        result, *signals = client.compute([total, *map(dask.delayed(bool), leaves)])
        for _ in as_completed(signals):
            tick()
        return result.result()


class DaskRows:
    """A source of rows in a Dask array. `read` checks a chunk of X, y and the weights."""

    def __init__(
        self, X: Any, y: Any, weights: Any, read: Callable[..., LocalRows], log: Log
    ) -> None:
        self.read, self.chunks = read, Chunks(X, {"y": y, "sample_weight": weights}, log)

    def sum(
        self,
        function: Callable[[LocalRows], Value],
        add: Callable[..., Any] = operator.add,
        *,
        is_light: bool = True,
    ) -> Value:
        of_chunk = functools.partial(_after, self.read, function)
        total: Value = self.chunks.sum(of_chunk, add, is_light=is_light)
        return total

    def moments(self) -> Moments:
        return self.sum(LocalRows.moments)

    def residuals(self, Z: DD, exponents: Integers, targets: Integers | None) -> Residuals:
        of_chunk = functools.partial(LocalRows.residuals, Z=Z, exponents=exponents, targets=targets)
        return self.sum(of_chunk, is_light=False)


class _Mismatch(NamedTuple):
    """Stands for the result of chunks that do not belong together, and for any sum of it."""

    lengths: list[int]


def _run(function: Callable[..., Any], fixed: dict[int, Any], *arrays: Any) -> Any:
    lengths = [np.shape(array)[0] for array in arrays]
    if len(set(lengths)) > 1:
        return _Mismatch(lengths)
    parts = list(arrays)
    for place, value in fixed.items():
        parts.insert(place, value)
    with threads.serial():
        return function(*parts)


def _after(read: Callable[..., LocalRows], function: Callable[..., Any], *chunk: Any) -> Any:
    return function(read(*chunk))


def _add(add: Callable[..., Any], *results: Any) -> Any:
    mismatches = [result for result in results if isinstance(result, _Mismatch)]
    with threads.serial():
        return mismatches[0] if mismatches else functools.reduce(add, results)


def _apply(function: Callable[..., Any], chunks: Sequence[Any], *vectors: Any) -> Any:
    with threads.serial():
        return function(chunks[0], *vectors)


def _join(chunks: Sequence[Any], check: Callable[[Any], Any]) -> Any:
    checked = [check(chunk) for chunk in chunks]
    if any(map(sparse.issparse, checked)):
        return sparse.hstack([sparse.csr_array(chunk) for chunk in checked], format="csr")
    return np.hstack(checked)


def _with_known_sizes(array: Any) -> Any:
    """Measure the chunks. Dask's `compute_chunk_sizes` would lose annotations, as in `_paired`."""
    if not math.isnan(sum(array.shape)):
        return array
    empty = np.empty((0,) * array.ndim, array.dtype)
    cells = tuple((1,) * count for count in array.numblocks)
    shapes = array.map_blocks(_shape_as_cell, chunks=cells, meta=np.empty(empty.shape, object))
    shapes = shapes.compute(optimize_graph=False)
    chunks = tuple(
        tuple(shape[axis] for shape in shapes.swapaxes(0, axis).reshape(count, -1)[:, 0])
        for axis, count in enumerate(array.numblocks)
    )
    return da.Array(array.dask, array.name, chunks, meta=empty)


def _shape_as_cell(chunk: Any) -> Any:
    cell = np.empty((1,) * np.ndim(chunk), object)
    cell.fill(np.shape(chunk))
    return cell


def _chunked_like(X: Any, array: Any, name: str) -> Any:
    if not np.ndim(array):
        return array
    array = _with_known_sizes(array)
    if array.shape[0] != X.shape[0]:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {X.shape[0]} rows and {name} has "
            f"{array.shape[0]}."
        )
    chunks = (X.chunks[0], *[-1] * (array.ndim - 1))
    is_lazy = isinstance(array, da.Array)
    return array.rechunk(chunks) if is_lazy else da.from_array(array, chunks, name=False)


def _paired(X: Any, vectors: list[Any]) -> list[tuple[Any, ...]]:
    """Take the i-th chunks of arrays that have equally many."""

    def pieces(array: Any) -> Any:
        if not np.ndim(array):
            return [array.compute() if isinstance(array, da.Array) else array] * X.numblocks[0]
        if math.prod(array.numblocks[1:]) > 1:
            array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
        # Optimising would merge the graph's layers, and lose their annotations, such as retries.
        return array.to_delayed(optimize_graph=False).ravel()

    return list(zip(*map(pieces, [X, *vectors]), strict=True))
