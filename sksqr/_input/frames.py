"""Take the numbers out of data frames and masked arrays, without importing their libraries."""

import sys
from typing import Any, NoReturn

import numpy as np


def unwrap(X: Any, name: str) -> Any:
    """Return something that NumPy or SciPy reads rightly. Missing values become NaN."""
    if isinstance(X, np.ma.MaskedArray):
        if np.ma.is_masked(X):
            raise ValueError(f"Input {name} has masked entries. Remove or impute them first.")
        return X.data
    if hasattr(type(X), "to_dask_array"):
        raise ValueError(
            f"{name} is a Dask frame, which would be gathered in memory. "
            f"Pass {name}.to_dask_array() instead."
        )
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(X, pandas.DataFrame | pandas.Series):
        return _from_pandas(X, name, pandas)
    if polars and isinstance(X, polars.LazyFrame):
        raise ValueError(f"{name} is a LazyFrame. Call its collect() first.")
    if polars and isinstance(X, polars.DataFrame):
        for column, dtype in X.schema.items():
            if not (dtype.is_numeric() or dtype == polars.Boolean):
                _refuse_column(name, column, dtype)
    return X


def _from_pandas(X: Any, name: str, pandas: Any) -> Any:
    frame = X if X.ndim == 2 else X.to_frame()
    dtypes = list(frame.dtypes)
    for position, (column, dtype) in enumerate(zip(frame.columns, dtypes, strict=True)):
        if dtype.kind == "c":
            raise ValueError(f"Complex data not supported: {name}'s column {column!r} is {dtype}.")
        if dtype.kind in "mM":
            _refuse_column(name, column, dtype)
        if dtype.kind not in "biuf":  # Objects and categories may still be numbers.
            try:
                frame.iloc[:, position].to_numpy(np.float64, na_value=np.nan)
            except (TypeError, ValueError):
                _refuse_column(name, column, dtype)

    fills = [dtype.fill_value if isinstance(dtype, pandas.SparseDtype) else 1 for dtype in dtypes]
    if X.ndim == 2 and dtypes and all(fill is not pandas.NA and fill == 0 for fill in fills):
        return X.sparse.to_coo()
    is_single = all("float32" in str(dtype).lower() for dtype in dtypes)
    return X.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan)


def _refuse_column(name: str, column: Any, dtype: Any) -> NoReturn:
    raise ValueError(
        f"{name} must hold numbers, but its column {column!r} is {dtype}. "
        "Encode strings and dates first."
    )
