"""The null space of X, and the step along it to the solution of least norm."""

import numpy as np

from .._precision.arithmetic import UNIT_ROUNDOFF
from .._precision.dd import DD
from .._precision.jit import Floats, Integers
from .._rows.moments import exponents_of
from .cholesky import inverse_cholesky
from .factorisation import Factorisation
from .refinement import regress

# Entries of a null vector below this share of tol·‖D·v‖ are rounding noise. Left in, they would
# tie together columns of very different scale that have nothing to do with each other.
_NOISE_SHARE = 0.1
# With no entry of B above 2**10, I + BᵀB is conditioned well enough to be solved in doubles.
_LARGEST_EXPONENT = 10
_MAX_STEPS = 10


def null_space(factor: Factorisation) -> DD:
    """Return N with A·N ≈ 0, whose rows for the dropped columns are I."""
    N = -regress(factor, factor.dropped, precise=False).V
    _clear_noise(N, factor.tol)
    return N


def minimise_norm(V: DD, N: DD, factor: Factorisation) -> DD:
    """Return V − N·z with the least norm over X's columns, in the caller's units."""
    gram, features = factor.gram, np.arange(factor.gram.features.start, factor.gram.features.stop)
    is_tied = np.count_nonzero(N.hi[features], axis=0) > 1  # Others are empty or constant columns.
    if not is_tied.any():
        return V
    V, N, free = _exchange(V, N[:, is_tied], factor.dropped[is_tied], factor)

    # The free coefficients of V are 0 and those of N are I, so z minimises ‖x − B·z‖² + ‖z‖².
    basic = np.setdiff1d(features[N.hi[features].any(axis=1)], free)
    exponents = gram.exponents
    B = _shifted(N[basic], exponents[free] - exponents[basic, None])
    units = _largest_exponents(V.hi[basic], -exponents[basic, None])
    x = _shifted(V[basic], -exponents[basic, None] - units)
    z = _solve_normal(B, B.T @ x) if len(free) <= len(basic) else B.T @ _solve_normal(B.T, x)
    return V - N @ _shifted(z, exponents[free, None] + units)


def _exchange(V: DD, N: DD, free: Integers, factor: Factorisation) -> tuple[DD, DD, Integers]:
    """Free small columns in place of large ones, until N is modest in the caller's units."""
    exponents, features = factor.gram.exponents, factor.gram.features
    while True:
        sizes = exponents_of(N.hi[features]) + exponents[free] - exponents[features, None]
        sizes[N.hi[features] == 0] = 0
        if sizes.max() <= _LARGEST_EXPONENT:
            return V, N, free
        i, j = divmod(int(sizes.argmax()), len(free))
        free[j] = i = i + features.start
        pivot = N[:, j : j + 1] / N[i : i + 1, j : j + 1]
        V = V - pivot * V[i : i + 1]
        N = N - pivot * N[i : i + 1]
        N[:, j : j + 1] = pivot
        V.parts[:, i] = N.parts[:, i] = 0.0
        _clear_noise(N, factor.tol)
        N.hi[free, np.arange(len(free))] = 1.0


def _solve_normal(B: DD, right: DD) -> DD:
    """Solve (I + BᵀB)·z = right, refining a solution in doubles."""
    inverse = inverse_cholesky(np.eye(B.shape[1]) + B.hi.T @ B.hi)
    assert inverse is not None  # Its eigenvalues are at least 1, and its entries are modest.
    z = DD.zeros(*right.shape)
    for _ in range(_MAX_STEPS):
        step = inverse @ (inverse.T @ (right - z - B.T @ (B @ z)).hi)
        z += DD.of(step)
        if (np.abs(step) <= UNIT_ROUNDOFF**1.5 * np.abs(z.hi).max(axis=0)).all():
            break
    return z


def _clear_noise(N: DD, tol: float) -> None:
    threshold = _NOISE_SHARE * min(tol, 1e-6) * np.linalg.norm(N.hi, axis=0)
    N.parts[:, np.abs(N.hi) <= threshold] = 0.0


def _shifted(A: DD, exponents: Integers) -> DD:
    return DD(np.ldexp(A.parts, exponents.astype(np.int32)))


def _largest_exponents(values: Floats, exponents: Integers) -> Integers:
    """Return the exponent of the largest entry in each column of values·2**exponents."""
    sizes = np.where(values != 0, exponents_of(values) + exponents, np.iinfo(np.int16).min)
    return np.asarray(sizes.max(axis=0, keepdims=True))
