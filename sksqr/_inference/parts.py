"""The names that a pipeline's steps give to their columns, and the levels that they encode.

Naming every column of a ColumnTransformer with fixed effects takes a sixth as long as the fit. So a
name is looked up only in the parts that could give it. That also finds it when another part has no
names, and the ColumnTransformer as a whole therefore has none.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import OneHotEncoder

from .groups import is_missing_label

PREFIX_END = "__"  # A ColumnTransformer or a FeatureUnion puts its part's name and this first.


def flattened(model: Any) -> list[Any]:
    """Return the steps that do something, however pipelines are nested or frozen."""
    if isinstance(model, FrozenEstimator):
        return flattened(model.estimator)
    if isinstance(model, Pipeline):
        return [inner for _, step in model.steps for inner in flattened(step)]
    return [] if model is None or (isinstance(model, str) and model == "passthrough") else [model]


def names_after(steps: Sequence[Any], count: int) -> list[str] | None:
    """Return the names of the `count` columns that some steps give, if they have names."""
    # A step that gives no names hides those before it, but not those after it.
    for first in range(len(steps)):
        with contextlib.suppress(AttributeError, ValueError):
            names = None
            for step in steps[first:]:
                names = step.get_feature_names_out(names)
            if names is not None and len(names) == count:
                return list(map(str, names))
    return None


class Part(NamedTuple):
    """One transformer of a ColumnTransformer, and the columns that it gives."""

    transformer: Any
    prefix: str
    outputs: slice

    def names(self) -> list[str]:
        """Return a name for each column, or none at all."""
        names = names_after(flattened(self.transformer), self.outputs.stop - self.outputs.start)
        return [self.prefix + name for name in names or []]

    def may_give(self, name: str) -> bool:
        """Whether one of `names` could be this one, with or without its prefixes."""
        encoder = self.transformer
        if type(encoder) is not OneHotEncoder or encoder.feature_name_combiner != "concat":
            return True
        # Its names are a column's, "_" and a level. Those with a level like "a__b" must be whole.
        stems = (column.rpartition(PREFIX_END)[2] + "_" for column in encoder.feature_names_in_)
        return any(name.startswith(stem) or PREFIX_END + stem in name for stem in stems)


def parts_of(step: Any) -> list[Part]:
    """Return the parts of a ColumnTransformer that was fitted on a frame. Other steps have none."""
    if type(step) is not ColumnTransformer or not hasattr(step, "feature_names_in_"):
        return []
    if not isinstance(step.verbose_feature_names_out, bool):  # The caller formats the names.
        return []
    return [
        Part(
            step.named_transformers_[name],
            name + PREFIX_END if step.verbose_feature_names_out else "",
            outputs,
        )
        for name, outputs in step.output_indices_.items()
        if outputs.stop > outputs.start
    ]


def missing_levels(steps: Sequence[Any]) -> list[str]:
    """Name the columns in which a OneHotEncoder met a missing value, and took it for a level."""
    found = []
    for encoder in _encoders(steps):
        names = getattr(encoder, "feature_names_in_", None)
        for j, levels in enumerate(getattr(encoder, "categories_", [])):
            if any(map(is_missing_label, levels[-2:])):  # None and NaN are sorted last.
                found.append(f"its column {j}" if names is None else str(names[j]))
    return list(dict.fromkeys(found))


def _encoders(steps: Sequence[Any]) -> Iterator[Any]:
    """Yield the encoders that found their own levels. Those that the caller listed are meant."""
    for step in (inner for outer in steps for inner in flattened(outer)):
        if isinstance(step, ColumnTransformer):
            yield from _encoders([part[1] for part in step.transformers_])
        elif isinstance(step, FeatureUnion):
            yield from _encoders([part[1] for part in step.transformer_list])
        elif isinstance(step, OneHotEncoder) and isinstance(step.categories, str):
            yield step
