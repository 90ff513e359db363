"""The regressor: least squares and ridge regression."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.metaestimators import available_if

from .._cholesky_qr.shift import Rule
from .._input import parameters
from .._input.data import check_target_shape, check_vectors, is_dask
from .._input.dispatch import check_beside, map_rows, open_rows, sum_rows
from .._rows.local import affine_map
from .._runtime.jit import Floats
from .._solve import reading
from .._solve.solver import MOST_COLUMNS_FOR_DIRECT, is_worth_iterating
from . import storage
from .base import FactorEstimator, check_continues, check_has_rows
from .results import Options, Pending, results, standard_errors
from .score import scatter

# Up to here a solve takes a few milliseconds, which is worth it for warnings at their batch.
_MOST_COLUMNS_FOR_EAGER = 100


def _needs_direct(what: str) -> str:
    return (
        f'{what} needs a factor, which the iterative solver may not form. Fit with solver="direct".'
    )


class _Result:
    """A fitted attribute. This is reached only while the estimator holds no value of its own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: "QRLeastSquares | None", owner: type | None = None) -> Any:
        if model is None:
            return self
        model._settle()
        return vars(model)[self.name] if self.name in vars(model) else self.missing(model)

    def missing(self, model: "QRLeastSquares") -> Any:
        raise AttributeError(f"{type(model).__name__!r} object has no attribute {self.name!r}")


class _FromFactor(_Result):
    """One that only a factor gives. Some wait to be computed until they are read."""

    def __init__(self, compute: Callable[["QRLeastSquares"], Any] | None = None) -> None:
        self.compute = compute

    def missing(self, model: "QRLeastSquares") -> Any:
        if "solver_" not in vars(model):
            return super().missing(model)
        if self.compute is None or not model._is_factored:
            raise AttributeError(_needs_direct(self.name))
        return model.__dict__.setdefault(self.name, self.compute(model))


class QRLeastSquares(MultiOutputMixin, RegressorMixin, FactorEstimator):  # type: ignore[misc]
    """Least squares on a sparse or dense matrix, through Shifted CholeskyQR.

    Minimises Σ wᵢ(yᵢ − xᵢ·coef − intercept)² + alpha·‖coef‖². Sparse columns are eliminated first,
    so there may be millions of them. A factor gives the exact solution for the data as stored,
    rounded. An answer that falls short of its usual accuracy comes with a `ConvergenceWarning`.

    Parameters
    ----------
    alpha : float or array-like of shape (n_targets,), default=0.0
        The penalty of `Ridge`. The intercept is not penalised.
    fit_intercept : bool, default=True
        Whether to fit an intercept. Sparse input stays sparse.
    solver : {"auto", "direct", "iterative"}, default="auto"
        "direct" always factors. "iterative" factors too where that takes only seconds. Otherwise it
        iterates on the core that elimination leaves, to about ten digits, and gives no rank and no
        standard errors; if that does not converge, a factor that takes minutes is the last resort.
        "auto" is "iterative" for more than 2000 columns if X is sparse or wider than it is tall,
        unless `solution="basic"`, `tol`, `partial_fit` or a Dask array needs "direct".
    solution : {"min_norm", "basic"}, default="min_norm"
        Which solution to give when columns are dependent: the one of least ‖coef‖, or the one with
        zeros for the dropped columns. "basic" needs a factor.
    shift : {"min", "nnz", "column", "norm2", "frobenius"} or float, default="min"
        The rule for the dense core's shift s, or s itself. See `sksqr.linalg.compute_shift`.
    tol : float or None, default=None
        The threshold for dependent columns, as in `ShiftedCholeskyQR`. It needs a factor.
    verbose : int, default=0
        If positive, print the stages, the work expected, and the progress of long ones.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features_in_,) or (n_targets, n_features_in_)
    intercept_ : float or ndarray of shape (n_targets,)
        0.0 without `fit_intercept`.
    solver_ : {"direct", "iterative"}
        The solver that `solver` chose, or "direct" if a factor had to take over from iterating.
    n_iter_ : int
        The steps of refinement, or of conjugate gradients in all.
    shift_ : float
        The s that the dense core added; 0.0 if elimination left no core.
    rank_, support_, condition_, n_passes_
        As in `ShiftedCholeskyQR`, for X, centred under `fit_intercept` and stacked on √alpha·I,
        with the least alpha. `n_passes_` is the dense core's. These and the next three entries
        exist unless the core was iterated.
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

    coef_ = _Result()
    intercept_ = _Result()
    solver_ = _Result()
    n_iter_ = _Result()
    shift_ = _Result()
    _moments = _Result()
    _factor = _Result()
    rank_ = _FromFactor()
    n_passes_ = _FromFactor()
    df_resid_ = _FromFactor()
    residual_std_ = _FromFactor()
    support_ = _FromFactor(lambda self: self._factor.kept[self._moments.ones :].copy())
    condition_ = _FromFactor(lambda self: self._factor.condition)
    coef_stderr_ = _FromFactor(lambda self: self._standard_errors()[0])
    intercept_stderr_ = _FromFactor(lambda self: self._standard_errors()[1])

    def __init__(
        self,
        *,
        alpha: Any = 0.0,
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
            options = self._options(X, y, self._choose_solver(X))
            rows = open_rows(X, y, sample_weight, int(self.fit_intercept), log)
            moments = reading.read(rows, float(options.alphas.min()), options.may_iterate)
            check_has_rows(moments.n_rows)
            self.__dict__.update(results(moments, rows, options, log))
        return self

    def _can_stream(self) -> bool:
        if self.solver == "iterative":
            raise AttributeError(_needs_direct("partial_fit"))
        return True

    @available_if(_can_stream)  # type: ignore[untyped-decorator]
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a batch of rows to those of earlier calls, or of `fit`.

        Takes the arguments of `fit`. A batch may be empty. A refused batch changes nothing.
        Past 100 columns the solve waits until a result is read, and then uses the parameters as
        they were at this call. It always factors, so `solver="iterative"` rules it out.
        """
        if "solver_" in vars(self) and not self._is_factored:
            raise ValueError(_needs_direct("To continue from fit, partial_fit"))
        with self._fitting(afresh=False) as log:
            X, y = self._check_X(X, min_rows=0), self._check_y(y)
            options = self._options(X, y, "direct")
            rows = open_rows(X, y, sample_weight, int(self.fit_intercept), log)
            batch = reading.read(rows, float(options.alphas.min()), False)
            earlier, options = self._take_earlier(options)
            for part in earlier:
                check_continues(part, batch)
            parts, n = reading.extended(earlier, batch), batch.n_features
            is_first = not any(part.n_rows for part in earlier)
            # A first batch may be the whole problem. While at hand, it gets the accuracy of `fit`.
            is_whole = is_first and n <= min(batch.n_rows, MOST_COLUMNS_FOR_DIRECT)
            if is_first and not batch.n_rows:
                self._moments = batch
            elif is_whole or n <= _MOST_COLUMNS_FOR_EAGER:
                source = rows if is_first else None
                self.__dict__.update(results(reading.total(parts), source, options, log))
            else:
                self._pending = Pending(parts, options)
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
        if not self._is_factored:
            raise ValueError(_needs_direct("return_std=True"))
        if np.isnan(self.df_resid_):
            raise ValueError(
                "return_std=True needs alpha=0: a penalty biases the predictions, so their "
                "classical standard errors have no meaning."
            )
        variances, sigma = self._factor.variances, np.atleast_1d(self.residual_std_)
        return means, map_rows(
            lambda rows: np.outer(variances.of_rows(rows), sigma), X, shape, name
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², as scikit-learn's regressors do."""
        y, weights = self._check_y(y), check_beside(sample_weight, "sample_weight")
        predicted = self.predict(X)
        if is_dask(predicted):
            columns = predicted if predicted.ndim == 2 else predicted[:, None]
            return float(sum_rows(scatter, columns, {"y": y, "sample_weight": weights}).r2())
        weights = None if weights is None else check_vectors(weights, "sample_weight")
        return float(r2_score(check_vectors(y, "y"), predicted, sample_weight=weights))

    def __getattr__(self, name: str) -> Any:
        """Keep the reason why an attribute is missing."""
        if name == "partial_fit":
            self._can_stream()
        return object.__getattribute__(self, name)

    def __sklearn_is_fitted__(self) -> bool:
        return "_pending" in vars(self) or super().__sklearn_is_fitted__()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        pending = state.pop("_pending", None)
        if "_factor" in state:
            state["_factor"] = storage.store_fitted(state["_factor"])
        elif pending is not None:
            parts = [storage.store_moments(part) for part in pending.parts]
            state["_pending"] = {"parts": parts, "options": pending.options._asdict()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        version = state["_format_version"]
        if pending := state.get("_pending"):
            parts = [storage.load_moments(part, version) for part in pending["parts"]]
            self._pending = Pending(parts, Options(**pending["options"]))
        elif "_factor" in state and version > 1:
            self._factor = storage.load_fitted(state["_factor"], self._moments)
        elif "_factor" in state:
            self._factor = storage.migrate_fitted(state, self._moments)

    def _settle(self) -> None:
        """Solve for the batches that wait. Other threads see either all of the results or none."""
        state = self.__dict__
        if (pending := state.get("_pending")) is not None:
            found = pending.results(type(self).__name__)
            if state.get("_pending") is pending:
                state.update({name: state.get(name, value) for name, value in found.items()})
                state.pop("_pending", None)

    def _take_earlier(self, options: Options) -> tuple[list[reading.AnyMoments], Options]:
        """Remove what earlier rows gave. Return their moments, and options that keep y's shape."""
        state = self.__dict__
        parts = [state["_moments"]] if "_moments" in state else []
        if (pending := state.pop("_pending", None)) is not None:
            parts, options = pending.parts, options._replace(is_flat=pending.options.is_flat)
        elif "coef_" in state:
            options = options._replace(is_flat=np.ndim(state["coef_"]) == 1)
        for name in [name for name in state if isinstance(getattr(type(self), name, 0), _Result)]:
            del state[name]
        return parts, options

    @property
    def _is_factored(self) -> bool:
        return hasattr(self, "_factor") and self._factor.is_factored

    def _check_parameters(self) -> None:
        super()._check_parameters()
        is_list = isinstance(self.alpha, list | tuple) or np.ndim(self.alpha) == 1
        for alpha in self.alpha if is_list and len(self.alpha) else [self.alpha]:
            parameters.check_number("alpha", alpha)
        parameters.check_flag("fit_intercept", self.fit_intercept)
        parameters.check_choice("solver", self.solver, ("auto", "direct", "iterative"))
        parameters.check_choice("solution", self.solution, ("min_norm", "basic"))

    def _check_y(self, y: Any) -> Any:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        y = check_beside(y, "y")
        check_target_shape(y.shape)
        return y

    def _choose_solver(self, X: Any) -> str:
        if self.solver == "iterative" and is_dask(X):
            raise ValueError(_needs_direct("A Dask array"))
        if self.solver != "auto":
            return self.solver
        is_large = not is_dask(X) and is_worth_iterating(X.shape, sparse.issparse(X))
        return "iterative" if is_large and not self._needs_factor else "direct"

    @property
    def _needs_factor(self) -> bool:
        return self.solution == "basic" or self.tol is not None

    def _options(self, X: Any, y: Any, solver: str) -> Options:
        alphas = np.array(self.alpha, np.float64, ndmin=1)
        n_targets = y.shape[1] if y.ndim == 2 else 1
        if len(alphas) not in (1, n_targets):
            raise ValueError(
                f"alpha has {len(alphas)} values, but y has {n_targets} targets. Pass one value, "
                "or one for each target."
            )
        return Options(
            alphas=alphas if len(alphas) == n_targets else alphas.repeat(n_targets),
            tol=self.tol,
            shift=self.shift,
            min_norm=self.solution == "min_norm",
            solver=solver,
            may_iterate=solver == "iterative" and not self._needs_factor,
            is_sparse=sparse.issparse(X),
            is_flat=y.ndim == 1,
            verbose=self.verbose,
        )

    def _standard_errors(self) -> tuple[Floats, Any]:
        return standard_errors(self._factor, self.residual_std_, self.df_resid_)
