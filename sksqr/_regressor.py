"""The regressor: least squares and ridge regression."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.metaestimators import available_if

from ._base import FactorEstimator, check_has_rows
from ._dense.shift import Rule
from ._input import parameters
from ._input.data import check_target_shape, check_vectors, is_dask, make_reader
from ._input.dispatch import make_source, map_rows
from ._rows.local import affine_map
from ._runtime.jit import Floats
from ._runtime.log import Log
from ._runtime.memory import fits_dense_factor
from ._runtime.warn import warn
from ._solve import direct, inference, iterative

# Up to here the dense factor takes a second or so and under 1 GB.
_MOST_COLUMNS_FOR_DIRECT = 2000
# Up to here it takes under a minute, which beats an answer that did not converge.
_MOST_COLUMNS_FOR_RESCUE = 5000
# A relative error above this is not the accuracy that the direct solver promises.
_USUAL_ACCURACY = 1e-14
# Rounding the coefficients may move the fitted values by this much before it is worth a warning.
_TOLERABLE_CANCELLATION = 1e-8

_DIRECT_ONLY = (
    "rank_",
    "support_",
    "condition_",
    "n_passes_",
    "coef_stderr_",
    "intercept_stderr_",
    "residual_std_",
    "df_resid_",
)


def _needs_direct(what: str) -> str:
    return (
        f"{what} needs the dense R factor, which the iterative solver does not form. "
        'Fit with solver="direct", which takes up to 200·n² bytes for n columns.'
    )


class QRLeastSquares(MultiOutputMixin, RegressorMixin, FactorEstimator):  # type: ignore[misc]
    """Least squares on a sparse or dense matrix, through Shifted CholeskyQR.

    Minimises Σ wᵢ(yᵢ − xᵢ·coef − intercept)² + alpha·‖coef‖². The direct solver returns the exact
    solution for the data as stored, rounded. Either solver gives a `ConvergenceWarning` if it
    falls short of its usual accuracy.

    Parameters
    ----------
    alpha : float, default=0.0
        The penalty of `Ridge`. The intercept is not penalised.
    fit_intercept : bool, default=True
        Whether to fit an intercept. Sparse input stays sparse.
    solver : {"auto", "direct", "iterative"}, default="auto"
        "direct" forms a dense R. "iterative" runs conjugate gradients, preconditioned by a sparse
        factor of XᵀX + sI, to about ten digits; it gives no rank and no standard errors.
        "auto" is "iterative" for more than 2000 columns if X is sparse or wider than it is tall,
        unless `solution="basic"`, `tol`, `partial_fit` or a Dask array needs "direct". If it does
        not converge on at most 5000 columns, "direct" takes over.
    solution : {"min_norm", "basic"}, default="min_norm"
        Which solution to give when columns are dependent: the one of least ‖coef‖, or the one with
        zeros for the dropped columns.
    shift : {"min", "nnz", "column", "norm2", "frobenius"} or float, default="min"
        The rule for the shift s, or s itself. See `sksqr.linalg.compute_shift`.
    tol : float or None, default=None
        The threshold for dependent columns, as in `ShiftedCholeskyQR`. Direct solver only.
    verbose : int, default=0
        If positive, print the passes and the progress of long ones.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features_in_,) or (n_targets, n_features_in_)
    intercept_ : float or ndarray of shape (n_targets,)
        0.0 without `fit_intercept`.
    solver_ : {"direct", "iterative"}
        The solver that ran.
    n_iter_ : int
        The steps of refinement (direct), or of conjugate gradients in all.
    shift_ : float
        The s that was added; 0.0 if the iterative solver used no factor.
    rank_, support_, condition_, n_passes_
        As in `ShiftedCholeskyQR`, for the matrix that was factored: X, centred under
        `fit_intercept` and stacked on √alpha·I. Direct solver only, as are the next three entries.
    coef_stderr_, intercept_stderr_ : shaped as `coef_` and `intercept_`
        Classical standard errors, as weighted least squares defines them. NaN under a penalty,
        without residual degrees of freedom, and for a coefficient that the data does not determine.
    residual_std_ : float or ndarray of shape (n_targets,)
        √(Σ wᵢrᵢ² / df_resid_).
    df_resid_ : int
        The rows of positive weight, less the rank and the intercept. NaN under a penalty.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        The names of X's columns, if they were all strings.

    Examples
    --------
    >>> from sksqr import QRLeastSquares
    >>> model = QRLeastSquares().fit([[1], [2], [3], [4], [5]], [2, 4, 5, 4, 5])
    >>> model.coef_, model.intercept_
    (array([0.6]), 2.2)
    >>> model.coef_stderr_.round(6), model.df_resid_
    (array([0.282843]), 3)
    """

    def __init__(
        self,
        *,
        alpha: float = 0.0,
        fit_intercept: bool = True,
        solver: str = "auto",
        solution: str = "min_norm",
        shift: Rule = "min",
        tol: float | None = None,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solution = solution
        self.shift = shift
        self.tol = tol
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Solve the least-squares problem.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
        y : array-like or Dask array of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like or Dask array of shape (n_samples,), optional
            For the coefficients, a weight of 2 equals the row twice and 0 equals the row deleted.
        """
        with self._fitting(afresh=True) as log:
            X, y = self._check_X(X), self._check_y(y)
            is_iterative = self._choose_solver(X) == "iterative"
            if not (is_iterative and self._fit_iterative(X, y, sample_weight, log)):
                self._fit_direct(X, y, sample_weight, log, is_batch=False)
        return self

    def _can_stream(self) -> bool:
        if self.solver == "iterative":
            raise AttributeError(_needs_direct("partial_fit"))
        return True

    @available_if(_can_stream)  # type: ignore[untyped-decorator]
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a batch of rows to those of earlier calls, or of a direct `fit`, and solve again.

        Takes the arguments of `fit`. A batch may be empty. A refused batch changes nothing.
        Not available with `solver="iterative"`.
        """
        if vars(self).get("solver_") == "iterative":
            raise ValueError(_needs_direct("To continue from fit, partial_fit"))
        with self._fitting(afresh=False) as log:
            X, y = self._check_X(X, min_rows=0), self._check_y(y)
            self._fit_direct(X, y, sample_weight, log, is_batch=True)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the fitted means, and their standard errors if `return_std`.

        The standard error leaves out the noise of a new observation, which is `residual_std_`.
        Under `solution="min_norm"` it is NaN for a row whose mean the data does not determine.
        float32 input gives float32, and a Dask array gives lazy Dask arrays.
        """
        self._check_fitted()
        X = self._check_X(X)
        coef, intercept = np.atleast_2d(self.coef_).T, np.asarray(self.intercept_)
        shape, name = np.shape(self.coef_)[:-1], "The prediction"
        means = map_rows(lambda rows: affine_map(rows, coef, intercept), X, shape, name)
        if not return_std:
            return means
        if self.solver_ == "iterative":
            raise ValueError(_needs_direct("return_std=True"))
        if np.isnan(self.df_resid_):
            raise ValueError(
                "return_std=True needs alpha=0: a penalty biases the predictions, so their "
                "classical standard errors have no meaning."
            )
        factor, sigma = self._factor, np.atleast_1d(self.residual_std_)
        return means, map_rows(
            lambda rows: np.outer(inference.row_spreads(rows, **factor), sigma), X, shape, name
        )

    def __getattr__(self, name: str) -> Any:
        """Explain an attribute that is missing because of the solver."""
        if name in _DIRECT_ONLY and vars(self).get("solver_") == "iterative":
            raise AttributeError(_needs_direct(name))
        if name == "partial_fit":
            self._can_stream()
        return object.__getattribute__(self, name)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        parameters.check_number("alpha", self.alpha)
        parameters.check_flag("fit_intercept", self.fit_intercept)
        parameters.check_choice("solver", self.solver, ("auto", "direct", "iterative"))
        parameters.check_choice("solution", self.solution, ("min_norm", "basic"))

    def _check_y(self, y: Any) -> Any:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        y = y if is_dask(y) else check_vectors(y, "y")
        check_target_shape(y.shape)
        return y

    def _choose_solver(self, X: Any) -> str:
        needs = {
            'solution="basic"': self.solution == "basic",
            "A rank threshold, tol,": self.tol is not None,
            "A Dask array": is_dask(X),
        }
        reason = next((reason for reason, holds in needs.items() if holds), None)
        if self.solver == "iterative" and reason:
            raise ValueError(_needs_direct(reason))
        if self.solver != "auto":
            return self.solver
        m, n = X.shape
        is_large = n > _MOST_COLUMNS_FOR_DIRECT and (sparse.issparse(X) or n > m)
        return "iterative" if is_large and not reason else "direct"

    def _fit_direct(self, X: Any, y: Any, sample_weight: Any, log: Log, *, is_batch: bool) -> None:
        rows = make_source(X, y, sample_weight, int(self.fit_intercept), log)
        factor = self._factorise(rows, log, is_batch=is_batch, alpha=float(self.alpha))
        if factor is None:
            return
        found = direct.solve(factor, min_norm=self.solution == "min_norm")
        log.say(f"refined in {found.n_steps} steps to a relative error of {found.error:.0e}")
        if found.error > _USUAL_ACCURACY and factor.gram.rows is not None:
            warn(
                f"Iterative refinement stopped at a relative error of about {found.error:.0e}, "
                "because the residual is large and the kept columns are nearly dependent (about "
                f"{factor.amplification.max():.0e} after scaling). Raise tol or alpha."
            )
        if found.cancellation > _TOLERABLE_CANCELLATION:
            warn(
                "The minimum-norm coefficients cancel, so predictions have a relative error of "
                f"about {min(found.cancellation, 1):.0e}: dependent columns differ greatly in "
                'scale. Scale the columns, or use solution="basic".'
            )
        is_flat = np.ndim(vars(self)["coef_"]) == 1 if "coef_" in vars(self) else y.ndim == 1
        self.solver_, self.n_iter_, self.df_resid_ = "direct", found.n_steps, found.df_resid
        self.coef_, self.intercept_ = self._split(found.coefficients, is_flat, 0.0)
        self.coef_stderr_, self.intercept_stderr_ = self._split(found.stderr, is_flat, np.nan)
        self.residual_std_ = float(found.residual_std[0]) if is_flat else found.residual_std
        self._factor = inference.summarise(factor, found.null_space)

    def _fit_iterative(self, X: Any, y: Any, sample_weight: Any, log: Log) -> bool:
        """Return False if the direct solver should take over."""
        reader = make_reader(X, y, sample_weight, int(self.fit_intercept))
        check_has_rows(reader.n_weighted_rows)
        found = iterative.solve(reader, float(self.alpha), self.shift, log)
        if found.failure:
            n = reader.n_features
            if self.solver == "auto" and n <= _MOST_COLUMNS_FOR_RESCUE and fits_dense_factor(n):
                log.say("the iterative solver fell short, so the direct one takes over")
                return False
            warn(found.failure)
        self.solver_, self.n_iter_, self.shift_ = "iterative", found.n_steps, found.shift
        self.coef_, self.intercept_ = self._split(found.coefficients, y.ndim == 1, 0.0)
        return True

    def _split(self, values: Floats, is_flat: bool, absent: float) -> tuple[Floats, Any]:
        """Shape values for the columns of [1, X] as `coef_` and `intercept_`."""
        slopes = values[int(self.fit_intercept) :].T.copy()
        if not self.fit_intercept:
            return slopes[0] if is_flat else slopes, absent
        return (slopes[0], float(values[0, 0])) if is_flat else (slopes, values[0].copy())
