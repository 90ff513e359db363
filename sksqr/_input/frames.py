"""Take the numbers out of pandas, polars and Arrow frames, without importing their libraries.

Each library would pick a common dtype by its own rules, and for float32 beside int16 most pick
float32, which loosens the rank test. So every column is read in its real dtype, and one rule joins
them: the matrix is float32 or float16 only if every column is, and sparse if any column is.
"""

import sys
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._rows.reader import Matrix


class _Column(NamedTuple):
    values: NDArray[Any]
    rows: NDArray[Any] | None = None  # Where the values lie, if the other entries are zero.


def is_instance(X: Any, library: str, *classes: str) -> bool:
    """Recognise a class of a library, which is already imported if X comes from it."""
    module = sys.modules.get(library)
    return module is not None and isinstance(X, tuple(getattr(module, c, ()) for c in classes))


def real_dtype(values: NDArray[Any]) -> np.dtype[Any]:
    """Return the dtype, or that of the objects which NumPy would wrongly turn into floats."""
    if values.dtype.kind == "O":
        for kind in set(map(type, values.flat)):
            if issubclass(kind, np.datetime64 | np.timedelta64 | np.complexfloating | complex):
                return np.dtype(kind)
    return values.dtype


def column_names(X: Any) -> list[Any] | None:
    """Return the labels of a frame's columns, or None for anything else."""
    if type(X) is np.ndarray or sparse.issparse(X):  # The usual input needs no search.
        return None
    if is_instance(X, "pyarrow", "Table", "RecordBatch"):  # Their `columns` are the values.
        return list(X.column_names)
    if is_instance(X, "polars", "LazyFrame") or not hasattr(type(X), "columns"):
        return None
    return list(X.columns)


def from_frame(X: Any, name: str) -> Any:
    """Return a frame as a matrix, a series as a vector, and anything else as it is.

    Missing values become NaN.
    """
    if is_instance(X, "pandas", "Series", "Index"):
        column = _numbers(_from_pandas(X), name, X.name, X.dtype)
        return column.values if column.rows is None else _join([column], len(X)).toarray()[:, 0]
    if is_instance(X, "pyarrow", "Array", "ChunkedArray"):
        return _from_arrow(X).values
    if is_instance(X, "polars", "DataFrame"):
        return _from_polars(X, name)
    if is_instance(X, "pandas", "DataFrame"):
        dtypes = set(X.dtypes)
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
            return X.to_numpy(_common_dtype(dtypes))  # This often needs no copy.
        columns = [_numbers(_from_pandas(c), name, label, c.dtype) for label, c in X.items()]
    elif is_instance(X, "pyarrow", "Table", "RecordBatch"):
        pairs = zip(X.column_names, X.columns, strict=True)
        columns = [_numbers(_from_arrow(c), name, label, c.type) for label, c in pairs]
    else:
        return X
    return _join(columns, len(X))


def _from_pandas(column: Any) -> _Column:
    dtype, array = column.dtype, column.array
    if is_instance(dtype, "pandas", "SparseDtype"):
        stored = array.sp_index.to_int_index().indices
        if len(stored) < len(array) and sys.modules["pandas"].isna(dtype.fill_value):
            raise ValueError(
                f"The sparse column {column.name!r} contains NaN, which is its fill value. If "
                "those entries are zeros, call fillna(0) first."
            )
        if len(stored) == len(array) or dtype.fill_value == 0:
            return _Column(array.sp_values, stored)
        return _Column(np.asarray(array))
    if is_instance(dtype, "pandas", "CategoricalDtype"):
        levels = _from_pandas(dtype.categories).values
        if column.hasnans and levels.dtype.kind in "biufO":
            levels = np.append(levels, np.nan)  # Their code is -1.
        return _Column(levels[array.codes])
    if is_instance(dtype, "pandas", "ArrowDtype"):
        return _from_arrow(sys.modules["pyarrow"].array(array))
    if dtype.kind in "biuf":
        precision = _common_dtype({getattr(dtype, "numpy_dtype", dtype)})
        return _Column(column.to_numpy(precision, na_value=np.nan))
    return _Column(
        column.to_numpy(object, na_value=np.nan) if dtype.kind == "O" else array.to_numpy()
    )


def _from_polars(X: Any, name: str) -> Matrix:
    """Join by the same rule, but let polars copy, which it does in threads."""
    polars, schema = sys.modules["polars"], X.schema
    for label, dtype in schema.items():
        if not (dtype.is_numeric() or dtype == polars.Boolean):
            _refuse_column(name, label, dtype)
    dtypes = set(schema.values())
    is_uniform = dtypes in ({polars.Float32}, {polars.Float64}, {getattr(polars, "Float16", None)})
    return (X if is_uniform else X.cast(polars.Float64)).to_numpy()


def _from_arrow(column: Any) -> _Column:
    if is_instance(column.type, "pyarrow", "DictionaryType"):
        column = column.cast(column.type.value_type)
    return _Column(np.asarray(column))


def _numbers(column: _Column, name: str, label: Any, dtype: Any) -> _Column:
    """Return a column of real numbers. Objects and categories may still be such."""
    kind = real_dtype(column.values).kind
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name}'s column {label!r} is {dtype}.")
    if kind not in "biufO" or column.values.ndim != 1:
        _refuse_column(name, label, dtype)
    try:
        return column._replace(values=column.values.astype(np.float64)) if kind == "O" else column
    except (TypeError, ValueError):
        _refuse_column(name, label, dtype)


def _common_dtype(dtypes: set[np.dtype[Any]]) -> type:
    sizes = {dtype.itemsize if dtype.kind == "f" else 8 for dtype in dtypes}
    return np.float32 if sizes == {4} else np.float16 if sizes == {2} else np.float64


def _join(columns: list[_Column], n_rows: int) -> Matrix:
    shape, dtype = (n_rows, len(columns)), _common_dtype({c.values.dtype for c in columns})
    if all(column.rows is None for column in columns):
        X: NDArray[Any] = np.empty(shape, dtype, order="F")
        for j, column in enumerate(columns):
            X[:, j] = column.values
        return X
    stored = [c if c.rows is not None else _without_zeros(c.values) for c in columns]
    values, rows = zip(*stored, strict=True)
    starts = np.cumsum([0, *map(len, values)])
    index = np.int32 if max(starts[-1], *shape) < 2**31 else np.int64
    dtype = np.float64 if dtype is np.float16 else dtype  # SciPy has no float16.
    data: NDArray[Any] = np.concatenate(values, dtype=dtype)
    return sparse.csc_array((data, np.concatenate(rows, dtype=index), starts.astype(index)), shape)


def _without_zeros(values: NDArray[Any]) -> _Column:
    rows = np.flatnonzero(values)
    return _Column(values[rows], rows)


def _refuse_column(name: str, label: Any, dtype: Any) -> NoReturn:
    raise ValueError(
        f"{name} must hold numbers, but its column {label!r} is {dtype}. "
        "Encode strings and dates first."
    )
