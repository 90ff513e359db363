"""Kernels that copy a block of rows of [1, X, y] into the one form that the others read.

On the way they scale rows and columns by powers of two, check that X is finite, and add to
`survey` each column's least and greatest entry, its weighted count of non-zeros, and a 1 if any
entry is not a whole number. A pass that has no use for those gives NO_SURVEY.
"""

import numpy as np

from .._runtime.jit import Floats, In1, In2, InIndex, Out1, Out2, OutIndex, helper, kernel

LOADED, NOT_FINITE, NOT_SORTED = range(3)
LEAST, GREATEST, COUNT, HAS_FRACTION = range(4)  # The rows of a survey.
NO_SURVEY = np.empty((4, 0))

_LARGEST = float(np.finfo(np.float64).max)


def empty_survey(width: int) -> Floats:
    survey = np.zeros((4, width))
    survey[LEAST], survey[GREATEST] = np.inf, -np.inf
    return survey


@helper
def _note(survey: Floats, column: np.uint64, x: float, weight: float) -> None:
    least, greatest = survey[LEAST, column], survey[GREATEST, column]
    survey[LEAST, column] = x if x < least else least
    survey[GREATEST, column] = x if x > greatest else greatest
    survey[COUNT, column] += weight if x != 0.0 else 0.0
    if x != np.rint(x):
        survey[HAS_FRACTION, column] = 1.0


@kernel
def load_sparse(
    indptr: InIndex,
    indices: InIndex,
    data: In1,
    y: In2,
    ones: int,
    weights: In1,
    row_scale: In1,
    scale: In1,
    survey: Out2,
    starts: OutIndex,
    columns: OutIndex,
    values: Out1,
) -> int:
    """Fill CSR arrays. The survey is untouched unless the result is LOADED."""
    descents, bad = 0, 0
    for p in range(len(data)):
        bad += not abs(data[p]) <= _LARGEST
    for q in range(1, len(data)):
        descents += indices[np.uint64(q)] <= indices[np.uint64(q - 1)]
    for i in range(len(weights)):
        start = indptr[i]
        if 0 < start < indptr[i + 1]:  # A new row may start at a lower column.
            descents -= indices[start] <= indices[start - 1]
    if bad or descents:
        return NOT_FINITE if bad else NOT_SORTED

    one, targets = np.uint64(1), len(scale) - y.shape[1]
    at = np.uint64(0)
    for i in range(len(weights)):
        starts[i] = at
        weight, factor = weights[i], row_scale[i]
        if weight == 0.0:
            continue
        if ones:
            columns[at], values[at] = 0, scale[0] * factor
            at += one
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            column, x = np.uint64(indices[p] + ones), data[p]
            if survey.shape[1]:
                _note(survey, column, x, weight)
            columns[at], values[at] = column, x * scale[column] * factor
            at += one
        for t in range(y.shape[1]):
            column, x = np.uint64(targets + t), y[i, t]
            if survey.shape[1]:
                _note(survey, column, x, weight)
            columns[at], values[at] = column, x * scale[column] * factor
            at += one
    starts[len(weights)] = at
    return LOADED


@kernel
def load_dense(
    X: In2,
    y: In2,
    ones: int,
    weights: In1,
    row_scale: In1,
    scale: In1,
    survey: Out2,
    starts: OutIndex,
    values: Out2,
) -> int:
    """Fill a dense block, and `starts` with the row pointers that it would have as CSR."""
    bad = 0
    starts[0] = 0
    for i in range(len(X)):
        row, weight, factor = values[i], weights[i], row_scale[i]
        row[0] = 1.0
        for j in range(X.shape[1]):
            row[np.uint64(ones + j)] = X[i, j]
            bad += not abs(X[i, j]) <= _LARGEST
        for t in range(y.shape[1]):
            row[ones + X.shape[1] + t] = y[i, t]
        if weight != 0.0:
            for j in range(survey.shape[1]):
                _note(survey, np.uint64(j), row[j], weight)
        count = 0
        for j in range(len(row)):
            row[j] = row[j] * scale[j] * factor if weight != 0.0 else 0.0
            count += row[j] != 0.0
        starts[i + 1] = starts[i] + count
    return NOT_FINITE if bad else LOADED


@kernel
def compress(dense: In2, columns: OutIndex, values: Out1) -> None:
    """List a dense block's non-zeros. The outputs need one spare place."""
    at = np.uint64(0)
    for i in range(len(dense)):
        for j in range(dense.shape[1]):
            columns[at], values[at] = j, dense[i, j]
            at += np.uint64(dense[i, j] != 0.0)


@kernel
def expand(starts: InIndex, columns: InIndex, values: In1, dense: Out2) -> None:
    """Write a sparse block into an array of zeros."""
    for i in range(len(dense)):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            dense[i, columns[p]] = values[p]
