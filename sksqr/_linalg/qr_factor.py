"""`linalg.qr_factor`: the regressor's factor, kept for later use and shown as Q and R."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._estimators import storage, upgrades
from .._fit.data import read
from .._fit.fit import Fit, factorise
from .._fit.solution import solve
from .._input.data import check_matrix, check_vectors, is_dask
from .._input.parameters import check_tol
from .._input.watched import Watched
from .._q_and_r.operator import QAndR, q_and_r
from .._rows.local import LocalRows
from .._rows.reader import Reader
from .._runtime import memory
from .._runtime.jit import Floats, Integers
from .._runtime.lazy import cached_property
from .._runtime.pickling import PickledPublicly
from .._runtime.warn import warn
from .._solve.columns import batches
from .._solve.null_vectors import with_null_vectors
from .._solve.options import Options
from .._solve.problem import later_problem
from .lstsq import check_right_sides
from .q_and_r import Refactored, null_basis

_FORMAT_VERSION = 1  # Of a QRFactor's own state. The factor within it has the models' version.


def qr_factor(X: Any, *, tol: float | None = None) -> "QRFactor":
    """Factor X once, to solve for right-hand sides that come later or to get a sparse R.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (m, n)
        Tall, square or wide, and of any rank. An array or a CSR matrix is not copied, and must
        stay unchanged for as long as the factor is used. Other sparse formats are copied to CSR.
    tol : float, optional
        The rank tolerance, as in `ShiftedCholeskyQR`.

    Returns
    -------
    QRFactor

    Raises
    ------
    MemoryError
        If the factor will not fit.

    Examples
    --------
    >>> from sksqr.linalg import qr_factor
    >>> factor = qr_factor([[3, 3, 3], [4, 4, 4], [0, 0, 12]])
    >>> factor.rank, factor.order
    (2, array([0, 2, 1]))
    >>> factor.R.toarray()
    array([[ 5.,  5.,  5.],
           [ 0., 12.,  0.]])
    >>> factor.solve([9, 12, 12])
    array([1., 1., 1.])
    >>> factor.null_space().toarray().T
    array([[-1.,  1.,  0.]])
    """
    return QRFactor(X, tol=tol)


class QRFactor(PickledPublicly):
    """A rank-revealing factorisation Q·R = X[:, order], as `qr_factor` returns it.

    It keeps a reference to X, and raises `ValueError` if it is used after X has changed. Sorting
    X's indices or removing its stored zeros is no change. It can be used from several threads at
    once, and pickled, with X; the first use after loading repeats any elimination.

    All results are float64. Q·R gives dependent columns only to about `tol`. `solve`, `rank` and
    `null_space` avoid the cost of a few long rows, but `Q`, `R` and `order` do not.
    """

    _public_module = "sksqr.linalg"

    def __init__(self, X: Any, *, tol: float | None = None) -> None:
        if is_dask(X):
            raise ValueError(
                "qr_factor needs X in memory, not as a Dask array. Call X.compute(), or use lstsq "
                "or qr, which take Dask arrays."
            )
        X = check_matrix(X)
        options = Options(tol=check_tol(tol), is_sparse=sparse.issparse(X))
        rows = LocalRows(Reader(X))
        with memory.advising("To solve without a factor, use sksqr.linalg.lstsq."):
            moments = read(rows, options)
            factor = factorise(moments, rows, options)
            factor = with_null_vectors(factor, rows)
        self._X, self._shape = Watched(X), (rows.reader.n_rows, rows.reader.n_features)
        self._fit = Fit.of(moments, options, factor)

    @property
    def rank(self) -> int:
        """The number of columns kept."""
        return self._fit.factor.rank

    @property
    def order(self) -> Integers:
        """X's columns as R has them: the kept ones in a fill-reducing order, then the others."""
        return self._q_and_r.order.copy()

    @cached_property
    def R(self) -> sparse.csr_array:
        """An upper trapezoidal `csr_array` of shape (rank, n), with a positive diagonal.

        It is formed when first read.
        """
        self._X.unchanged()
        return self._q_and_r.R()

    @property
    def Q(self) -> LinearOperator:
        """A `LinearOperator` of shape (m, rank), with orthonormal columns. It is never stored.

        It and `Q.T` take vectors and blocks, real or complex, so `lsqr`, `lsmr` and `svds` accept
        them. Each product is a triangular solve and a pass over X. For a dense copy, take
        `Q @ np.eye(rank)`.
        """
        return _Q(self._X, self._shape[0], self._q_and_r)

    def solve(self, b: Any) -> Floats:
        """Return the x of least norm that minimises ‖X·x − b‖, as accurately as `lstsq`.

        Parameters
        ----------
        b : array-like or sparse matrix of shape (m,) or (m, k)

        Returns
        -------
        ndarray of shape (n,) or (n, k)
        """
        b, X = check_right_sides(b, self._shape[0]), self._X.unchanged()
        fit, warnings = self._fit, list[str]()

        def solve_group(B: Floats) -> Floats:
            problem = later_problem(fit.factor.gram, X, B)
            found = solve(fit.factor, problem, fit.moments, fit.options)
            warnings.extend(found.warnings)
            return found.coefficients

        x = _in_groups(solve_group, b, self._shape[1], "x")
        for message in dict.fromkeys(warnings):
            warn(message)
        return x

    def null_space(self) -> sparse.csc_array:
        """Return a `csc_array` N of shape (n, n − rank), whose columns span the null space of X.

        It is sparse and not orthonormal. Each column has a 1 in a row where the others have 0.
        """
        return null_basis(self._fit.factor)

    def __repr__(self) -> str:
        return f"<QRFactor of a {self._shape[0]}×{self._shape[1]} matrix of rank {self.rank}>"

    def __getstate__(self) -> dict[str, Any]:
        X = self._X.unchanged()
        return {
            "format_version": _FORMAT_VERSION,
            "model_format_version": storage.FORMAT_VERSION,
            "X": (X.data, X.indices, X.indptr) if sparse.issparse(X) else X,
            "shape": self._shape,
            "moments": storage.store_moments(self._fit.moments),
            "factor": storage.store_fit(self._fit),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        own, inner = state.get("format_version"), state.get("model_format_version", 0)
        if own != _FORMAT_VERSION or inner > storage.FORMAT_VERSION:
            raise ValueError(
                f"This QRFactor was stored in format version {own}.{inner}, but this release of "
                f"sksqr reads versions up to {_FORMAT_VERSION}.{storage.FORMAT_VERSION}. A newer "
                "format needs a newer release: upgrade sksqr, or factor X again."
            )
        X, self._shape = state["X"], state["shape"]
        X = sparse.csr_array(X, self._shape) if isinstance(X, tuple) else X
        self._X = Watched(check_matrix(X))
        state = upgrades.qr_factor(state, inner)
        self._fit = storage.load_fit(state["factor"], storage.load_moments(state["moments"]))

    @cached_property
    def _q_and_r(self) -> QAndR:
        X = self._X.unchanged()
        with memory.advising(
            "Q, R and order need X's long rows in the factor, but solve does not."
        ):
            factor = self._fit.factor
            return q_and_r(X, factor) or Refactored(X, factor.null, self._fit.options)


class _Q(LinearOperator):  # type: ignore[misc]
    """Q or its transpose. From SciPy 1.18 on, an operand may have leading axes of batches."""

    def __init__(
        self,
        X: Watched,
        height: int,
        q_and_r: QAndR,
        is_transposed: bool = False,
    ) -> None:
        shape = height, q_and_r.rank  # The height is X's when it was factored.
        super().__init__(np.dtype(np.float64), shape[::-1] if is_transposed else shape)
        self._X, self._height = X, height
        self._q_and_r, self._is_transposed = q_and_r, is_transposed

    def dot(self, x: Any) -> Any:
        """SciPy would take a sparse matrix of one column, as R can be, for a dense vector."""
        return super().dot(x.toarray() if sparse.issparse(x) and x.shape[1:] in ((), (1,)) else x)

    def __rmatmul__(self, x: Any) -> Any:
        """It would do the same to one of one row on the left."""
        return (self.T @ x.T).T if sparse.issparse(x) else super().__rmatmul__(x)

    def _transpose(self) -> "_Q":
        return _Q(self._X, self._height, self._q_and_r, not self._is_transposed)

    _adjoint = _transpose

    def _matvec(self, x: Any) -> Any:
        """The vectors lie along the last axis, except that an older SciPy may pass one column."""
        x = np.asarray(x)
        return self._matmat(x[..., None] if x.shape[-1] == self.shape[1] else x)[..., 0]

    def _matmat(self, V: Any) -> Any:
        if np.iscomplexobj(V):
            return self._matmat(V.real) + 1j * self._matmat(V.imag)
        if V.ndim > 2:  # Put the batches side by side.
            V = np.moveaxis(V, -2, 0)
            product = self._matmat(V.reshape(len(V), math.prod(V.shape[1:])))
            return np.moveaxis(product.reshape(len(product), *V.shape[1:]), 0, -2)
        self._X.unchanged()
        Q = self._q_and_r
        function = Q.transposed_times if self._is_transposed else Q.times
        return _in_groups(function, V, self.shape[0], "The product with Q")


def _in_groups(function: Callable[[Floats], Floats], B: Any, height: int, name: str) -> Floats:
    """Apply a function to a vector, or to a matrix's columns a group at a time."""
    if B.ndim == 1:
        return _in_groups(function, B.reshape(-1, 1), height, name)[:, 0]
    length, count = B.shape
    memory.require_dense_output(name, height, count, 8, "Pass the columns in groups.")
    out, B = np.empty((height, count)), B.tocsc() if sparse.issparse(B) else B
    for group in batches(count, max(height, length)):
        out[:, group] = function(check_vectors(B[:, group], "vector"))
    return out
