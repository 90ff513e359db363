"""Turn other libraries' containers into NumPy's or SciPy's, where `np.asarray` would go wrong."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from .._runtime import memory
from .frames import from_frame, is_instance


def unwrap(X: Any, name: str) -> Any:
    """Return something that NumPy or SciPy reads rightly, or say why there is no such thing."""
    if type(X) is np.ndarray or sparse.issparse(X):
        return X
    if is_instance(X, "dask.array", "Array"):  # Its chunks may be masked or sparse.
        return unwrap(X.compute(), name)
    if isinstance(X, list | tuple):
        has_masks = any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, X)))
        return [unwrap(row, name) for row in X] if has_masks else X
    if isinstance(X, np.ma.MaskedArray):
        if np.ma.is_masked(X):
            raise ValueError(f"Input {name} has masked entries. Remove or impute them first.")
        return X.data
    if is_instance(X, "sparse", "SparseArray"):
        return _from_pydata(X, name)
    if hasattr(type(X), "matvec"):
        raise ValueError(
            f"{name} is a LinearOperator, which gives only products, and a factorisation needs "
            "its entries. Pass a sparse or dense matrix, or use scipy.sparse.linalg.lsmr."
        )
    if hasattr(type(X), "to_dask_array"):
        raise ValueError(
            f"{name} is a Dask frame, which would be gathered in memory. "
            f"Pass {name}.to_dask_array() instead."
        )
    if is_instance(X, "polars", "LazyFrame"):
        raise ValueError(f"{name} is a LazyFrame. Call its collect() first.")
    return from_frame(X, name)


def _from_pydata(X: Any, name: str) -> Any:
    if X.ndim != 2 or X.fill_value != 0 or X.dtype.kind not in "biufc":
        memory.require(
            float(math.prod(X.shape)) * X.dtype.itemsize,
            f"{name} has shape {X.shape} and fill value {X.fill_value}, so its dense copy",
            "Only a 2D array whose fill value is 0 stays sparse.",
        )
        return X.todense()
    X = X.astype(np.float64) if X.dtype == np.float16 else X  # SciPy has no float16.
    return (X if hasattr(X, "to_scipy_sparse") else X.asformat("coo")).to_scipy_sparse()
