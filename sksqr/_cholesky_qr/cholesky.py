"""LAPACK's Cholesky factorisation, and the inverse factor, in plain doubles."""

import numpy as np
from scipy.linalg import blas, lapack

from .._runtime.jit import Floats


class CholeskyBreakdownError(np.linalg.LinAlgError):
    """A Gram matrix was not positive definite in floating-point arithmetic."""


def cholesky(G: Floats) -> Floats | None:
    """Return the upper triangular R with RᵀR = G, or None on breakdown. Reads G's upper half."""
    # To LAPACK, which goes by columns, Gᵀ is contiguous and its lower half is G's upper.
    L, failed = lapack.dpotrf(G.T, lower=True, clean=True)
    return None if failed or not np.isfinite(L.diagonal()).all() else L.T


def inverted(R: Floats) -> Floats:
    """Return R⁻¹ for a result of `cholesky`, which is used up."""
    inverse: Floats = lapack.dtrtri(R.T, lower=True, overwrite_c=True)[0].T
    return inverse


def solve_by_inverse(T: Floats, B: Floats) -> Floats:
    """Return T·Tᵀ·B for a result of `inverted`.

    It stays in SciPy's BLAS. NumPy's has threads of its own, and either set would wait for the
    cores on which the other is spinning.
    """
    half = blas.dtrmm(1.0, T.T, B, lower=True)
    return np.asarray(blas.dtrmm(1.0, T.T, half, lower=True, trans_a=True))
