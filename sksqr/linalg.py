"""Least squares and QR without an estimator, and the paper's four algorithms step for step.

The four algorithms work in plain doubles on a dense copy, so that they can be read beside the
paper. They keep its limits. For real work use `lstsq`, `qr_factor` or `qr`.
"""

import math
from typing import Any, overload

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ._cholesky_qr.cholesky import CholeskyBreakdownError, cholesky
from ._cholesky_qr.shift import Rule, shift_for, sizes_of
from ._estimators.transformer import ShiftedCholeskyQR
from ._fit.data import Data
from ._fit.plan import layout_of_gram, may_form_gram
from ._fit.reading import ROWS_ONLY
from ._input.data import check_matrix
from ._input.dispatch import check_input, open_rows
from ._input.parameters import check_shift
from ._input.types import Lazy, Reals
from ._linalg.lstsq import LstsqResult as LstsqResult
from ._linalg.lstsq import lstsq
from ._linalg.qr_factor import QRFactor, qr_factor
from ._rows.finite import refuse_non_finite
from ._rows.gram import Gram, dense_gram, sparse_gram
from ._rows.moments import Moments
from ._rows.reader import as_doubles, output_dtype
from ._runtime import memory
from ._runtime.jit import Floats
from ._runtime.log import SILENT
from ._runtime.pickling import unpickler
from ._solve.options import Options

__all__ = [
    "CholeskyBreakdownError",
    "QRFactor",
    "cholesky_qr",
    "cholesky_qr2",
    "compute_shift",
    "lstsq",
    "qr",
    "qr_factor",
    "shifted_cholesky_qr",
    "shifted_cholesky_qr3",
]

unpickle = unpickler(__name__)  # Stored factors name it.


@overload
def qr(X: Lazy, *, shift: Rule = "min", tol: float | None = None) -> tuple[Any, Reals]: ...
@overload
def qr(X: object, *, shift: Rule = "min", tol: float | None = None) -> tuple[Reals, Reals]: ...
def qr(X: Any, *, shift: Rule = "min", tol: float | None = None) -> tuple[Any, Reals]:
    """Return Q and R with X = QR, by the method of `ShiftedCholeskyQR`.

    Parameters
    ----------
    X : array-like, sparse matrix or Dask array of shape (m, n)
    shift, tol
        As in `ShiftedCholeskyQR`.

    Returns
    -------
    Q : array of shape (m, rank)
        Dense, with orthonormal columns.
    R : ndarray of shape (rank, n)
        Upper triangular with a positive diagonal, once the dependent columns are left out.

    Examples
    --------
    >>> from sksqr.linalg import qr
    >>> qr([[3, 3], [4, 4], [0, 12]])[1]
    array([[ 5.,  5.],
           [ 0., 12.]])
    """
    X = check_input(X)
    model = ShiftedCholeskyQR(shift=shift, tol=tol).set_output(transform="default")
    return model.fit_transform(X), model.R_.astype(output_dtype(X))


def compute_shift(X: Any, rule: Rule = "min") -> float:
    """Return the shift s that a rule gives for X.

    With k the true non-zeros, c = max|xᵢⱼ|, g the largest column norm and u = 2⁻⁵³, each rule is
    s = 11(m+n+1)u·b:

    =========== ========================== ==========================================
    rule        b                          from
    =========== ========================== ==========================================
    "min"       the lesser of the next two Guan and Fan
    "nnz"       k·c²                       Guan and Fan
    "column"    n·g²                       Fan, Guan and Qiao; the paper's "original"
    "norm2"     n·‖X‖₂²                    Fukaya et al.
    "frobenius" ‖X‖_F²                     what the paper's proof needs
    =========== ========================== ==========================================

    A number is returned as it is. X may have any width, and sparse X stays sparse.

    Examples
    --------
    >>> from sksqr.datasets import make_arrowhead
    >>> from sksqr.linalg import compute_shift
    >>> compute_shift(make_arrowhead()) == 11 * (2048 + 64 + 1) * 2.0**-53 * (2174 * 10.0**2)
    True
    """
    check_shift(rule, "rule")
    X = check_input(X)
    options = Options()
    data = Data.of(open_rows(X, None, None, 0, SILENT), options)
    is_small = may_form_gram(data.pattern, options)  # Otherwise the rows stand in for XᵀX.
    moments = data.moments(layout_of_gram(data.pattern, options) if is_small else ROWS_ONLY)
    gram: Gram[Any] = dense_gram(moments) if isinstance(moments, Moments) else sparse_gram(moments)
    sizes = sizes_of(gram, moments)
    try:
        return math.ldexp(shift_for(rule, sizes), 2 * sizes.unit_for(rule))
    except OverflowError:
        raise ValueError("The shift overflows float64. Scale X down, or use qr.") from None


def cholesky_qr(X: Any) -> tuple[Floats, Floats]:
    """Return Q and R by CholeskyQR, the paper's Algorithm 1.

    Q loses orthogonality as u·κ², and from κ ≈ 1e8 a `CholeskyBreakdownError` is likely.
    """
    return shifted_cholesky_qr(X, shift=0.0)


def cholesky_qr2(X: Any) -> tuple[Floats, Floats]:
    """Return Q and R by CholeskyQR2, the paper's Algorithm 2.

    Accurate up to κ ≈ 1e8, from where a `CholeskyBreakdownError` is likely.
    """
    W, Y = cholesky_qr(X)
    Q, Z = cholesky_qr(W)
    return Q, Z @ Y


def shifted_cholesky_qr(X: Any, shift: Rule = "min") -> tuple[Floats, Floats]:
    """Return Q and R by SCholeskyQR, the paper's Algorithms 3 and 5.

    Q is not orthonormal, only better conditioned than X. For `shift` see `compute_shift`.
    """
    check_shift(shift)
    X = _dense_copy(X)
    with np.errstate(over="ignore", invalid="ignore"):
        G = X.T @ X
    s = compute_shift(X, shift) if isinstance(shift, str) else shift
    R = cholesky(G + s * np.eye(len(G)))
    if R is None:
        raise CholeskyBreakdownError(
            f"Cholesky broke down: XᵀX + sI with s = {s:.3g} is not positive definite in float64, "
            "because X is too ill-conditioned, rank deficient or badly scaled. Use sksqr.linalg.qr."
        )
    return solve_triangular(R, X.T, trans="T", check_finite=False).T, R


def shifted_cholesky_qr3(X: Any, shift: Rule = "min") -> tuple[Floats, Floats]:
    """Return Q and R by SCholeskyQR3, the paper's Algorithms 4 and 6.

    Accurate to κ ≈ 1e12 or beyond; past that a `CholeskyBreakdownError` is likely. For `shift` see
    `compute_shift`.

    Examples
    --------
    >>> import numpy as np
    >>> from sksqr.datasets import make_arrowhead
    >>> from sksqr.linalg import shifted_cholesky_qr3
    >>> Q, R = shifted_cholesky_qr3(make_arrowhead(1e-8))
    >>> bool(np.linalg.norm(Q.T @ Q - np.eye(64)) < 1e-12)
    True
    """
    W, Y = shifted_cholesky_qr(X, shift)
    Q, Z = cholesky_qr2(W)
    return Q, Z @ Y


def _dense_copy(X: Any) -> Floats:
    X = check_matrix(X)
    m, n = X.shape
    if m < n:
        raise CholeskyBreakdownError(
            f"The paper's algorithms need m >= n, but X is {m}×{n}. Use sksqr.linalg.qr."
        )
    memory.require(32.0 * m * n, f"Working on dense {m:,}×{n:,} arrays", "Use ShiftedCholeskyQR.")
    dense = as_doubles(X.toarray() if sparse.issparse(X) else X)
    if not np.isfinite(dense).all():
        refuse_non_finite(dense, "X", X)
    return dense
