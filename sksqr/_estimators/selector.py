"""The selector: X without its dependent columns."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags

from .._fit.dependencies import find_dependencies
from .._fit.diagnosis import listed
from .._input import parameters
from .._input.data import is_dask
from .._input.dispatch import check_input, open_rows
from .._input.frames import is_instance
from .._rows.finite import refuse_non_finite
from .._rows.reader import Matrix
from .._runtime import memory
from .._runtime.jit import Mask
from .._runtime.warn import warn
from .._solve.options import Options
from .base import Estimator, check_has_rows, output_container
from .storage import State, load_dependencies, store_dependencies

_RESIDUES = (
    "These columns were dropped, because they are so much smaller than the others that they look "
    "like the rounding of a zero: {names}. If they are real quantities in tiny units, rescale them "
    "or pass tol=1e-14."
)
_NO_ROOM = (
    "Finding which of X's {n:,} columns are dependent needs a factor of XᵀX and its null vectors, "
    "and they do not fit in memory. {way_out}"
)
_WAY_OUT_IF_SPARSE = (
    "Remove rare columns first, as min_frequency does in OneHotEncoder and min_df in "
    "CountVectorizer."
)
_WAY_OUT_IF_DENSE = (
    "Select from a group of columns at a time, with those kept so far in front. If most entries "
    "are zero, pass a sparse matrix."
)


class SelectIndependent(SelectorMixin, Estimator):  # type: ignore[misc]
    """Drop each column that depends on earlier ones, and leave the others as they are.

    Sparse X stays sparse and may have millions of columns. Put the columns that you want to keep
    first. `sksqr.inference.aliases` says how each dropped column follows from the kept ones.

    By default it also drops a column that only rounding makes independent, as happens to shares
    that have been through a text file or float32. That is one which the others give to within the
    rounding of X's dtype, or to six digits and far more closely than they give each other, or one
    so much smaller than the others that it looks like the rounding of a zero.

    Parameters
    ----------
    with_mean : bool, default=True
        Whether a constant counts as the first column, as suits a later model with an intercept.
        Then constant columns are dropped, and so is the last level of a full set of dummies.
        Nothing is centred.
    tol : float or None, default=None
        The threshold for dependent columns, as in `ShiftedCholeskyQR`. Any number turns off the
        rule for rounding, and `tol=1e-14` takes X's numbers as exact.

    Attributes
    ----------
    support_ : ndarray of bool, shape (n_features_in_,)
        Which columns are kept.
    rank_ : int
        Their number.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        The names of X's columns, if they were all strings.

    Notes
    -----
    If your order would keep columns that are nearly dependent themselves, a later column may be
    kept in place of an earlier one. A dense Dask array with more columns than rows is computed into
    memory, since it is smaller than its XᵀX.

    Examples
    --------
    >>> from sksqr import SelectIndependent
    >>> X = [[0, 32, 1], [10, 50, 0], [100, 212, 0]]
    >>> SelectIndependent().fit_transform(X)
    array([[  0,   1],
           [ 10,   0],
           [100,   0]])
    """

    _public_module = "sksqr"
    _fitted_state = ("_dependencies", "_ones")

    support_: Mask
    rank_: int

    def __init__(self, *, with_mean: bool = True, tol: float | None = None) -> None:
        self.with_mean = with_mean
        self.tol = tol

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the dependent columns.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            Those of the later model. A row of weight 0 tells no columns apart.

        Warns
        -----
        UserWarning
            If a column is dropped for being tiny, since it could be a real quantity in tiny units.
            Rescale it, or pass `tol=1e-14`.
        """
        with self._fitting(afresh=True) as log:
            X, ones = self._check_X(X), int(self.with_mean)
            options = Options(
                tol=self.tol, doubtful="drop", min_norm=False, is_sparse=sparse.issparse(X)
            )
            try:
                if is_dask(X) and not _is_sparse(X) and X.shape[0] < X.shape[1]:
                    X, sample_weight = _gathered(X, sample_weight)
                found = find_dependencies(open_rows(X, None, sample_weight, ones, log), options)
            except MemoryError as error:  # Its way out is for a regression.
                way_out = _WAY_OUT_IF_SPARSE if _is_sparse(X) else _WAY_OUT_IF_DENSE
                raise MemoryError(_NO_ROOM.format(n=X.shape[1], way_out=way_out)) from error
            check_has_rows(found is not None)
            assert found is not None
            self._dependencies, self._ones = found, ones
            self.support_ = np.ones(X.shape[1], np.bool_)
            self.support_[found.dropped - ones] = False
            self.rank_ = int(np.count_nonzero(self.support_))
            if len(residues := np.sort(found.null.free[found.null.is_residue])):
                names = listed(residues, ones, vars(self).get("feature_names_in_"))
                warn(_RESIDUES.format(names=names), UserWarning)
        return self

    def transform(self, X: Any) -> Any:
        """Return the kept columns, in X's dtype and layout. A Dask array gives a lazy one.

        A frame gives an array, or a sparse matrix if it has sparse columns, unless `set_output`
        asks for a frame. A frame of the same library then keeps each column's dtype.
        """
        self._check_fitted()
        matrix, kept = self._check_X(X), np.flatnonzero(self.support_)
        if is_dask(matrix):
            chunks = (matrix.chunks[0], (len(kept),))
            return matrix.map_blocks(_columns, kept, chunks=chunks, meta=matrix._meta)
        selected, container = _columns(matrix, kept), output_container(self)
        if container == "pandas" and is_instance(X, "pandas", "DataFrame"):
            return X.iloc[:, kept]
        if container == "polars" and is_instance(X, "polars", "DataFrame"):
            return type(X)([X.to_series(j) for j in kept.tolist()])  # A name may read as a pattern.
        return selected.asformat(X.format) if sparse.issparse(X) else selected

    def _count_ones(self) -> int:
        return self._ones

    def _get_support_mask(self) -> Mask:
        self._check_fitted()
        return self.support_.copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> State:
        state = super().__getstate__()
        if "_dependencies" in state:
            state["_dependencies"] = store_dependencies(state["_dependencies"])
        return state

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        if "_dependencies" in state:
            self._dependencies = load_dependencies(state["_dependencies"])

    def _check_parameters(self) -> None:
        parameters.check_flag("with_mean", self.with_mean)
        parameters.check_tol(self.tol)


def _is_sparse(X: Any) -> bool:
    return bool(sparse.issparse(getattr(X, "_meta", X)))


def _gathered(X: Any, sample_weight: Any) -> tuple[Matrix, Any]:
    """Compute a wide Dask array, which is smaller than the XᵀX that its chunks would each send."""
    memory.require(2.0 * X.nbytes, "Computing X", "")
    weights = sample_weight.compute() if is_dask(sample_weight) else sample_weight
    return check_input(X.compute()), weights


def _columns(X: Matrix, kept: Any) -> Matrix:
    """Refuse NaN and infinity as `fit` does, even in a column that is dropped."""
    values = X.data if sparse.issparse(X) else X
    if not np.isfinite(values).all():
        refuse_non_finite(values, "X", X, X.indices if sparse.issparse(X) else None)
    return X[:, kept]
