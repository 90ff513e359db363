"""The transformer: X ↦ Q."""

import math
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags

from .._cholesky_qr.dense import column_means
from .._cholesky_qr.shift import Rule
from .._factors.dense import by_cholesky_qr
from .._fit import reading
from .._fit.data import read
from .._fit.dependencies import kept_by_rounding
from .._fit.diagnosis import listed, order_warning, single_pass_warning
from .._fit.fit import Fit
from .._input import parameters
from .._input.data import check_vectors, is_dask
from .._input.dispatch import check_input, map_rows, map_to_sparse, open_rows
from .._input.types import OnRankDeficient
from .._q_and_r import Basis, basis_of
from .._q_and_r.sparse import USE_QR_FACTOR, factor_for_sparse_Q, sparse_times
from .._rows.local import affine_map
from .._rows.moments import Statistics
from .._rows.reader import Matrix, output_dtype
from .._rows.sketch import with_sketch
from .._runtime import memory
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._runtime.log import SILENT, Log
from .._runtime.warn import warn
from .._solve.factor import Factor
from .._solve.options import Options
from . import upgrades
from .base import FactorEstimator, check_continues, check_has_rows
from .extrapolation import ExtrapolationCheck
from .storage import State, store_sums

_R_MAY_OVERFLOW = 1000  # The exponent of a column's norm. Then `fit` itself must find out.


class ShiftedCholeskyQR(ClassNamePrefixFeaturesOutMixin, TransformerMixin, FactorEstimator):  # type: ignore[misc]
    """Orthonormalise the columns of a tall matrix, sparse or dense, by Shifted CholeskyQR.

    `fit` computes R in X = QR without forming Q or a dense copy of X. `transform` returns Q, which
    is dense unless `sparse_output` is set. Columns that depend on earlier ones are dropped.

    On an orthonormal Q, the default penalty of `Ridge()` halves every centred prediction. Before
    such a model, pass `with_mean=True` and `whiten=True`, which give Q's columns the unit variance
    that it expects, and a `reg_covar` to keep an unusual new row from getting a wild prediction.

    Parameters
    ----------
    shift : {"min", "nnz", "column", "norm2", "frobenius"} or float, default="min"
        The rule for the s that the first pass adds to the diagonal of XᵀX, or s itself.
        See `sksqr.linalg.compute_shift`. It affects the number of passes, not the result.
    with_mean : bool, default=False
        Whether to factor X less its column means. Sparse input stays sparse. Without it, a column
        far from zero gives a nearly constant column of Q, which a penalty shrinks away.
    whiten : bool, default=False
        Whether to scale Q by √(m − 1), so that centred columns have unit variance, and `R_` to
        match. A single row is left unscaled. Under weights, m is their sum, so scale weights that
        are not counts to sum to the number of rows. With a sum of 1 or less, `whiten` and
        `reg_covar` are refused.
    reg_covar : float, default=0.0
        Added to the diagonal of X's covariance: RᵀR = XᵀX + reg_covar·(m − 1)·I before whitening.
        Directions of much less variance than this stay short in Q, which keeps new rows safe for
        a model such as `Ridge`. If positive, Q is not orthonormal, every column is kept and `tol`
        is not used. It is in the squared units of X, so give the columns similar scales. A warning
        says if it is lost in their rounding.

        Without it, `Ridge(a)` on a whitened Q is least squares times 1/(1 + a/(m − 1)). A larger
        value gives up more of the faster convergence that Q brings to the next model.
    tol : float or None, default=None
        A column is dependent if a relative change of `tol` in the uncentred columns makes it a
        combination of earlier ones. It must be below 1, and below 5e-15, the method's resolution,
        it acts as 5e-15. None means 1e-14, or 3e-7 for float32 and 1e-3 for float16, but whole
        numbers that the dtype holds exactly get 1e-14. A frame that mixes float32 with other types
        counts as float64.
    on_rank_deficient : {"drop", "warn", "raise"}, default="drop"
        What to do about dependent columns. The warning and the `LinAlgError` name them. Under
        `tol=None`, they also report a column that only rounding makes independent, which is kept.
        `partial_fit` judges the rows so far, so "raise" refuses a first batch that is too short.
    sparse_output : bool, default=False
        Whether Q and `R_` are CSR. The columns are then taken in an order that keeps Q sparse, and
        there may be millions of them. That order decides which dependent columns are dropped.
        It depends only on which entries of XᵀX are non-zero, and may change with each `partial_fit`
        and between releases; a stored model keeps its own.

        Q takes 12 bytes an entry, or 8 for float32, and a new row may have more entries than a
        training row. If only Q is too large, call `fit` and transform the rows in batches.
        `set_output` cannot give a frame, and `with_mean` is refused, since it would make Q dense.
    verbose : int, default=0
        If positive, print the passes and the progress of long ones.

    Attributes
    ----------
    R_ : ndarray or csr_array of shape (rank_, n_features_in_)
        `transform(X) @ R_ + mean_` is X. `R_[:, order_]` is upper triangular with a positive
        diagonal. `transform` does not need it, so it is formed when first read.
    rank_ : int
        The number of columns kept. It is 0 if X is all zero, or all constant under `with_mean`,
        and Q then has no columns.
    support_ : ndarray of bool, shape (n_features_in_,)
        Which columns were kept.
    order_ : ndarray of int, shape (rank_,)
        The kept columns, in the order of Q's. Without `sparse_output` it is X's own order.
        `feature_names_in_[order_]` names Q's columns after their inputs.
    mean_ : ndarray of shape (n_features_in_,)
        The column means under `with_mean`, otherwise zeros.
    shift_ : float
        The s that the first pass added. Where s would overflow or underflow, X is first scaled
        by a power of two to column norms below 1, and this is the s of that matrix.
    n_passes_ : int
        The number of Cholesky passes.
    condition_ : float
        An estimate, from below, of the 2-norm condition number of the kept columns. It is usually
        within 5%, and 1 if no column is kept.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        The names of X's columns, if they were all strings.

    References
    ----------
    H. Guan and Y. Fan, "Shifted CholeskyQR for sparse matrices".

    Examples
    --------
    >>> from scipy import sparse
    >>> from sksqr import ShiftedCholeskyQR
    >>> X = sparse.csr_array([[3.0, 3.0], [4.0, 4.0], [0.0, 12.0]])
    >>> qr = ShiftedCholeskyQR().fit(X)
    >>> qr.R_
    array([[ 5.,  5.],
           [ 0., 12.]])
    >>> abs(qr.transform(X).round(12))
    array([[0.6, 0. ],
           [0.8, 0. ],
           [0. , 1. ]])

    With `sparse_output`, Q stays sparse at any width:

    >>> X = sparse.vstack([sparse.eye_array(50_000)] * 4, format="csr")
    >>> Q = ShiftedCholeskyQR(sparse_output=True).fit_transform(X)
    >>> Q.shape, Q.nnz, float(Q.max().round(12))
    ((200000, 50000), 200000, 0.5)
    """

    _public_module = "sksqr"
    _fitted_state = ("_moments", "_fit", "_scale", "_basis")
    _upgraded = staticmethod(upgrades.transformer)

    rank_: int
    support_: Mask
    order_: Integers
    mean_: Floats
    shift_: float
    n_passes_: int
    _fit: Fit
    _scale: float  # The norm of Q's columns.

    def __init__(
        self,
        *,
        shift: Rule = "min",
        with_mean: bool = False,
        whiten: bool = False,
        reg_covar: float = 0.0,
        tol: float | None = None,
        on_rank_deficient: OnRankDeficient = "drop",
        sparse_output: bool = False,
        verbose: int = 0,
    ) -> None:
        self.shift = shift
        self.with_mean = with_mean
        self.whiten = whiten
        self.reg_covar = reg_covar
        self.tol = tol
        self.on_rank_deficient = on_rank_deficient
        self.sparse_output = sparse_output
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Compute R.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            A weight of 2 equals the row twice, so Qᵀ·diag(sample_weight)·Q = I.
        """
        with self._fitting(afresh=True) as log:
            self._add_rows(self._check_X(X), sample_weight, log, is_batch=False)
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Add a batch of rows to those of earlier calls, or of `fit`, and compute R again.

        Takes the arguments of `fit`. A batch may be empty. A refused batch changes nothing.
        """
        with self._fitting(afresh=False) as log:
            self._add_rows(self._check_X(X, min_rows=0), sample_weight, log, is_batch=True)
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Return `fit(X, y, sample_weight).transform(X)`, checking X only once."""
        with self._fitting(afresh=True) as log:
            X = self._check_X(X)
            self._add_rows(X, sample_weight, log, is_batch=False, dtype=output_dtype(X))
            return self._transform(X, log)

    def transform(self, X: Any) -> Any:
        """Return Q, of shape (n_samples, rank_): an array, or under `sparse_output` a `csr_array`.

        Without `reg_covar`, Q is orthonormal on the training rows. Each of its rows depends on that
        row of X alone. float32 input gives float32, and a Dask array gives a lazy Dask array,
        unless `set_output` asks for a frame. The model keeps a copy of R⁻¹ for later calls.

        Warns
        -----
        ExtrapolationWarning
            If some row's ‖q‖² is over 100 times the most that a training row could have. Before
            whitening that most is 1, or 1/w for the least positive weight w. Q ignores dropped
            columns, so a row that breaks their dependence does not warn.

        Notes
        -----
        A Dask array is checked when it is computed, and so are the sizes of its sparse chunks. In
        each process, only the first chunk with such a row warns.
        """
        self._check_fitted()
        with Log(self.verbose, type(self).__name__).as_current() as log:
            return self._transform(self._check_X(X), log)

    def inverse_transform(self, X: Any) -> Any:
        """Return `Q @ R_ + mean_`. The argument is Q, which scikit-learn calls X.

        The result is dense, unless both Q and `R_` are sparse. A sparse result holds rounding
        errors where X had zeros, so it has about as many entries as Q.
        """
        self._check_fitted()
        Q = check_input(X, min_columns=0, name="Q")
        self._check_rank("Q", Q.shape[1])
        R, mean = self.R_, self.mean_
        if sparse.issparse(R) and sparse.issparse(getattr(Q, "_meta", Q)):
            return map_to_sparse(lambda rows: sparse_times(rows, R, output_dtype(Q)), Q, len(mean))
        return map_rows(lambda rows: affine_map(rows, R, mean, "Q"), Q, mean.shape, "X")

    def original_coef(self, coef: Any) -> Floats:
        """Turn coefficients on Q's columns into coefficients on X's.

        `original_coef(coef) @ (X - mean_).T` equals `coef @ transform(X).T`. So under `with_mean`,
        take `original_coef(coef) @ mean_` from the model's intercept.

        Parameters
        ----------
        coef : array-like of shape (..., rank_)
            Any leading axes, such as targets, or the chains and draws of a posterior.

        Returns
        -------
        ndarray of shape (..., n_features_in_)
            Zero for the dropped columns.
        """
        self._check_fitted()
        coef = check_vectors(coef, "coef")
        if not coef.ndim:
            raise ValueError(
                f"coef must have a last axis of rank_ = {self.rank_}, but is a number."
            )
        *leading, width = coef.shape
        self._check_rank("coef", width)
        on_X = self._basis.coefficients_on_X(coef.reshape(math.prod(leading), width))
        return on_X.reshape(*leading, self.n_features_in_)

    @cached_property
    def R_(self) -> Any:
        return self._basis.R()

    @cached_property
    def condition_(self) -> float:
        self._check_fitted()
        return self._fit.condition

    @cached_property
    def _basis(self) -> Basis:
        """A fit sets it. A stored model makes it again when it is first needed."""
        self._check_fitted()
        return basis_of(self._fit.factor, self._scale)

    @property
    def _n_features_out(self) -> int:
        """The count that `get_feature_names_out` reads."""
        return self.rank_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> State:
        state = store_sums(super().__getstate__())
        return {name: state[name] for name in state if name not in ("R_", "_basis")}

    def _check_parameters(self) -> None:
        super()._check_parameters()
        parameters.check_flag("with_mean", self.with_mean)
        parameters.check_flag("whiten", self.whiten)
        parameters.check_flag("sparse_output", self.sparse_output)
        if self.sparse_output and self.with_mean:
            raise ValueError(
                "sparse_output=True cannot be combined with with_mean=True, because centring makes "
                "Q dense. Pass with_mean=False, and let the next model fit its own intercept."
            )
        parameters.check_number("reg_covar", self.reg_covar)
        parameters.check_choice("on_rank_deficient", self.on_rank_deficient, OnRankDeficient)

    def _add_rows(
        self, X: Any, sample_weight: Any, log: Log, *, is_batch: bool, dtype: type | None = None
    ) -> None:
        """Factor these rows and any earlier ones. A `dtype` says that their Q is wanted next."""
        if not self.sparse_output:
            way_out = "Use sparse_output=True" + (" and with_mean=False" if self.with_mean else "")
            memory.require_dense_factor(X.shape[1], f"{way_out}, which keeps R and Q sparse.")
        rows = open_rows(X, None, sample_weight, int(self.with_mean), log)
        # If XᵀX has more places than the rows have products, most of a dense sum would be zeros.
        has_few_products = sparse.issparse(X) and X.nnz**2 < X.shape[0] * X.shape[1] ** 2 / 2
        may_be_sparse = self.sparse_output or has_few_products
        moments = read(rows, Options()) if may_be_sparse else rows.moments()
        earlier = vars(self).get("_moments")
        if is_batch:
            moments = with_sketch(moments, rows, [] if earlier is None else [earlier])
        if earlier is not None:
            check_continues(earlier, moments)
            moments = reading.add(earlier, moments)
        self._moments = moments
        if is_batch and not moments.n_rows:
            return
        check_has_rows(moments.n_rows)
        divisor = _covariance_divisor(moments, is_batch) if self.whiten or self.reg_covar else 1.0
        if (penalty := float(self.reg_covar) * divisor) == math.inf:
            raise ValueError("reg_covar·(m − 1) overflows float64. Rescale X or sample_weight.")
        options = Options(
            alpha=penalty,
            tol=0.0 if self.reg_covar else self.tol,
            shift=self.shift,
            min_norm=False,
            solver="shifted_cholesky",
            names=vars(self).get("feature_names_in_"),
            log=log,
        )
        has_all_rows = earlier is None or not earlier.n_rows
        source = rows if has_all_rows else None
        factor: Factor
        if self.sparse_output:
            with memory.advising(USE_QR_FACTOR):
                factor = factor_for_sparse_Q(moments, source, options, dtype)
        else:  # Earlier batches may have been added under sparse_output.
            self._moments = moments = moments.dense()
            factor = by_cholesky_qr(moments, source, options)
        if not has_all_rows and (message := single_pass_warning(factor)):
            warn(message)

        for name in ("R_", "condition_"):
            self.__dict__.pop(name, None)
        self._fit = Fit.of(moments, options, factor)
        self._scale = math.sqrt(divisor) if self.whiten else 1.0
        self._basis = basis_of(factor, self._scale)
        self.rank_, self.support_ = factor.rank - moments.ones, factor.kept[moments.ones :].copy()
        self.shift_, self.n_passes_ = factor.shift, factor.n_passes
        self.order_ = self._basis.order.copy()
        self.mean_ = column_means(factor.gram) if moments.ones else np.zeros(moments.n_features)
        self._report_dependent_columns()
        if self.on_rank_deficient != "drop":
            self._report_doubtful_columns(kept_by_rounding(factor, moments, source, options))
        if not self.sparse_output and (message := order_warning(factor, options)):
            warn(message, UserWarning)
        if factor.gram.exponents.max() > _R_MAY_OVERFLOW:
            self.R_ = self._basis.R()

    def _transform(self, X: Any, log: Log) -> Any:
        basis, dtype, least_weight = self._basis, output_dtype(X), self._moments.least_weight
        longest = self._scale / math.sqrt(least_weight) if least_weight else math.inf
        check = ExtrapolationCheck(longest, by_chunks=is_dask(X))
        log = SILENT if is_dask(X) else log  # Its chunks are computed later, and elsewhere.

        def rows_of_Q(rows: Matrix) -> Any:
            Q, bound = basis.rows_of_Q(rows, dtype, log)
            check(Q, bound)
            return Q

        if basis.is_sparse:
            return map_to_sparse(rows_of_Q, X, self.rank_)
        return map_rows(rows_of_Q, X, (self.rank_,), "Q")

    def _check_rank(self, name: str, columns: int) -> None:
        if columns != self.rank_:
            raise ValueError(f"{name} has {columns} columns, but rank_ is {self.rank_}.")

    def _report_dependent_columns(self) -> None:
        dropped = np.flatnonzero(~self.support_)
        if not len(dropped) or (self.on_rank_deficient == "drop" and not self.reg_covar):
            return
        names = listed(dropped, 0, vars(self).get("feature_names_in_"))
        way_out = (
            f"reg_covar={self.reg_covar:g} is lost in their rounding. Raise it, or rescale them."
            if self.reg_covar
            else 'Remove them, or use on_rank_deficient="drop".'
        )
        message = (
            f"X has rank {self.rank_} but {self.n_features_in_} columns. These are empty or "
            f"depend on the others: {names}. {way_out}"
        )
        self._report(message)

    def _report_doubtful_columns(self, columns: Integers) -> None:
        if len(columns):
            names = listed(columns, self._moments.ones, vars(self).get("feature_names_in_"))
            self._report(
                f"Only rounding seems to make these columns independent of the others: {names}. "
                "Q has a column of that rounding for each. Remove them, as SelectIndependent does, "
                "or pass tol=1e-14 if the numbers are exact."
            )

    def _report(self, message: str) -> None:
        if self.on_rank_deficient == "raise":
            raise np.linalg.LinAlgError(message)
        warn(message, UserWarning)


def _covariance_divisor(moments: Statistics, is_batch: bool) -> float:
    """Return m − 1, or 1 for a single row and for a stream that has not got further."""
    m = moments.total_weight
    if m > 1 + math.sqrt(math.ulp(1.0)):  # Weights meant to sum to 1 can round to a little more.
        return m - 1
    if is_batch or moments.n_rows == 1:
        return 1.0
    raise ValueError(
        f"whiten and reg_covar take XᵀX / (m − 1) as the covariance, but sample_weight sums "
        f"to m = {m:g}. Scale the weights to sum to the number of rows."
    )
