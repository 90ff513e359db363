"""Turn any ordinary X, y and sample_weight into what a `Reader` takes."""

from typing import Any, cast

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._kernels.powers import is_finite
from .._rows.finite import refuse_non_finite, remember_names
from .._rows.reader import Matrix, Reader, as_doubles
from .._runtime.jit import Floats
from .containers import unwrap
from .frames import column_names, is_instance, real_dtype
from .structure import as_csr


def is_dask(X: Any) -> bool:
    """Recognise a Dask array without importing Dask."""
    return is_instance(X, "dask.array", "Array")


def check_matrix(X: Any, *, min_rows: int = 1, min_columns: int = 1, name: str = "X") -> Matrix:
    """Return X as CSR or a 2-D array of a real dtype. The kernels check that it is finite."""
    matrix = _as_matrix(unwrap(X, name), min_rows, min_columns, name)
    if (names := column_names(X)) is not None:
        remember_names(matrix, names)
    return matrix


def _as_matrix(X: Any, min_rows: int, min_columns: int, name: str) -> Matrix:
    if sparse.issparse(X):
        if X.ndim != 2:
            raise ValueError(f"Expected a 2D matrix for {name}, got a {X.ndim}D sparse array.")
        X = as_csr(X)
    elif type(X) is not np.ndarray:
        X = np.asarray(X)
    is_plain = X.dtype.kind in "biuf" and X.ndim == 2
    if is_plain and X.shape[0] >= min_rows and X.shape[1] >= min_columns:
        return X
    _check_kind(X.dtype if sparse.issparse(X) else real_dtype(X), name)
    # What is left needs converting or refusing, and scikit-learn has the usual words for that.
    return check_array(
        X,
        accept_sparse=True,
        ensure_all_finite=False,
        ensure_min_samples=min_rows,
        ensure_min_features=min_columns,
        input_name=name,
    )


def check_vectors(values: Any, name: str) -> Floats:
    """Return a finite array of doubles, of any shape."""
    is_ready = type(values) is np.ndarray and values.dtype == np.float64 and values.flags.carray
    if is_ready and is_finite(values):
        return cast(Floats, values)
    names, values = column_names(values), unwrap(values, name)
    array = np.asarray(as_csr(values).toarray() if sparse.issparse(values) else values)
    _check_kind(real_dtype(array), name)
    try:
        doubles = as_doubles(array).reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from error
    if not is_finite(doubles):
        if names is not None:
            remember_names(doubles, names)
        refuse_non_finite(doubles, name, doubles)
    return doubles


def check_target_shape(shape: tuple[int, ...]) -> None:
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        raise ValueError(f"y must have shape (n_samples,) or (n_samples, n_targets), got {shape}.")


def check_length(name: str, length: float, n_rows: float) -> None:
    if length != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows and {name} has {length}."
        )


def make_reader(X: Matrix, y: Any, sample_weight: Any, ones: int) -> Reader:
    """Check the targets and weights that go with a checked X."""
    if y is not None:
        y = check_vectors(y, "y")
        check_target_shape(y.shape)
        check_length("y", len(y), X.shape[0])
        y = y[:, None] if y.ndim == 1 else y
    weights = None if sample_weight is None else check_vectors(sample_weight, "sample_weight")
    if weights is not None:
        weights = np.full(X.shape[0], weights) if weights.ndim == 0 else weights
        if weights.ndim != 1:
            raise ValueError(f"sample_weight must be 1D or a number, got shape {weights.shape}.")
        check_length("sample_weight", len(weights), X.shape[0])
        if weights.min(initial=0.0) < 0:
            raise ValueError(f"Negative values in sample_weight, such as {weights.min()}.")
        with np.errstate(over="ignore"):
            if weights.sum() == np.inf:
                raise ValueError("The sum of sample_weight overflows float64. Rescale it.")
    return Reader(X, y, weights, ones)


def _check_kind(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} has dtype {dtype}.")
    if dtype.kind not in "biufO":
        raise ValueError(f"{name} must hold numbers, but has dtype {dtype}.")
