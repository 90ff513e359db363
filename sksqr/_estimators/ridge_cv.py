"""Ridge regression, with the penalty chosen by exact leave-one-out."""

import math
import numbers
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._input import parameters
from .._input.dispatch import open_rows
from .._solve.leave_one_out.search import search
from .._solve.options import Options
from .linear import LinearModel
from .results import as_coef_and_intercept


class QRLeastSquaresCV(LinearModel):
    """Ridge regression with `alpha` chosen by exact leave-one-out, as in `RidgeCV`.

    For each alpha, one factorisation gives the error that every row would have in a fit without it.
    Sparse X stays sparse, so it may have millions of rows and columns if its factor is affordable.
    Wide X goes through X·Xᵀ where that is cheaper. If neither is affordable, `fit` raises
    `MemoryError`; use `GridSearchCV` over `QRLeastSquares` then.

    Parameters
    ----------
    alphas : float or array-like of shape (n_alphas,), default=(0.1, 1.0, 10.0)
        The penalties to try, all positive. The intercept is not penalised.
    fit_intercept : bool, default=True
        Whether to fit an intercept. Each fit without a row has its own.
    alpha_per_target : bool, default=False
        Whether each column of y gets its own alpha.
    store_cv_results : bool, default=False
        Whether to keep `cv_results_`.
    verbose : int, default=0
        If positive, print the stages, and the error of each alpha.

    Attributes
    ----------
    alpha_ : float or ndarray of shape (n_targets,)
        The alpha of least error, or the first of several that tie. It is an array if
        `alpha_per_target` and there are several targets.
    best_score_ : float or ndarray of shape (n_targets,)
        Minus the mean of `cv_results_` for `alpha_`. It is an array if `alpha_per_target` and y is
        2-D.
    cv_results_ : ndarray of shape (n_samples, n_alphas) or (n_samples, n_targets, n_alphas)
        Each row's squared error in the fit without it, times its weight. Only if
        `store_cv_results`.
    coef_ : ndarray of shape (n_features_in_,) or (n_targets, n_features_in_)
        Of the fit to all the rows. As in `RidgeCV`, it is 1-D for a y of one column.
    intercept_ : float or ndarray of shape (n_targets,)
        0.0 without `fit_intercept`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        The names of X's columns, if they were all strings.

    Examples
    --------
    >>> from sksqr import QRLeastSquaresCV
    >>> model = QRLeastSquaresCV().fit([[1], [2], [3], [4], [5]], [2, 4, 5, 4, 5])
    >>> model.alpha_, round(model.best_score_, 4), model.coef_
    (1.0, -1.4259, array([0.54545455]))
    """

    _public_module = "sksqr"

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        alpha_per_target: bool = False,
        store_cv_results: bool = False,
        verbose: int = 0,
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.alpha_per_target = alpha_per_target
        self.store_cv_results = store_cv_results
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose alpha, and fit all the rows with it.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
        y : array-like or Dask array of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like or Dask array of shape (n_samples,), optional
            A row is left out with all of its weight, so a weight of 2 is not the row twice.
        """
        with self._fitting(afresh=True) as log:
            alphas, ones = _checked_alphas(self.alphas), int(self.fit_intercept)
            X, y = self._check_X(X), self._check_y(y)
            rows = open_rows(X, y, sample_weight, ones, log)
            # With no tol, only columns whose penalty is lost in double-double are dropped.
            options = Options(alpha=min(alphas), tol=0.0, is_sparse=sparse.issparse(X), log=log)
            choice = search(rows, alphas, options, self.alpha_per_target, self.store_cv_results)

            is_flat, is_single = y.ndim == 1, len(choice.alphas) == 1
            coef, self.intercept_ = as_coef_and_intercept(choice.coefficients, ones, is_flat, 0.0)
            self.coef_ = coef.ravel() if is_single else coef
            is_each = self.alpha_per_target and not is_flat
            self.alpha_ = choice.alphas if is_each and not is_single else float(choice.alphas[0])
            self.best_score_ = choice.scores if is_each else float(choice.scores[0])
            if choice.squares is not None:
                self.cv_results_ = choice.squares[:, 0] if is_flat else choice.squares
        return self

    def _check_parameters(self) -> None:
        super()._check_parameters()
        for name in ("fit_intercept", "alpha_per_target", "store_cv_results"):
            parameters.check_flag(name, getattr(self, name))


def _checked_alphas(alphas: Any) -> list[float]:
    values = np.array(alphas, object, ndmin=1)
    if values.ndim > 1 or not len(values):
        raise ValueError(
            "The 'alphas' parameter must be a number or a flat, non-empty list of numbers. "
            f"Got shape {values.shape} instead."
        )
    for value in values:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and 0 < float(value) < math.inf):
            way_out = " For no penalty, use a tiny alpha or QRLeastSquares."
            raise ValueError(
                f"The 'alphas' parameter must hold finite numbers > 0. Got {value!r} instead."
                + (way_out if is_number and value == 0 else "")
            )
    return [float(value) for value in values]
