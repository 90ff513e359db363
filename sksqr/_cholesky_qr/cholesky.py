"""LAPACK's Cholesky factorisation, and the inverse factor, in plain doubles."""

import numpy as np
from scipy.linalg import lapack

from .._kernels.elimination import inverse_cholesky as inverse_cholesky
from .._runtime.jit import Floats


class CholeskyBreakdownError(np.linalg.LinAlgError):
    """A Gram matrix was not positive definite in floating-point arithmetic."""


def cholesky(G: Floats) -> Floats | None:
    """Return the upper triangular R with RᵀR = G, or None on breakdown. Reads G's upper half."""
    # To LAPACK, which goes by columns, Gᵀ is contiguous and its lower half is G's upper.
    L, failed = lapack.dpotrf(G.T, lower=True, clean=True)
    return None if failed or not np.isfinite(L.diagonal()).all() else L.T
