"""Ridge regression, with the penalty chosen by exact leave-one-out or on folds."""

import math
import numbers
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from .._fit.leave_one_out.search import search
from .._input import parameters
from .._input.data import check_length
from .._input.dispatch import check_beside, open_rows
from .._input.types import PerTarget
from .._runtime.jit import Floats
from .._runtime.log import Log
from .._solve.options import Options
from . import upgrades
from .linear import LinearModel
from .regressor import QRLeastSquares
from .results import as_coef_and_intercept


class QRLeastSquaresCV(LinearModel):
    """Ridge regression with `alpha` chosen by exact leave-one-out or on folds, as in `RidgeCV`.

    By default, one factorisation for each alpha gives every row's error in a fit without that row.
    Sparse X stays sparse, so it may have millions of rows and columns if its factor is affordable.
    Wide X goes through X·Xᵀ where that is cheaper. If neither is affordable, `fit` raises
    `MemoryError`; pass `cv` then.

    Parameters
    ----------
    alphas : float or array-like of shape (n_alphas,), default=(0.1, 1.0, 10.0)
        The penalties to try, all positive, or with `cv` also 0. The intercept is not penalised.
    fit_intercept : bool, default=True
        Whether to fit an intercept. Each fit without a row has its own.
    cv : int, cross-validation generator or iterable, default=None
        None is leave-one-out. Anything else gives folds, as in `GridSearchCV`, on which
        `QRLeastSquares` is fitted for each alpha and scored by R², under any weights.
    alpha_per_target : bool, default=False
        Whether each column of y gets its own alpha. It needs `cv=None`.
    store_cv_results : bool, default=False
        Whether to keep `cv_results_`, which a pickle then holds too. It needs `cv=None`.
    verbose : int, default=0
        If positive, print the stages, and the error of each alpha.

    Attributes
    ----------
    alpha_ : float or ndarray of shape (n_targets,)
        The alpha of least error, or the first of several that tie. It is an array if
        `alpha_per_target` and there are several targets.
    best_score_ : float or ndarray of shape (n_targets,)
        Minus the mean of `cv_results_` for `alpha_`, in which rows of weight 0 count too. It is an
        array if `alpha_per_target` and y is 2-D. With `cv`, it is the mean R² of the folds.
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

    Notes
    -----
    Leave-one-out is refused if its factors would outgrow memory, or take over 2e12 multiply-adds
    for all the alphas. A Dask array always goes through XᵀX, and with `cv` needs known chunk sizes.

    The errors have about 12 digits, also for the only row of a level, down to an alpha of about
    1e-17 times the squared entries. Past 2000 rows, X·Xᵀ may settle for ten. Fewer bring a
    `ConvergenceWarning`. An alpha with no digits left is never chosen, and its `cv_results_` are
    NaN.

    The model keeps only its coefficients. For `leverage`, fit `QRLeastSquares(alpha=alpha_)`.

    Examples
    --------
    >>> from sksqr import QRLeastSquaresCV
    >>> model = QRLeastSquaresCV().fit([[1], [2], [3], [4], [5]], [2, 4, 5, 4, 5])
    >>> model.alpha_, round(model.best_score_, 4), model.coef_
    (1.0, -1.4259, array([0.54545455]))
    """

    _public_module = "sksqr"
    _fitted_state = ("_target_names",)
    _upgraded = staticmethod(upgrades.cross_validated)
    # Under metadata routing it is the splitter that asks for groups, as in `RidgeCV`.
    __metadata_request__fit: ClassVar = {"groups": False}

    alpha_: PerTarget
    best_score_: PerTarget
    cv_results_: Floats

    def __init__(
        self,
        alphas: ArrayLike = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        cv: Any = None,
        alpha_per_target: bool = False,
        store_cv_results: bool = False,
        verbose: int = 0,
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.alpha_per_target = alpha_per_target
        self.store_cv_results = store_cv_results
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose alpha, and fit all the rows with it.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
        y : array-like or Dask array of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like or Dask array of shape (n_samples,), optional
            A row is left out with all of its weight, so a weight of 2 is not the row twice.
        groups : array-like of shape (n_samples,), optional
            Labels for a `cv` that keeps groups together, such as `GroupKFold`. They are refused
            with `cv=None`. Under metadata routing such a splitter asks for them by itself; for an
            alias use `set_fit_request(groups=...)`.
        """
        with self._fitting(afresh=True) as log:
            alphas = _checked_alphas(self.alphas, may_be_zero=self.cv is not None)
            self._note_target_names(y)
            X, y = self._check_X(X), self._check_y(y)
            if self.cv is not None:
                self._fit_on_folds(X, y, sample_weight, groups, alphas)
            elif groups is None:
                self._fit_by_leaving_one_out(X, y, sample_weight, alphas, log)
            else:
                raise ValueError(
                    "cv=None leaves out one row at a time, and would ignore groups. Pass a cv "
                    "such as GroupKFold()."
                )
            if self.coef_.ndim == 2 and len(self.coef_) == 1:
                self.coef_ = self.coef_[0]
        return self

    def get_metadata_routing(self) -> Any:
        """Return a `MetadataRouter` that sends `fit` the groups that `cv` asks for."""
        to_split = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=self.cv, method_mapping=to_split)

    def _fit_by_leaving_one_out(
        self, X: Any, y: Any, sample_weight: Any, alphas: list[float], log: Log
    ) -> None:
        ones = int(self.fit_intercept)
        rows = open_rows(X, y, sample_weight, ones, log)
        # With no tol, only columns whose penalty is lost in double-double are dropped.
        options = Options(alpha=min(alphas), tol=0.0, is_sparse=sparse.issparse(X), log=log)
        choice = search(rows, alphas, options, self.alpha_per_target, self.store_cv_results)

        is_flat, is_single = y.ndim == 1, len(choice.alphas) == 1
        self.coef_, self.intercept_ = as_coef_and_intercept(choice.coefficients, ones, is_flat, 0.0)
        is_each = self.alpha_per_target and not is_flat
        self.alpha_ = choice.alphas if is_each and not is_single else float(choice.alphas[0])
        self.best_score_ = choice.scores if is_each else float(choice.scores[0])
        if choice.squares is not None:
            self.cv_results_ = choice.squares[:, 0] if is_flat else choice.squares

    def _fit_on_folds(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, alphas: list[float]
    ) -> None:
        folds = check_cv(self.cv).split(X, y, groups)
        if (weights := check_beside(sample_weight, "sample_weight")) is not None:
            weights = weights if weights.ndim else np.full(X.shape[0], weights)
            check_length("sample_weight", len(weights), X.shape[0])
        # Without routing, scikit-learn 1.6 would weigh the fits but not their scores.
        with config_context(enable_metadata_routing=True):
            model = QRLeastSquares(fit_intercept=self.fit_intercept, verbose=self.verbose)
            model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
            grid = GridSearchCV(model, {"alpha": alphas}, cv=folds, error_score="raise")
            best = grid.fit(X, y, sample_weight=weights).best_estimator_
        self.alpha_, self.best_score_ = best.alpha, float(grid.best_score_)
        self.coef_, self.intercept_ = best.coef_, best.intercept_

    def _check_parameters(self) -> None:
        super()._check_parameters()
        parameters.check_flag("fit_intercept", self.fit_intercept)
        for name in ("alpha_per_target", "store_cv_results"):
            parameters.check_flag(name, getattr(self, name))
            if self.cv is not None and getattr(self, name):
                raise ValueError(
                    f"cv!=None and {name}=True are incompatible. Use cv=None, for leave-one-out."
                )


def _checked_alphas(alphas: Any, *, may_be_zero: bool) -> list[float]:
    values = np.array(alphas, object, ndmin=1)
    if values.ndim > 1 or not len(values):
        raise ValueError(
            "The 'alphas' parameter must be a number or a flat, non-empty list of numbers. "
            f"Got shape {values.shape} instead."
        )
    for value in values:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and 0 <= float(value) < math.inf and (value or may_be_zero)):
            way_out = " For no penalty, use a tiny alpha, cv or QRLeastSquares."
            raise ValueError(
                f"The 'alphas' parameter must hold finite numbers {'>=' if may_be_zero else '>'} "
                f"0. Got {value!r} instead." + (way_out if is_number and value == 0 else "")
            )
    return [float(value) for value in values]
