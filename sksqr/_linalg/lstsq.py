"""`linalg.lstsq`, and the checks that it shares with `linalg.qr_factor`."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._cholesky_qr.rank import tolerance
from .._input.data import check_vectors, is_dask
from .._input.dispatch import check_input, open_rows
from .._input.parameters import check_number
from .._kernels.dd import DD
from .._kernels.powers import ldexp
from .._rows import Source
from .._rows.moments import MAX_EXPONENT, exponents_of, largest_entries
from .._rows.reader import is_single_precision
from .._runtime import memory
from .._runtime.jit import Floats, Integers
from .._runtime.log import SILENT
from .._runtime.warn import warn
from .._solve import reading
from .._solve.factor import Settings
from .._solve.refinement import Factored
from .._solve.solver import Request, is_worth_iterating, solve


class LstsqResult(NamedTuple):
    """What `lstsq` returns."""

    x: Floats
    residual_norm: Any
    rank: int | None


def lstsq(X: Any, b: Any, *, alpha: float = 0.0, tol: float | None = None) -> LstsqResult:
    """Return the x of least norm that minimises ‖X·x − b‖² + alpha·‖x‖². There is no intercept.

    Parameters
    ----------
    X : array-like, sparse matrix or Dask array of shape (m, n)
        Tall, square or wide, and of any rank.
    b : array-like, sparse matrix or Dask array of shape (m,) or (m, k)
    alpha : float, default=0.0
        The ridge penalty.
    tol : float, optional
        The rank tolerance, as in `QRLeastSquares`. Giving one always forms a factor.

    Returns
    -------
    x : ndarray of shape (n,) or (n, k)
        Always float64.
    residual_norm : float or ndarray of shape (k,)
        ‖X·x − b‖, not squared, and without the penalty.
    rank : int or None
        The rank of X. With a penalty it is that of X stacked on √alpha·I, which is n unless alpha
        is lost in rounding. None if X was solved by iteration, because it has over 2000 columns
        and its factor would be costly.

    See Also
    --------
    qr_factor : Keeps the factor, for right-hand sides that come later.

    Examples
    --------
    >>> from sksqr.linalg import lstsq
    >>> lstsq([[1, 1], [1, 1], [0, 0]], [2, 2, 5])
    LstsqResult(x=array([1., 1.]), residual_norm=5.0, rank=1)
    """
    check_number("alpha", alpha)
    X = check_input(X)
    request = request_for(X, tol, float(alpha))
    if tol is None and not is_dask(X):
        request = request._replace(may_iterate=is_worth_iterating(X.shape, request.is_sparse))
    b = b if is_dask(b) and is_dask(X) else check_right_sides(b, X.shape[0])
    if b.ndim == 2 and not b.shape[1]:  # The rank is still to be found.
        rank = lstsq(X, np.zeros(len(b)), alpha=alpha, tol=tol).rank
        return LstsqResult(np.empty((X.shape[1], 0)), np.empty(0), rank)

    rows = open_rows(X, b, None, 0, SILENT)
    moments = reading.read(rows, alpha, request.may_iterate)
    solver, found = solve(moments, rows, np.arange(moments.n_targets), request)
    for message in found.warnings:
        warn(message)
    x, norms, factor = found.coefficients, found.residual_norms, solver.factor
    if alpha:  # The solver's residual includes the penalty.
        sizes = largest_entries(moments.survey[:, moments.n_design :])
        norms = _residual_norms(rows, x, solver.exponents, sizes)
    rank = int(np.count_nonzero(factor.kept)) if isinstance(factor.accuracy, Factored) else None
    return (
        LstsqResult(x, norms, rank) if b.ndim == 2 else LstsqResult(x[:, 0], float(norms[0]), rank)
    )


def request_for(X: Any, tol: float | None, alpha: float = 0.0) -> Request:
    """Check `tol`, and ask for least norm by a factor."""
    if tol is not None:
        check_number("tol", tol, below=1, also="None or ")
    settings = Settings(tolerance(tol, is_single_precision(X)), alpha)
    return Request(settings, min_norm=True, is_sparse=sparse.issparse(X), may_iterate=False)


def check_right_sides(b: Any, n_rows: float) -> Floats:
    """Return b as finite doubles, of one or two dimensions."""
    if sparse.issparse(b):
        cause = f"b is used as a dense array of shape {b.shape}, which"
        memory.require(8.0 * np.prod(b.shape, dtype=float), cause, "Pass its columns in groups.")
    if b is None:
        raise ValueError("b is None. Pass a right-hand side, or use qr_factor to factor X alone.")
    values = check_vectors(b, "b")
    # A Dask array may not know its length yet.
    if values.ndim not in (1, 2) or (len(values) != n_rows and not np.isnan(n_rows)):
        raise ValueError(
            f"X has {n_rows} rows, so b must have shape ({n_rows},) or ({n_rows}, k), but it has "
            f"shape {values.shape}."
        )
    return values


def _residual_norms(rows: Source, x: Floats, exponents: Integers, sizes: Floats) -> Floats:
    """Read ‖X·x − b‖ off the rows, given the exponents of X's columns and b's largest entries."""
    units = exponents_of(sizes).clip(-MAX_EXPONENT, MAX_EXPONENT)
    Z = DD.of(ldexp(x, exponents[:, None] - units))
    found = rows.residuals(Z, np.append(exponents, units), np.arange(len(units)))
    return ldexp(np.sqrt(found.squares), units)
