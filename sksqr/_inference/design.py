"""The columns that a model was fitted on: their names, and the pipeline steps that make them."""

import difflib
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._input.frames import is_instance
from .._runtime.jit import Integers
from .._runtime.lazy import cached_property
from .parts import PREFIX_END, Part, flattened, names_after, parts_of

_MOST_SUGGESTIONS = 5


class Design:
    """[1, X] as the caller knows it, for an estimator or for a pipeline that ends in one."""

    def __init__(self, model: Any, *kinds: type) -> None:
        *self.steps, last = flattened(model) or [model]
        self.estimator: Any = last
        if not isinstance(last, kinds):
            expected = " or ".join(kind.__name__ for kind in kinds)
            way_out = "Of a search, pass its best_estimator_."
            if hasattr(last, "alpha_"):
                way_out = "For leverage, fit QRLeastSquares(alpha=model.alpha_) and pass that."
            raise TypeError(
                f"model must be a fitted {expected}, or a Pipeline that ends in one. Got "
                f"{type(self.estimator).__name__}. {way_out}"
            )
        self.estimator._check_fitted()
        self.n_features: int = self.estimator.n_features_in_
        self._of_parts: dict[int, tuple[list[str], dict[str, list[int]]]] = {}

    @property
    def ones(self) -> int:
        return int(self.estimator._count_ones())

    @property
    def target_names(self) -> tuple[str, ...] | None:
        names = getattr(self.estimator, "_target_names", None)
        return None if names is None else tuple(names)

    def matrix(self, X: Any) -> Any:
        """Return what the estimator is given for X, checked."""
        for step in self.steps:
            X = step.transform(X)
        return self.estimator._check_X(X)

    @cached_property
    def names(self) -> list[str]:
        """A name for each column of [1, X]."""
        names = self._feature_names()
        return ["(intercept)" if "intercept" in names else "intercept"] * self.ones + names

    def _feature_names(self) -> list[str]:
        if hasattr(self.estimator, "feature_names_in_"):
            return list(self.estimator.feature_names_in_)
        return names_after(self.steps, self.n_features) or self._numbered_names()

    def _numbered_names(self) -> list[str]:
        return [f"x{j}" for j in range(self.n_features)]

    def select(self, columns: Any) -> tuple[Integers, NDArray[Any]]:
        """Return the places in [1, X] of the columns asked for, and the names to show for them."""
        if columns is None:
            return np.arange(self.ones + self.n_features), np.array(self.names, object)
        if isinstance(columns, slice):
            columns = range(self.n_features)[columns]
        is_single = isinstance(columns, str) or not np.iterable(columns)
        if is_instance(columns, "pyarrow", "Array", "ChunkedArray"):
            columns = columns.to_pylist()
        items = [columns] if is_single else list(columns)
        if items and all(isinstance(item, bool | np.bool_) for item in items):
            if len(items) != self.n_features:
                raise ValueError(
                    f"The mask in columns has {len(items):,} entries, but the estimator has "
                    f"{self.n_features:,} columns, not counting an intercept."
                )
            items = np.flatnonzero(items).tolist()
        if not items:
            raise ValueError("columns selects nothing. Pass None for all of them.")
        places = [self._place(item) for item in items]
        pairs = zip(items, places, strict=True)
        names = [str(item) if isinstance(item, str) else self.names[j] for item, j in pairs]
        return np.array(places, np.int64), np.array(names, object)

    def _place(self, item: Any) -> int:
        if isinstance(item, str):
            return self._find(item)
        if not isinstance(item, numbers.Integral) or isinstance(item, bool):
            raise ValueError(f"columns takes positions, names or a mask, but it has {item!r}.")
        if not -self.n_features <= int(item) < self.n_features:
            raise ValueError(
                f"columns has position {item}, but the estimator has {self.n_features:,} columns, "
                "counted from 0 and without an intercept."
            )
        return self.ones + int(item) % self.n_features

    def _find(self, name: str) -> int:
        """Match a whole name, or else one without its prefixes."""
        last = _plain(name)
        candidates = [] if last == "intercept" else self._in_parts(name)
        candidates = candidates or [(j, self.names[j]) for j in self._by_plain_name.get(last, [])]
        found = [pair for pair in candidates if pair[1] == name]
        found = found or [pair for pair in candidates if pair[1].endswith(PREFIX_END + name)]
        if len(found) == 1:
            return found[0][0]
        if found:
            raise ValueError(
                f"{name!r} could be any of {[full for _, full in found[:_MOST_SUGGESTIONS]]}. "
                "Pass a full name or a position."
            )
        plain = list(self._by_plain_name)
        close = [other for other in plain if other.startswith(name + "_")][:_MOST_SUGGESTIONS]
        close = close or difflib.get_close_matches(last, plain)
        hint = f"The closest are {close}" if close else f"They begin {plain[:_MOST_SUGGESTIONS]}"
        if self.names[self.ones :] == self._numbered_names():
            hint = "They are x0, x1, …, as for an X that had no names in the fit"
            if self.steps:
                hint += (
                    ", or a step without get_feature_names_out. A FunctionTransformer needs "
                    'feature_names_out="one-to-one"'
                )
        raise ValueError(
            f"Unknown column {name!r}: it is not among the estimator's {self.n_features:,} "
            f"names. {hint}. Pass one of its names, or a position."
        )

    def _in_parts(self, name: str) -> list[tuple[int, str]]:
        """Return the places and whole names that a last ColumnTransformer has for a plain name."""
        found = []
        for i, part in enumerate(self._parts):
            if part.may_give(name):
                if i not in self._of_parts:
                    names = part.names()
                    self._of_parts[i] = names, _by_plain_name(names)
                names, places = self._of_parts[i]
                first = self.ones + part.outputs.start
                found += [(first + j, names[j]) for j in places.get(_plain(name), [])]
        return found

    @cached_property
    def _parts(self) -> list[Part]:
        return parts_of(self.steps[-1]) if self.steps else []

    @cached_property
    def _by_plain_name(self) -> dict[str, list[int]]:
        return _by_plain_name(self.names)


def _plain(name: str) -> str:
    return name.rpartition(PREFIX_END)[2]


def _by_plain_name(names: list[str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        places.setdefault(_plain(name), []).append(j)
    return places
