"""What the estimators share: taking input, fitting all or nothing, and the stored format."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from .._cholesky_qr.shift import Rule
from .._input import parameters
from .._input.data import is_dask
from .._input.dispatch import check_input
from .._input.names import check_feature_names, feature_names
from .._rows.moments import Statistics
from .._runtime.lazy import cached_property
from .._runtime.log import Log
from .._runtime.pickling import PickledPublicly
from .storage import FORMAT_VERSION, State, load_fit, load_moments

_is_on_display = ContextVar("is_on_display", default=False)


class Estimator(PickledPublicly, BaseEstimator):  # type: ignore[misc]
    """The base of every estimator."""

    _fitted_state: tuple[str, ...] = ()  # The private part of it.

    verbose: int = 0
    n_features_in_: int
    feature_names_in_: NDArray[np.object_]

    def __init_subclass__(cls, **options: Any) -> None:
        """Get in before `set_output`, which wraps the same methods in the same way."""
        super().__init_subclass__(**options)
        for name in vars(cls).keys() & {"transform", "fit_transform"}:
            setattr(cls, name, _computed_for_frames(vars(cls)[name]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "n_features_in_" in vars(self)

    def __dir__(self) -> list[str]:
        """List the attributes. scikit-learn's own method reads each, which would compute it."""
        names = []
        for name in object.__dir__(self):
            if name in vars(self) or not isinstance(
                getattr(type(self), name, None), cached_property
            ):
                is_listed = hasattr(self, name)
            else:
                is_listed = name[0] != "_" and self._offers(name) and not _is_on_display.get()
            if is_listed:
                names.append(name)
        return names

    def _offers(self, name: str) -> bool:
        """Whether reading this attribute, which is not computed yet, would give a value."""
        return self.__sklearn_is_fitted__()

    def _get_fitted_attr_html(self, *arguments: Any, **options: Any) -> Any:
        """A notebook shows the value of all that `dir` lists, so list only what is computed."""
        token = _is_on_display.set(True)
        try:
            return super()._get_fitted_attr_html(*arguments, **options)
        finally:
            _is_on_display.reset(token)

    def __copy__(self) -> Self:
        """A copy does not leave the process, so it keeps what a stored model must leave out."""
        twin: Self = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Share the private state, which is only ever replaced and never changed in place."""
        twin = memo[id(self)] = copy.copy(self)
        state = twin.__dict__
        for name in state.keys() - set(self._fitted_state):
            state[name] = copy.deepcopy(state[name], memo)
        return twin

    def __getstate__(self) -> State:
        return {**vars(self), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop("_format_version", None)
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"This {type(self).__name__} was stored in format version {version}, but this "
                f"release of sksqr reads versions up to {FORMAT_VERSION}. A newer format needs "
                "a newer release: upgrade sksqr, or fit the model again."
            )
        if version < FORMAT_VERSION:
            state = self._upgraded(state, version)
        self.__dict__.update(state)

    @staticmethod
    def _upgraded(state: State, version: int) -> State:
        """Return the state of an earlier format in today's."""
        return state

    def _check_parameters(self) -> None:
        parameters.check_verbose(self.verbose)

    @contextlib.contextmanager
    def _fitting(self, *, afresh: bool) -> Iterator[Log]:
        """Undo everything if the fit fails or is interrupted. Arrays are never changed in place."""
        self._check_parameters()
        before = dict(vars(self))
        try:
            if afresh:
                for name in before:
                    if name.endswith("_") or name in self._fitted_state:
                        delattr(self, name)
            with Log(self.verbose, type(self).__name__).as_current() as log:
                yield log
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            streaming = ", or 'partial_fit'" if hasattr(self, "partial_fit") else ""
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call 'fit'{streaming} with "
                "at least one row of positive weight."
            )

    def _check_X(self, X: Any, *, min_rows: int = 1) -> Any:
        """Check X, and record or compare its width and column names."""
        checked = check_input(X, min_rows=min_rows)
        names, state = feature_names(X), vars(self)
        if "n_features_in_" not in state:
            self.n_features_in_ = int(checked.shape[1])
            if names is not None:
                self.feature_names_in_ = np.array(names, object)
            return checked
        fitted = list(state["feature_names_in_"]) if "feature_names_in_" in state else None
        check_feature_names(names, fitted, type(self).__name__)
        if checked.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {checked.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return checked


class FactorEstimator(Estimator):
    """An estimator that keeps the moments of its rows as `_moments`, and their `Fit` as `_fit`."""

    _fitted_state: tuple[str, ...] = ("_moments", "_fit")

    shift: Rule
    tol: float | None

    def _count_ones(self) -> int:
        """Return 1 if the fit put a column of ones before X's, else 0."""
        return int(self._moments.ones)

    def __sklearn_is_fitted__(self) -> bool:
        return "shift_" in vars(self)

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        stored = self.__dict__
        if "_moments" in stored:
            stored["_moments"] = load_moments(stored["_moments"])
        if "_fit" in stored:
            stored["_fit"] = load_fit(stored["_fit"], stored["_moments"])

    def _check_parameters(self) -> None:
        super()._check_parameters()
        parameters.check_shift(self.shift)
        parameters.check_tol(self.tol)


def _computed_for_frames(method: Callable[..., Any]) -> Callable[..., Any]:
    """Compute a lazy result if `set_output` asks for a frame, which cannot be lazy."""

    @functools.wraps(method)
    def computed(self: Estimator, X: Any, *arguments: Any, **options: Any) -> Any:
        Q = method(self, X, *arguments, **options)
        if not is_dask(Q):
            return Q
        return Q if output_container(self) == "default" else Q.compute(optimize_graph=False)

    return computed


def output_container(transformer: Estimator) -> str:
    """Return what `set_output` or the global setting asks for: "default", or a frame library."""
    own = getattr(transformer, "_sklearn_output_config", {})
    return str(own.get("transform", get_config()["transform_output"]))


def check_has_rows(n_rows: int) -> None:
    if not n_rows:
        raise ValueError("There is nothing to fit: X has no rows, or sample_weight is all zero.")


def check_continues(earlier: Statistics, batch: Statistics) -> None:
    if earlier.ones != batch.ones:
        raise ValueError(
            "with_mean and fit_intercept cannot change between batches. Call fit to start again."
        )
    if earlier.n_targets != batch.n_targets:
        raise ValueError(
            f"y has {batch.n_targets} targets, but earlier batches had {earlier.n_targets}."
        )
