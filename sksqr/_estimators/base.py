"""What the two estimators share: taking input, fitting all or nothing, and the stored format."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from .._cholesky_qr.gram import WORST_NOISE
from .._cholesky_qr.shift import Rule
from .._input import parameters
from .._input.data import is_dask
from .._input.dispatch import check_input
from .._rows import Source
from .._rows.moments import Moments, Statistics
from .._runtime.log import Log
from .._runtime.warn import warn
from .storage import FORMAT_VERSION, load_moments, store_moments

# Up to this amplification, the Gram matrix alone gives the usual 13 to 14 digits.
_ONE_LOOK_LIMIT = 1e8


class FactorEstimator(BaseEstimator):  # type: ignore[misc]
    """An estimator built on the Shifted CholeskyQR factorisation of [1, X]."""

    shift: Rule
    tol: float | None
    verbose: int
    _moments: Any  # `Moments`, or for the regressor those of either layout.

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
        return "shift_" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "_format_version": FORMAT_VERSION}
        if "_moments" in state:
            state["_moments"] = store_moments(state["_moments"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version", None)
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"This {type(self).__name__} was stored in format version {version}, but this "
                f"release of sksqr reads versions up to {FORMAT_VERSION}. A newer format needs "
                "a newer release: upgrade sksqr, or fit the model again."
            )
        if "_moments" in state:
            state["_moments"] = load_moments(state["_moments"], version)
        self.__dict__.update(state)

    def _check_parameters(self) -> None:
        parameters.check_shift(self.shift)
        parameters.check_verbose(self.verbose)
        if self.tol is not None:
            parameters.check_number("tol", self.tol, below=1, also="None or ")

    @contextlib.contextmanager
    def _fitting(self, *, afresh: bool) -> Iterator[Log]:
        """Undo everything if the fit fails or is interrupted. Arrays are never changed in place."""
        self._check_parameters()
        before = dict(vars(self))
        try:
            if afresh:
                for name in before:
                    if name.endswith("_") or name in ("_moments", "_factor", "_pending"):
                        delattr(self, name)
            yield Log(self.verbose, type(self).__name__)
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call 'fit', or 'partial_fit' with "
                "at least one row of positive weight."
            )

    def _check_X(self, X: Any, *, min_rows: int = 1) -> Any:
        """Check X, and record or compare its width and column names."""
        checked = check_input(X, min_rows=min_rows)
        has_names = hasattr(X, "columns")
        reset = "n_features_in_" not in vars(self)
        if has_names or "feature_names_in_" in vars(self):
            named = X if has_names else checked
            validate_data(self, named, "no_validation", reset=reset, skip_check_array=True)
        elif reset:
            self.n_features_in_ = int(checked.shape[1])
        elif checked.shape[1] != self.n_features_in_:
            validate_data(self, checked, "no_validation", reset=False, skip_check_array=True)
        return checked

    def _add_moments(self, moments: Moments, rows: Source) -> Source | None:
        """Add to the earlier rows' moments. Return the source of all, if they can be read again."""
        earlier = vars(self).get("_moments")
        if earlier is not None:
            check_continues(earlier, moments)
        self._moments = moments if earlier is None else earlier + moments
        return rows if earlier is None or not earlier.n_rows else None


def _computed_for_frames(method: Callable[..., Any]) -> Callable[..., Any]:
    """Compute a lazy result if `set_output` asks for a frame, which cannot be lazy."""

    @functools.wraps(method)
    def computed(self: FactorEstimator, X: Any, *arguments: Any, **options: Any) -> Any:
        Q = method(self, X, *arguments, **options)
        if not is_dask(Q):
            return Q
        own = getattr(self, "_sklearn_output_config", {})
        is_frame = own.get("transform", get_config()["transform_output"]) != "default"
        return Q.compute(optimize_graph=False) if is_frame else Q

    return computed


def check_one_look(amplification: float) -> None:
    """Warn if a factor this ill-conditioned needed the rows, which could not be read again."""
    if amplification > _ONE_LOOK_LIMIT:
        # A power of ten, so that Python shows the warning once rather than for every batch.
        error = 10.0 ** min(math.ceil(math.log10(WORST_NOISE * amplification**2)), 0)
        warn(
            "partial_fit sees each row once, which is not enough for columns this "
            f"ill-conditioned: the relative error may reach {error:.0e}. Subtract large "
            "offsets from the columns, or use fit, on a Dask array if need be."
        )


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
