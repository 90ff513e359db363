"""LAPACK's Cholesky factorisation and triangular inverse, in plain doubles."""

import numpy as np
from scipy.linalg import lapack

from .._runtime.jit import Floats


class CholeskyBreakdownError(np.linalg.LinAlgError):
    """A Gram matrix was not positive definite in floating-point arithmetic."""


def cholesky(G: Floats) -> Floats | None:
    """Return the upper triangular R with RᵀR = G, or None on breakdown. Reads G's upper half."""
    # To LAPACK, which goes by columns, Gᵀ is contiguous and its lower half is G's upper.
    L, failed = lapack.dpotrf(G.T, lower=True, clean=True)
    return None if failed or not np.isfinite(L.diagonal()).all() else L.T


def inverse_cholesky(G: Floats) -> Floats | None:
    """Return the inverse of cholesky(G), or None on breakdown."""
    R = cholesky(G)
    if R is None or not len(R):
        return R
    inverse: Floats = lapack.dtrtri(R.T, lower=True, overwrite_c=True)[0].T
    return inverse
