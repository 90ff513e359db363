"""Leverage as a lazy Dask array."""

from typing import Any

import dask
import dask.array as da
import numpy as np

from .._rows.dask import aligned_chunks, map_chunks
from .._runtime import threads
from .._runtime.jit import Floats
from .sweep import Leverages


def lazy_leverages(leverages: Leverages, X: Any, weights: Any) -> Any:
    if weights is None:
        return map_chunks(lambda chunk: leverages(chunk, None), X, (), np.float64)
    shared = dask.delayed(leverages, pure=False, traverse=False)  # One copy for each worker.
    chunks = zip(aligned_chunks(X, {"sample_weight": weights}), X.chunks[0], strict=True)
    pieces = [
        da.from_delayed(dask.delayed(_apply)(shared, *chunk), (size,), np.float64)
        for chunk, size in chunks
    ]
    return da.concatenate(pieces)


def _apply(leverages: Leverages, X: Any, weights: Any) -> Floats:
    with threads.serial():
        return leverages(X, weights)
