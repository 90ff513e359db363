"""Make the matrix of a frame's effects and covariates again, without encoding every row.

A ColumnTransformer sorts and searches each whole column, which takes half as long as the fit. But
an effect has far fewer levels than rows. So its OneHotEncoder is given one row for each level, and
the other rows copy from those. What a level is, and what is refused, stays the encoder's decision.
"""

import sys
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from .._input.frames import is_instance
from .parts import Part, parts_of


class _Entry(NamedTuple):
    """One entry of every row. A number stands for the same in all rows."""

    columns: Any
    values: Any


def transform(step: Any, X: Any) -> Any:
    """Return the matrix that `step.transform(X)` gives."""
    parts = parts_of(step)
    if not (
        parts
        and step.sparse_output_
        and not step.transformer_weights
        and is_instance(X, "pandas", "DataFrame")
        and X.columns.is_unique
        and list(X.columns) == list(step.feature_names_in_)
        and all(_is_effects(part) or _is_covariates(part, X) for part in parts)
    ):
        return step.transform(X)
    entries = []
    for part in parts:
        if (more := _effects(part, X) if _is_effects(part) else _covariates(part, X)) is None:
            return step.transform(X)
        entries += more
    return _matrix(entries, len(X), max(part.outputs.stop for part in parts))


def _is_effects(part: Part) -> bool:
    """Whether it is an encoder that gives every level a sparse column of doubles."""
    encoder = part.transformer
    is_plain = type(encoder) is OneHotEncoder and encoder.drop is None
    return is_plain and encoder.sparse_output and encoder.dtype is np.float64


def _is_covariates(part: Part, X: Any) -> bool:
    """Whether it is what "passthrough" becomes in a fit, on columns of NumPy's numbers."""
    step = part.transformer
    if type(step) is not FunctionTransformer or step.func is not None:
        return False
    dtypes = [X[name].dtype for name in step.feature_names_in_]
    return all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)


def _covariates(part: Part, X: Any) -> list[_Entry]:
    names = enumerate(part.transformer.feature_names_in_, part.outputs.start)
    return [_Entry(column, X[name].to_numpy()) for column, name in names]


def _effects(part: Part, X: Any) -> list[_Entry] | None:
    """Return an entry for each feature, or None if rows cannot copy theirs from examples."""
    pandas, names = sys.modules["pandas"], list(part.transformer.feature_names_in_)
    arrays = [X[name].array for name in names]
    numbered = [pandas.factorize(array) for array in arrays]
    count, levels = max(len(distinct) for _, distinct in numbered), {}
    for name, array, (codes, _) in zip(names, arrays, numbered, strict=True):
        if (codes < 0).any():  # pandas takes None and NaN for one value, and the encoder for two.
            return None
        rows = np.zeros(count, np.intp)  # The first row fills up a feature with fewer levels.
        rows[codes] = np.arange(len(X))
        examples = array.take(rows)
        if not examples.take(codes).equals(array):  # It also merges long doubles that round alike.
            return None
        levels[name] = pandas.Series(examples, dtype=X[name].dtype)
    encoded = part.transformer.transform(pandas.DataFrame(levels, copy=False))
    if encoded.nnz < count * len(names):  # It ignores some unknown level.
        return None
    columns = encoded.indices.reshape(-1, len(names)).T + part.outputs.start
    return [_Entry(own[codes], 1.0) for own, (codes, _) in zip(columns, numbered, strict=True)]


def _matrix(entries: list[_Entry], n_rows: int, width: int) -> Any:
    index = np.int32 if n_rows * len(entries) < 2**31 else np.int64
    columns, values = (np.empty((n_rows, len(entries)), dtype) for dtype in (index, np.float64))
    for k, entry in enumerate(entries):
        columns[:, k], values[:, k] = entry
    starts = np.arange(0, values.size + 1, len(entries), dtype=index)
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), (n_rows, width))
    matrix.eliminate_zeros()
    return matrix
