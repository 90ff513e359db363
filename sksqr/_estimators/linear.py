"""What the regressors share: taking y, and predicting and scoring from `coef_` and `intercept_`."""

from typing import Any, overload

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from .._input.data import check_target_shape, check_vectors, is_dask
from .._input.dispatch import check_beside, map_rows, sum_rows
from .._input.names import check_target_order, string_names
from .._input.types import Lazy, PerTarget, Reals
from .._rows.local import affine_map
from .._runtime.jit import Floats
from .base import Estimator
from .score import scatter


class LinearModel(MultiOutputMixin, RegressorMixin, Estimator):  # type: ignore[misc]
    coef_: Floats
    intercept_: PerTarget

    @overload
    def predict(self, X: Lazy) -> Any: ...
    @overload
    def predict(self, X: object) -> Reals: ...
    def predict(self, X: Any) -> Any:
        """Return the fitted means. float32 gives float32, and a Dask array a lazy Dask array."""
        self._check_fitted()
        return self._means(self._check_X(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², as scikit-learn's regressors do."""
        check_target_order(y, vars(self).get("_target_names"))
        y, weights = self._check_y(y), check_beside(sample_weight, "sample_weight")
        predicted = self.predict(X)
        if is_dask(predicted):
            columns = predicted if predicted.ndim == 2 else predicted[:, None]
            return float(sum_rows(scatter, columns, {"y": y, "sample_weight": weights}).r2())
        weights = None if weights is None else check_vectors(weights, "sample_weight")
        return float(r2_score(check_vectors(y, "y"), predicted, sample_weight=weights))

    def _means(self, X: Any) -> Any:
        coef, intercept = np.atleast_2d(self.coef_).T, np.asarray(self.intercept_)
        shape, name = np.shape(self.coef_)[:-1], "The prediction"
        return map_rows(lambda rows: affine_map(rows, coef, intercept), X, shape, name)

    def _note_target_names(self, y: Any) -> None:
        """Keep the names of a frame's columns, for `score` and `summary`. Batches must agree."""
        if (names := string_names(y)) is None:
            return
        if names != (earlier := self.__dict__.setdefault("_target_names", names)):
            raise ValueError(
                f"y has the columns {names}, but earlier batches had {earlier}. Pass the same "
                "columns in the same order, or call fit to start again."
            )

    def _check_y(self, y: Any) -> Any:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        y = check_beside(y, "y")
        check_target_shape(y.shape)
        return y
