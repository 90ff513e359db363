"""`linalg.lstsq`, and the checks that it shares with `linalg.qr_factor`."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._fit.data import Data
from .._fit.fit import fit
from .._input.data import check_vectors, is_dask
from .._input.dispatch import check_input, open_rows
from .._input.parameters import check_number, check_tol
from .._input.types import PerTarget
from .._kernels.dd import DD
from .._kernels.powers import ldexp
from .._rows import Source
from .._rows.moments import Statistics, clipped, exponents_of, largest_entries
from .._runtime import memory
from .._runtime.jit import Floats
from .._runtime.log import SILENT
from .._runtime.pickling import unpickler
from .._solve.options import Options


class LstsqResult(NamedTuple):
    """What `lstsq` returns."""

    x: Floats
    residual_norm: PerTarget
    rank: int | None

    def __reduce__(self) -> Any:
        return unpickler("sksqr.linalg"), ("LstsqResult", *self)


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
        The rank tolerance, as in `ShiftedCholeskyQR`. Giving one always forms a factor.

    Returns
    -------
    x : ndarray of shape (n,) or (n, k)
        Always float64.
    residual_norm : float or ndarray of shape (k,)
        ‖X·x − b‖, not squared, and without the penalty.
    rank : int or None
        The rank of X. With a penalty it is that of X stacked on √alpha·I, which is n unless alpha
        is lost in rounding. None if X was solved by iteration, because its factor would be costly.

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
    is_sparse = sparse.issparse(X)
    solver = "direct" if is_dask(X) else "auto"
    options = Options(alpha=float(alpha), tol=check_tol(tol), solver=solver, is_sparse=is_sparse)
    b = b if is_dask(b) and is_dask(X) else check_right_sides(b, X.shape[0])
    if b.ndim == 2 and not b.shape[1]:  # The rank is still to be found.
        rank = lstsq(X, np.zeros(len(b)), alpha=alpha, tol=tol).rank
        return LstsqResult(np.empty((X.shape[1], 0)), np.empty(0), rank)

    rows = open_rows(X, b, None, 0, SILENT)
    targets = np.arange(b.shape[1] if b.ndim == 2 else 1)
    found, solution = fit(Data.of(rows, options), options, targets)
    solution.warn()
    x, norms = solution.coefficients, solution.residual_norms
    if alpha:  # The solver's residual includes the penalty.
        norms = _residual_norms(rows, x, found.moments)
    if b.ndim == 1:
        return LstsqResult(x[:, 0], float(norms[0]), found.tested_rank)
    return LstsqResult(x, norms, found.tested_rank)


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


def _residual_norms(rows: Source, x: Floats, statistics: Statistics) -> Floats:
    """Read ‖X·x − b‖ off the rows, with each column scaled by its largest entry."""
    sizes = clipped(exponents_of(largest_entries(statistics.survey)))
    exponents, units = np.split(sizes, [statistics.n_design])
    Z = DD.of(ldexp(x, exponents[:, None] - units))
    found = rows.residuals(Z, sizes, np.arange(len(units)))
    return ldexp(np.sqrt(found.squares), units)
