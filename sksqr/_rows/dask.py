"""Rows in a Dask array. Each chunk is reduced where it lies, and only n×n results travel."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from scipy import sparse

from .._kernels.dd import DD
from .._runtime import threads
from .._runtime.jit import Integers
from .._runtime.log import Log
from . import Residuals
from .local import LocalRows
from .moments import Moments

_FAN_IN = 8  # Results added by one task of the tree.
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
    function: Callable[[Any], Any], X: Any, row_shape: tuple[int, ...], dtype: type
) -> Any:
    """Return the lazy array of function(chunk), whose rows have the shape given."""
    axes = dict(zip("klm", row_shape, strict=False))
    meta: Any = np.empty((0,) * (1 + len(axes)), dtype)
    shared = dask.delayed(function, pure=False)  # One copy of the model for each worker.
    return da.blockwise(
        _apply, "i" + "".join(axes), shared, None, X, "ij", new_axes=axes, meta=meta
    )


class DaskRows:
    """A source of rows in a Dask array. `read` checks a chunk of X, y and the weights.

    y and the weights are NumPy arrays, or Dask arrays that are chunked by rows alone.
    """

    def __init__(
        self, X: Any, y: Any, weights: Any, read: Callable[..., LocalRows], log: Log
    ) -> None:
        self.read, self.log = read, log
        arrays = [array for array in (y, weights) if np.ndim(array)]
        if any(not _shares_chunks(X, array) for array in arrays) and math.isnan(X.shape[0]):
            X = _with_known_sizes(X)
        self.chunks = list(
            zip(
                X.to_delayed().ravel(),
                _split_like(X, y, "y"),
                _split_like(X, weights, "sample_weight"),
                strict=True,
            )
        )

    def moments(self) -> Moments:
        moments: Moments = self._sum(LocalRows.moments)
        return moments

    def gram_times(self, V: DD, exponents: Integers) -> DD:
        result: DD = self._sum(LocalRows.gram_times, V, exponents)
        return result

    def residuals(
        self, Z: DD, exponents: Integers, targets: Integers | None, weighted: bool = True
    ) -> Residuals:
        result: Residuals = self._sum(LocalRows.residuals, Z, exponents, targets, weighted)
        return result

    def _sum(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Add up a method's results over the chunks, in a tree of fixed shape."""
        self.log.say(f"reading {len(self.chunks):,} chunks")
        shared = dask.delayed(_Task(self.read, method, arguments), pure=False, traverse=False)
        level = leaves = [dask.delayed(_run)(shared, *chunk) for chunk in self.chunks]
        while len(level) > 1:
            groups = [level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN)]
            level = [dask.delayed(_add)(*group) for group in groups]
        return self._compute_aloud(level[0], leaves) if self.log.verbose else level[0].compute()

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


@dataclass
class _Task:
    """What every chunk needs. It is sent to each worker once."""

    read: Callable[..., LocalRows]
    method: Callable[..., Any]
    arguments: tuple[Any, ...]


def _run(task: _Task, X: Any, y: Any, weights: Any) -> Any:
    with threads.serial():
        return task.method(task.read(X, y, weights), *task.arguments)


def _apply(function: Callable[[Any], Any], chunks: Sequence[Any]) -> Any:
    with threads.serial():
        return function(chunks[0])


def _add(*results: Any) -> Any:
    return functools.reduce(operator.add, results)


def _join(chunks: Sequence[Any], check: Callable[[Any], Any]) -> Any:
    checked = [check(chunk) for chunk in chunks]
    if any(map(sparse.issparse, checked)):
        return sparse.hstack([sparse.csr_array(chunk) for chunk in checked], format="csr")
    return np.hstack(checked)


def _with_known_sizes(array: Any) -> Any:
    return array.copy().compute_chunk_sizes()  # It works in place.


def _shares_chunks(X: Any, array: Any) -> bool:
    """Whether both have as many chunks of unknown size, as when one mask has filtered both."""
    is_unknown = isinstance(array, da.Array) and math.isnan(array.shape[0] * X.shape[0])
    return is_unknown and math.isnan(array.shape[0]) and array.numblocks[0] == X.numblocks[0]


def _split_like(X: Any, array: Any, name: str) -> list[Any]:
    """Return the piece of y or of the weights that goes with each chunk of X."""
    if not np.ndim(array):
        return [array] * X.numblocks[0]
    if not _shares_chunks(X, array):
        is_lazy = isinstance(array, da.Array)
        array = _with_known_sizes(array) if is_lazy and math.isnan(array.shape[0]) else array
        if array.shape[0] != X.shape[0]:
            raise ValueError(
                f"Found inconsistent numbers of samples: X has {X.shape[0]} rows and {name} has "
                f"{array.shape[0]}."
            )
        chunks = (X.chunks[0], *[-1] * (array.ndim - 1))
        array = array.rechunk(chunks) if is_lazy else da.from_array(array, chunks, name=False)
    return list(array.to_delayed().ravel())
