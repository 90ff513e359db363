"""Cluster labels, and the sums over clusters that a pass collects."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._input.data import is_dask
from .._input.frames import from_frame, is_instance
from .._rows.blocks import Block
from .._rows.sparse_moments import entries_of
from .._runtime.jit import (
    Floats,
    In1,
    In2,
    InIndex,
    InInts1,
    Integers,
    Mask,
    Out2,
    OutInts1,
    kernel,
)

Labels: TypeAlias = NDArray[Any]

_NOWHERE, _SEVERAL = -1, -2  # In place of the one cluster that a column lies in.
_PANDAS_COLUMNS = "Series", "Index", "Categorical"
_RANGE_PER_LABEL = 4  # Integers that lie this close together are numbered without sorting.


def check_groups(groups: Any, X: Any, y: Any, may_be_lazy: bool) -> list[Any]:
    """Return one or two columns of labels, each a Dask array or else integers from 0."""
    if hasattr(type(groups), "to_dask_array"):
        raise ValueError("groups is a Dask frame or series. Pass groups.to_dask_array() instead.")
    columns = _columns(groups, getattr(X, "columns", ()))
    if len(columns) not in (1, 2):
        raise ValueError(f"groups must have one or two columns of labels, but has {len(columns)}.")
    for column in columns:
        _check_index(column, X, y)
    if not may_be_lazy:
        columns = [column.compute() if is_dask(column) else column for column in columns]
    return [column if is_dask(column) else _numbered(column)[1] for column in columns]


def _columns(groups: Any, names: Any = ()) -> list[Any]:
    if is_instance(groups, "pandas", "DataFrame"):
        return [column for _, column in groups.items()]
    if is_instance(groups, "pandas", "MultiIndex"):
        return [groups.get_level_values(level) for level in range(groups.nlevels)]
    if is_instance(groups, "polars", "DataFrame"):
        return list(groups.get_columns())
    if is_instance(groups, "pyarrow", "Table", "RecordBatch"):
        return list(groups.columns)
    if is_instance(groups, "pandas", *_PANDAS_COLUMNS):
        return [groups]
    if is_instance(groups, "pyarrow", "Array", "ChunkedArray"):
        return [groups]
    if isinstance(groups, list | tuple):
        if 0 < len(groups) <= 2 and all(np.ndim(column) == 1 for column in groups):
            return [_columns(column)[0] for column in groups]
        if len(groups) in (1, 2) and all(isinstance(g, str) and g in names for g in groups):
            raise ValueError(f"groups takes labels, not names of columns. Pass X[{list(groups)}].")
        groups = np.array(groups, object)  # NumPy would turn 1 and NaN beside strings into strings.
    array = groups if is_dask(groups) else np.asanyarray(groups)
    if array.ndim not in (1, 2):
        given = repr(groups) if array.ndim == 0 else f"shape {array.shape}"
        raise ValueError(
            f'groups must have a label or two for each row, such as frame["firm"]. Got {given}.'
        )
    return [array] if array.ndim == 1 else [array[:, j] for j in range(array.shape[1])]


def _check_index(column: Any, X: Any, y: Any) -> None:
    """Rows are matched by position, so a pandas index that says otherwise is a mistake."""
    indexed = [
        (n, a) for n, a in (("X", X), ("y", y)) if is_instance(a, "pandas", "Series", "DataFrame")
    ]
    if indexed and is_instance(column, "pandas", "Series"):
        name, other = indexed[0]
        if len(column) == len(other) and not column.index.equals(other.index):
            raise ValueError(
                f"groups is not aligned with {name}: their pandas indexes differ. Pass "
                f"groups.loc[{name}.index], or groups.to_numpy() if its rows are in {name}'s order."
            )


def _numbered(column: Any) -> tuple[Labels, Integers]:
    """Return the distinct labels, and each row's place among them."""
    if is_instance(column, "pandas", *_PANDAS_COLUMNS):
        places, labels = sys.modules["pandas"].factorize(column)
        _refuse_missing(places < 0)
        return np.asarray(labels), places.astype(np.int64, copy=False)
    if is_instance(column, "pyarrow", "Array", "ChunkedArray"):
        column = from_frame(column, "groups")  # NumPy would give a dictionary's nulls a label.
    if np.ma.is_masked(column):
        _refuse_missing(column.mask)
    values = np.asarray(column)
    if values.dtype.kind in "iu" and len(values):
        least = values.min()
        if int(values.max()) - int(least) < _RANGE_PER_LABEL * len(values):
            offsets = np.subtract(values, least, dtype=np.int64, casting="unsafe")
            is_used = np.bincount(offsets) > 0
            labels = np.flatnonzero(is_used).astype(values.dtype) + least
            return labels, (is_used.cumsum() - 1)[offsets]
    if values.dtype.kind in "OT":
        seen: dict[Any, int] = {}
        numbers = (seen.setdefault(label, len(seen)) for label in values.tolist())
        places = np.fromiter(numbers, np.int64, len(values))
        labels = np.fromiter(seen, object, len(seen))
        _refuse_missing(np.fromiter(map(is_missing_label, seen), np.bool_, len(seen))[places])
        return labels, places
    _refuse_missing(values != values)
    labels, places = np.unique(values, return_inverse=True)
    return labels, places.astype(np.int64, copy=False)


def is_missing_label(label: Any) -> bool:
    is_itself = label == label  # For pandas' NA this is NA.
    return label is None or not (isinstance(is_itself, bool | np.bool_) and is_itself)


def _refuse_missing(is_missing: Mask) -> None:
    if count := np.count_nonzero(is_missing):
        raise ValueError(
            f"groups has {count:,} missing labels. Fit without those rows, or give them a label."
        )


@dataclass(frozen=True)
class Clusters:
    """Sums over the clusters of one or two ways of grouping the rows. They add.

    A cell is the rows that share all their labels.
    """

    labels: list[Labels]  # Those of each way that some row of positive weight has.
    cells: list[Integers]  # For each way, the cluster that each cell lies in.
    sums: Floats  # A row for each cell.
    # For each way and each column of [1, X], the one cluster that the column is nested in.
    nested_in: Integers

    @classmethod
    def empty(
        cls, groups: Sequence[Any], is_counted: Mask, width: int, n_sums: int
    ) -> tuple["Clusters", Integers]:
        """Return sums of zero for these rows' clusters, and each row's cell."""
        for column in groups if not is_counted.all() else ():
            _numbered(column)  # A missing label is refused whatever its weight.
        counted = groups if is_counted.all() else [column[is_counted] for column in groups]
        labels, numbers = zip(*map(_numbered, counted), strict=True)
        cell_of = np.zeros(len(is_counted), np.int64)
        cells, cell_of[is_counted] = _cells(labels, numbers)
        sums = np.zeros((len(cells[0]), n_sums))
        nested_in = np.full((len(cells), width), _NOWHERE, np.int64)
        return cls(list(labels), cells, sums, nested_in), cell_of

    def collect(self, block: Block, cell_of: Integers, terms: Floats) -> None:
        """Add a block's rows, each with its row of terms, in place."""
        if len(self.sums):
            _add_rows(cell_of, terms, self.sums)
            A = entries_of(block)
            for cells, nested_in in zip(self.cells, self.nested_in, strict=True):
                _update_nesting(A.starts, A.columns, A.hi, cells[cell_of], nested_in)

    def __add__(self, other: "Clusters") -> "Clusters":
        labels, numbers, nested_in = [], [], np.empty_like(self.nested_in)
        for way, (own, others) in enumerate(zip(self.labels, other.labels, strict=True)):
            both, places = _numbered(np.concatenate([own, others]))
            # Negative indices let the two marks stand for themselves.
            first, second = (
                np.append(p, [_SEVERAL, _NOWHERE]) for p in np.split(places, [len(own)])
            )
            a, b = first[self.nested_in[way]], second[other.nested_in[way]]
            cases = [a == _NOWHERE, (b == _NOWHERE) | (a == b)]
            nested_in[way] = np.select(cases, [b, a], _SEVERAL)
            labels.append(both)
            numbers.append(np.append(first[self.cells[way]], second[other.cells[way]]))
        cells, cell_of = _cells(labels, numbers)
        sums = _summed(cell_of, np.concatenate([self.sums, other.sums]), len(cells[0]))
        return Clusters(labels, cells, sums, nested_in)

    def __sizeof__(self) -> int:
        arrays = *self.labels, *self.cells, self.sums, self.nested_in
        return sum(array.nbytes for array in arrays)

    @property
    def counts(self) -> list[int]:
        return [len(labels) for labels in self.labels]

    @property
    def is_nested(self) -> Mask:
        """Mark the columns that lie wholly inside one cluster, of either way."""
        return np.asarray((self.nested_in >= 0).any(axis=0))

    def by_cluster(self) -> list[Floats]:
        """Return the sums of each way's clusters."""
        if len(self.cells) == 1:
            return [self.sums]
        pairs = zip(self.cells, self.counts, strict=True)
        return [_summed(cells, self.sums, count) for cells, count in pairs]


def _cells(
    labels: Sequence[Labels], numbers: Sequence[Integers]
) -> tuple[list[Integers], Integers]:
    """Return the cells that occur, and each row's."""
    if len(numbers) == 1:
        return [np.arange(len(labels[0]), dtype=np.int64)], numbers[0]
    pairs, cell_of = _numbered(numbers[0] * len(labels[1]) + numbers[1])
    return list(np.divmod(pairs, max(len(labels[1]), 1))), cell_of


def _summed(places: Integers, rows: Floats, count: int) -> Floats:
    sums = np.zeros((count, rows.shape[1]))
    _add_rows(places, rows, sums)
    return sums


@kernel
def _add_rows(places: InInts1, rows: In2, sums: Out2) -> None:
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            sums[places[i], j] += rows[i, j]


@kernel
def _update_nesting(
    starts: InIndex, columns: InIndex, values: In1, clusters: InInts1, nested_in: OutInts1
) -> None:
    for i in range(len(clusters)):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            if values[p] != 0.0:
                j = columns[p]
                is_still_nested = nested_in[j] in (_NOWHERE, clusters[i])
                nested_in[j] = clusters[i] if is_still_nested else _SEVERAL
