"""Shortcuts through a ColumnTransformer with fixed effects. Each gives way where it does not apply.

To name all its columns takes it half as long as the fit, and to encode the rows again as long.
"""

import sys
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.preprocessing import OneHotEncoder

from .._input.frames import is_instance
from .._runtime.jit import Floats, Integers

PREFIX_END = "__"  # A ColumnTransformer or a FeatureUnion puts its part's name and this first.


class Part(NamedTuple):
    transformer: Any
    prefix: str
    outputs: slice

    def names(self) -> list[str]:
        return [self.prefix + name for name in self.transformer.get_feature_names_out()]

    def may_give(self, name: str) -> bool:
        """Whether one of `names` could be this one, with or without its prefixes."""
        encoder = self.transformer
        if type(encoder) is not OneHotEncoder or encoder.feature_name_combiner != "concat":
            return True
        # Its names are a column's, "_" and a level. Those with a level like "a__b" must be whole.
        stems = (column.rpartition(PREFIX_END)[2] + "_" for column in encoder.feature_names_in_)
        return any(name.startswith(stem) or PREFIX_END + stem in name for stem in stems)

    def entries(self, frame: Any) -> list[tuple[Integers | int, Floats | float]] | None:
        """Return the column and the value of each entry in a row, if all rows have equally many."""
        step, first = self.transformer, self.outputs.start
        if type(step) is not OneHotEncoder:
            values = step.transform(frame[list(step.feature_names_in_)])
            if sparse.issparse(values):
                return None
            return list(enumerate(np.asarray(values, np.float64).T, first))
        if step.drop_idx_ is not None or step.min_frequency or step.max_categories:
            return None
        entries: list[tuple[Integers | int, Floats | float]] = []
        for column, levels in zip(step.feature_names_in_, step.categories_, strict=True):
            index = sys.modules["pandas"].Index(levels)
            if not index.is_unique or (places := index.get_indexer(frame[column])).min() < 0:
                return None
            entries.append((first + places, 1.0))
            first += len(levels)
        return entries


def transform(step: Any, X: Any) -> Any:
    """Return the numbers of `step.transform(X)`."""
    parts = parts_of(step) if is_instance(X, "pandas", "DataFrame") and len(X) else []
    if not parts or not step.sparse_output_ or step.transformer_weights or not X.columns.is_unique:
        return step.transform(X)
    entries = []
    for part in parts:
        is_there = set(part.transformer.feature_names_in_) <= set(X.columns)
        if not is_there or (more := part.entries(X)) is None:
            return step.transform(X)
        entries += more
    index = np.int32 if len(X) * len(entries) < 2**31 else np.int64
    columns, values = (np.empty((len(X), len(entries)), dtype) for dtype in (index, np.float64))
    for k, entry in enumerate(entries):
        columns[:, k], values[:, k] = entry
    starts = np.arange(0, values.size + 1, len(entries), dtype=index)
    shape = len(X), max(part.outputs.stop for part in parts)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)


def parts_of(step: Any) -> list[Part]:
    """Return the parts that give columns, or none unless each can name its own."""
    if type(step) is not ColumnTransformer or not isinstance(step.verbose_feature_names_out, bool):
        return []
    parts = [
        Part(
            step.named_transformers_[name],
            (name + PREFIX_END) * step.verbose_feature_names_out,
            outputs,
        )
        for name, outputs in step.output_indices_.items()
        if outputs.stop > outputs.start
    ]
    needed = "feature_names_in_", "get_feature_names_out"
    return parts if all(hasattr(part.transformer, a) for part in parts for a in needed) else []
