"""The regressor: least squares and ridge regression."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, Self, TypeVar, cast, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils.metaestimators import available_if

from .._cholesky_qr.shift import Rule
from .._fit import reading
from .._fit.data import Data, read
from .._fit.fit import Fit
from .._fit.variances import mean_errors
from .._input import parameters
from .._input.data import is_dask
from .._input.dispatch import map_rows, open_rows
from .._input.types import Lazy, PerTarget, Reals, Solution, Solver
from .._rows.gram import AnyMoments
from .._rows.sketch import with_sketch
from .._runtime import memory
from .._runtime.jit import Floats, Mask
from .._runtime.lazy import cached_property
from .._runtime.log import Log
from .._solve.options import Options
from . import storage, upgrades
from .base import FactorEstimator, check_continues, check_has_rows
from .linear import LinearModel
from .results import Outcome, Pending, Request, solve_for_attributes, standard_errors

# Up to here a solve takes a few milliseconds, so each batch is solved, and warns, at once.
_MOST_COLUMNS_FOR_EAGER = 100
_NEED_NO_PENALTY = ("coef_stderr_", "intercept_stderr_", "df_resid_", "residual_std_")
_BY_SUMMARY = " Or get errors from sksqr.inference.summary(model, X, y, columns=...)."

Value = TypeVar("Value")
Method = TypeVar("Method", bound=Callable[..., Any])


def _needs_direct(what: str) -> str:
    return (
        f'{what} needs a factor, which the iterative solver may not form. Fit with solver="direct".'
    )


def _needs_rows(what: str, way_out: str) -> str:
    return (
        f"{what} needs training rows that this model kept in place of XᵀX, because X was wide or "
        f"had long rows. A stored model holds no rows. {way_out}"
    )


def _has_iterated(state: Mapping[str, Any]) -> bool:
    return state.get("method_") == "iteration"


def _has_only_results(state: Mapping[str, Any]) -> bool:
    return "_outcome" in state and "_fit" not in state


def _if_streaming(method: Method) -> Method:
    """Offer a method only where batches are possible. scikit-learn's decorator has no types."""
    return cast(Method, available_if(lambda model: model._can_stream())(method))


class _Result(cached_property[Value]):
    """A fitted attribute. This is reached only while the estimator holds no value of its own.

    Reading one solves for any batches that wait. One with a method is computed at its first read.
    """

    def __init__(
        self, method: Callable[["QRLeastSquares"], Value] | None = None, needs_factor: bool = False
    ) -> None:
        self.compute, self.needs_factor = method, needs_factor

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Value:
        return cast(Value, self if model is None else self._read(model))

    def _read(self, model: Any) -> Any:
        model._settle()
        if self.name in (state := vars(model)):
            return state[self.name]
        other_way = _BY_SUMMARY if self.name.endswith("stderr_") else ""
        if self.needs_factor and _has_iterated(state):
            if self.name in _NEED_NO_PENALTY and state["_outcome"].alphas.any():
                raise AttributeError(f"{self.name} needs alpha=0. {_needs_direct('It also')}")
            raise AttributeError(_needs_direct(self.name) + other_way)
        if self.needs_factor and _has_only_results(state):
            way_out = "Read it before you store the model, or fit again."
            raise AttributeError(_needs_rows(self.name, way_out) + other_way)
        if self.compute is None or "_fit" not in state:
            raise AttributeError(f"{type(model).__name__!r} object has no attribute {self.name!r}")
        return state.setdefault(self.name, self.compute(model))


class QRLeastSquares(LinearModel, FactorEstimator):
    """Least squares on a sparse or dense matrix, through Shifted CholeskyQR.

    Minimises Σ wᵢ(yᵢ − xᵢ·coef − intercept)² + alpha·‖coef‖². A factor gives the exact solution for
    the data as stored, rounded. An answer that falls short of its usual accuracy comes with a
    `ConvergenceWarning`.

    By default it chooses the method from X. Shifted CholeskyQR itself runs where XᵀX is small or
    dense. A large sparse XᵀX goes to sparse Cholesky elimination, which gives the same coefficients
    and allows millions of columns. Where a factor would fill in heavily, an iteration gives about
    ten digits. The manual has the details, under "The choice of route".

    Parameters
    ----------
    alpha : float or array-like of shape (n_targets,), default=0.0
        The penalty of `Ridge`. The intercept is not penalised. Each distinct value costs a fit of
        its own.
    fit_intercept : bool, default=True
        Whether to fit an intercept. Sparse input stays sparse.
    solver : {"auto", "direct", "iterative", "shifted_cholesky"}, default="auto"
        "auto" factors where that is affordable, and otherwise iterates. "direct" always factors.
        "iterative" iterates first, and factors only if that does not converge. "shifted_cholesky"
        always solves with the factorisation of `ShiftedCholeskyQR`, with a dense or a sparse R.
        An iteration gives no rank and no standard errors. `solution="basic"`, a `tol`,
        `partial_fit` and a Dask array always get a factor; "iterative" refuses the last two.
    solution : {"min_norm", "basic"}, default="min_norm"
        Which solution to give when columns are dependent. "min_norm" has the least ‖coef‖, without
        the intercept, but takes no step towards that which would spoil the fit. "basic" is least
        squares on the kept columns, with zeros for the dropped ones.

        For a level that the fit never saw, "min_norm" predicts an effect of 0, with a standard
        error of NaN. Beside an intercept, that is the unweighted mean of the levels' effects.
        "basic" predicts the dropped level, with that level's error.
    shift : {"min", "nnz", "column", "norm2", "frobenius"} or float, default="min"
        The rule for the shift s of the paper's method, or s itself. Elimination adds no shift.
        See `sksqr.linalg.compute_shift`.
    tol : float or None, default=None
        The threshold for dependent columns, as in `ShiftedCholeskyQR`. With None and no penalty, a
        column that only rounding makes independent is dropped too, unless it explains y. Any number
        turns off that rule, so `tol=1e-14` takes X's numbers as exact.
    verbose : int, default=0
        If positive, print the stages, the work expected, and the progress of long ones.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features_in_,) or (n_targets, n_features_in_)
    intercept_ : float or ndarray of shape (n_targets,)
        0.0 without `fit_intercept`.
    solver_ : {"direct", "iterative", "shifted_cholesky"}
        Which solver gave the answer. It is "direct" for any factor that "auto" chose, or that took
        over from an iteration.
    method_ : {"shifted_cholesky", "elimination", "iteration"}
        The method that this solver used.
    n_iter_ : int
        The steps of refinement, or of conjugate gradients in all.
    shift_ : float
        The s that the paper's first pass added; 0.0 if elimination left it no columns.
    rank_, support_, condition_, n_passes_
        As in `ShiftedCholeskyQR`, for X, centred under `fit_intercept` and stacked on √alpha·I,
        with the least alpha. `n_passes_` goes with `shift_`. These and the next three entries
        exist unless `method_` is "iteration".
    coef_stderr_, intercept_stderr_ : shaped as `coef_` and `intercept_`
        Classical standard errors, as weighted least squares defines them. Under "basic" they are
        those of the model without the dropped columns. All are NaN if any target has a penalty, or
        if no degrees of freedom are left. So is that of an absent intercept, and of a coefficient
        that the data does not determine. A spline basis adds up to 1, so beside an intercept use
        `SplineTransformer(include_bias=False)`.
    residual_std_ : float or ndarray of shape (n_targets,)
        √(Σ wᵢrᵢ² / df_resid_).
    df_resid_ : int
        The rows of positive weight, less the rank and the intercept. NaN under a penalty.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        The names of X's columns, if they were all strings.

    Notes
    -----
    A pickled model holds no row of X or y. It usually holds XᵀX and Xᵀy, for standard errors and
    `partial_fit`, and those show the row of a level that was seen only once. It also holds the
    least and greatest value of each column and target. To hand on nothing but the coefficients,
    save `coef_` and `intercept_`.

    A dense fit of n columns and one target pickles to about 17·n² bytes. A sparse one takes about
    the size of XᵀX, and repeats its elimination at the first use of standard errors. Pickling
    leaves the live model as it is, and copies lose nothing.

    After `partial_fit`, the pickle also holds eight random sums of the rows, which can show the
    entries of a column that has only a few. Its XᵀX shows any long rows, and grows by about 9·k²
    bytes for each one of k entries.

    After a `fit` that iterated, or that kept rows because X was wide or had long ones, the pickle
    holds only the results that had been computed. The functions of `sksqr.inference` then need X
    and y, and `return_std` and `partial_fit` need a new fit.

    Examples
    --------
    >>> from sksqr import QRLeastSquares
    >>> model = QRLeastSquares().fit([[1], [2], [3], [4], [5]], [2, 4, 5, 4, 5])
    >>> model.coef_, model.intercept_
    (array([0.6]), 2.2)
    >>> model.coef_stderr_.round(6), model.df_resid_
    (array([0.282843]), 3)
    """

    _public_module = "sksqr"
    _fitted_state = ("_moments", "_fit", "_outcome", "_pending", "_is_stream", "_target_names")
    _upgraded = staticmethod(upgrades.regressor)

    coef_ = _Result[Floats]()
    intercept_ = _Result[PerTarget]()
    solver_ = _Result[Literal["direct", "iterative", "shifted_cholesky"]]()
    method_ = _Result[Literal["shifted_cholesky", "elimination", "iteration"]]()
    n_iter_ = _Result[int]()
    shift_ = _Result[float]()
    _moments = _Result[AnyMoments]()
    _fit = _Result[Fit]()
    _outcome = _Result[Outcome]()
    rank_ = _Result[int](needs_factor=True)
    n_passes_ = _Result[int](needs_factor=True)
    df_resid_ = _Result[float](needs_factor=True)
    residual_std_ = _Result[PerTarget](needs_factor=True)
    support_ = _Result[Mask](lambda self: self._fit.support[self._count_ones() :].copy(), True)
    condition_ = _Result[float](lambda self: self._fit.condition, True)
    coef_stderr_ = _Result[Floats](lambda self: self._standard_errors()[0], True)
    intercept_stderr_ = _Result[PerTarget](lambda self: self._standard_errors()[1], True)

    def __init__(
        self,
        *,
        alpha: ArrayLike = 0.0,
        fit_intercept: bool = True,
        solver: Solver = "auto",
        solution: Solution = "min_norm",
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
            self._note_target_names(y)
            X, y = self._check_X(X), self._check_y(y)
            request = self._request(X, y, self._choose_solver(X), log)
            rows = open_rows(X, y, sample_weight, int(self.fit_intercept), log)
            with memory.advising(request.options.how_to_iterate(is_dask=is_dask(X))):
                data = Data.of(rows, request.options)
                check_has_rows(data.n_rows)
                self.__dict__.update(solve_for_attributes(data, request))
        return self

    def _can_stream(self) -> bool:
        if self.solver == "iterative":
            raise AttributeError(_needs_direct("partial_fit"))
        return True

    @_if_streaming
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a batch of rows to those of earlier calls, or of `fit`.

        Takes the arguments of `fit`, and can continue from any `fit` that has a `rank_`. A batch
        may be empty, and a level may first appear in any batch. A refused batch changes nothing.
        It always factors, so `solver="iterative"` rules it out.

        Notes
        -----
        A first batch of at most 2000 columns, and no more columns than rows, is solved at once, as
        accurately as by `fit`. Otherwise, past 100 columns, the solve waits until a result is read.
        It then happens once, however many threads read, with the parameters as they were at this
        call. Its warnings and any `MemoryError` come at that read. The sums are kept, so you can
        pickle them and solve on a larger machine.

        Earlier rows cannot be read again. So standard errors lose digits if the residual is below
        1e-8 of y, and below about 3e-15 of y they are upper bounds. Only the weights can show that
        light rows were lost in the rounding of heavy ones.
        """
        self._check_factor(
            "To continue from fit, partial_fit",
            "Fit again on all the rows. For a model that can be stored and resumed, use "
            "partial_fit from the first batch on.",
        )
        with self._fitting(afresh=False) as log:
            self._is_stream = True
            self._note_target_names(y)
            X, y = self._check_X(X, min_rows=0), self._check_y(y)
            solver = "direct" if self.solver == "auto" else self.solver
            request = self._request(X, y, solver, log)
            rows = open_rows(X, y, sample_weight, int(self.fit_intercept), log)
            stream = self._take_earlier(request)
            request = stream.request
            if X.shape[1] > _MOST_COLUMNS_FOR_EAGER and (longer := stream.with_unread(rows)):
                self._pending = longer
                return self
            batch, earlier = read(rows, request.options), stream.all_parts()
            for part in earlier:
                check_continues(part, batch)
            parts, n = (
                reading.extended(earlier, with_sketch(batch, rows, earlier)),
                batch.n_features,
            )
            is_first = not any(part.n_rows for part in earlier)
            # A first batch may be the whole problem. While at hand, it gets the accuracy of `fit`.
            is_whole = is_first and n <= min(batch.n_rows, request.options.budgets.always_factored)
            if is_first and not batch.n_rows:
                self._moments = batch
            elif is_whole or n <= _MOST_COLUMNS_FOR_EAGER:
                source = rows if is_first else None
                self.__dict__.update(
                    solve_for_attributes(Data(source, reading.total(parts)), request)
                )
            else:
                self._pending = Pending(parts, request)
        return self

    @overload
    def predict(self, X: Lazy, return_std: bool = False) -> Any: ...
    @overload
    def predict(self, X: object, return_std: Literal[False] = False) -> Reals: ...
    @overload
    def predict(self, X: object, return_std: Literal[True]) -> tuple[Reals, Reals]: ...
    @overload
    def predict(self, X: object, return_std: bool) -> Reals | tuple[Reals, Reals]: ...
    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the fitted means, and their standard errors if `return_std`.

        The standard error leaves out the noise of a new observation, which is `residual_std_`.
        Under `solution="min_norm"` it is NaN for a row whose mean the data does not determine.
        `return_std` is refused under a penalty and after an iteration. float32 input gives float32,
        and a Dask array gives lazy Dask arrays.
        """
        self._check_fitted()
        X = self._check_X(X)
        means = self._means(X)
        if not return_std:
            return means
        if self._outcome.alphas.any():
            raise ValueError(
                "return_std=True needs alpha=0: a penalty biases the predictions, so their "
                "classical standard errors have no meaning."
            )
        self._check_factor("return_std=True", "Predict before you store the model, or fit again.")
        errors = partial(mean_errors, self._fit.factor, self._fit.options.min_norm)
        sigma = self._outcome.residual_std
        shape, name = means.shape[1:], "The prediction"
        return means, map_rows(lambda rows: np.outer(errors(rows), sigma), X, shape, name)

    def __getattr__(self, name: str) -> Any:
        """Keep the reason why an attribute is missing."""
        if name == "partial_fit":
            self._can_stream()
        return object.__getattribute__(self, name)

    def __sklearn_is_fitted__(self) -> bool:
        return "_pending" in vars(self) or super().__sklearn_is_fitted__()

    def _offers(self, name: str) -> bool:
        lacks_factor = _has_iterated(vars(self)) or _has_only_results(vars(self))
        return super()._offers(name) and not (
            lacks_factor and getattr(type(self), name).needs_factor
        )

    def _check_factor(self, what: str, way_out_if_stored: str) -> None:
        if _has_iterated(vars(self)):
            raise ValueError(_needs_direct(what))
        if _has_only_results(vars(self)):
            raise ValueError(_needs_rows(what, way_out_if_stored))

    def _count_ones(self) -> int:
        return len(self._outcome.coefficients) - int(self.n_features_in_)

    def __getstate__(self) -> storage.State:
        """Store no rows. A stream must resume, so it sums into XᵀX any that it holds.

        A fit that holds rows, because their XᵀX is costly, stores only its results. So does one
        that iterated, which has no use for XᵀX that a new pass over X would not serve.
        """
        state = super().__getstate__()
        pending = state.pop("_pending", None)
        if "_fit" in state:  # Another thread may just have solved for the batches that waited.
            is_costly = _has_iterated(state) or storage.holds_rows(state["_moments"])
            if is_costly and "_is_stream" not in state:
                del state["_fit"], state["_moments"]
        elif pending is not None:
            state["_pending"] = storage.store_pending(pending)
        if "_outcome" in state:
            state["_outcome"] = storage.store_outcome(state["_outcome"])
        return storage.store_sums(state)

    def __setstate__(self, state: storage.State) -> None:
        super().__setstate__(state)
        if stored := vars(self).get("_outcome"):
            self._outcome = storage.load_outcome(stored)
        if stored := vars(self).get("_pending"):
            self._pending = storage.load_pending(stored)

    def _settle(self) -> None:
        """Solve for the batches that wait. Other threads see either all of the results or none."""
        state = self.__dict__
        if (pending := state.get("_pending")) is not None:
            # Copies of this model share `pending`, but must not share their public arrays.
            found = {
                name: copy.copy(value) if name.endswith("_") else value
                for name, value in pending.results().items()
            }
            if state.get("_pending") is pending:
                state.update({name: state.get(name, value) for name, value in found.items()})
                state.pop("_pending", None)

    def _take_earlier(self, request: Request) -> Pending:
        """Remove the earlier rows' results. Return their stream, with y's shape in the request."""
        state = self.__dict__
        parts, unread = [state["_moments"]] if "_moments" in state else [], None
        if (pending := state.pop("_pending", None)) is not None:
            parts, unread = pending.parts, pending.unread
            request = request._replace(is_flat=pending.request.is_flat)
        elif "coef_" in state:
            request = request._replace(is_flat=np.ndim(state["coef_"]) == 1)
        for name in [name for name in state if isinstance(getattr(type(self), name, 0), _Result)]:
            del state[name]
        return Pending(parts, request, unread)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        given: Any = self.alpha
        is_list = isinstance(given, list | tuple) or np.asarray(given).ndim == 1
        for alpha in given if is_list and len(given) else [given]:
            parameters.check_number("alpha", alpha)
        parameters.check_flag("fit_intercept", self.fit_intercept)
        parameters.check_choice("solver", self.solver, Solver)
        parameters.check_choice("solution", self.solution, Solution)

    def _choose_solver(self, X: Any) -> str:
        if self.solver == "iterative" and is_dask(X):
            raise ValueError(_needs_direct("A Dask array"))
        return "direct" if self.solver == "auto" and is_dask(X) else self.solver

    def _request(self, X: Any, y: Any, solver: str, log: Log) -> Request:
        alphas = np.array(self.alpha, np.float64, ndmin=1)
        n_targets = y.shape[1] if y.ndim == 2 else 1
        if len(alphas) not in (1, n_targets):
            raise ValueError(
                f"alpha has {len(alphas)} values, but y has {n_targets} targets. Pass one value, "
                "or one for each target."
            )
        options = Options(
            alpha=min(alphas.tolist()),
            tol=self.tol,
            doubtful="test",
            shift=self.shift,
            min_norm=self.solution == "min_norm",
            solver=solver,
            is_sparse=sparse.issparse(X),
            names=vars(self).get("feature_names_in_"),
            log=log,
        )
        return Request(options, alphas.repeat(n_targets // len(alphas)), is_flat=y.ndim == 1)

    def _standard_errors(self) -> tuple[Floats, Any]:
        return standard_errors(self._fit, self._outcome)
