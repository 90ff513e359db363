"""The null space of X, and the step along it to the solution of least norm."""

from typing import NamedTuple

import numpy as np

from .._dense.cholesky import inverse_cholesky
from .._dense.factorisation import Factorisation
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._kernels.elimination import sweep
from .._rows.moments import exponents_of
from .._runtime.jit import Floats, Integers, Mask
from .regression import regress

# Entries of a null vector below this share of tol·‖D·v‖ are rounding noise. Left in, they would
# tie together columns of very different scale that have nothing to do with each other.
_NOISE_SHARE = 0.1
# With no entry of B above 2**10, I + BᵀB is conditioned well enough to be solved in doubles.
_LARGEST_EXPONENT = 10
_MAX_STEPS = 10
_ABSENT = -(2**15)  # Stands for the exponent of zero.


class NullSpace(NamedTuple):
    """A·N ≈ 0, where column j of A is divided by 2**exponents[j]."""

    N: DD
    features: slice  # The columns of A whose coefficients count in the norm.
    exponents: Integers
    tol: float
    free: Integers | None = None  # The rows in which N is I, if there are such.

    def minimise_norm(self, V: DD) -> DD:
        """Return V − N·z with the least norm, in the caller's units. V must be 0 where `free`."""
        # The other vectors belong to empty or constant columns, whose coefficients are 0 already.
        is_tied = np.count_nonzero(self.N.hi[self.features], axis=0) > 1
        if not is_tied.any():
            return V
        V, N, free = self._exchange(V, is_tied)

        # With B the rest of N and x the rest of V, z minimises ‖x − B·z‖² + ‖z‖².
        involved = self.features.start + np.flatnonzero(N.hi[self.features].any(axis=1))
        basic, exponents = np.setdiff1d(involved, free), self.exponents
        B = _shifted(N[basic], exponents[free] - exponents[basic, None])
        units = _largest_exponents(V.hi[basic], -exponents[basic, None])
        x = _shifted(V[basic], -exponents[basic, None] - units)
        z = _solve_normal(B, B.T @ x) if len(free) <= len(basic) else B.T @ _solve_normal(B.T, x)
        return V - N @ _shifted(z, exponents[free, None] + units)

    def _exchange(self, V: DD, is_tied: Mask) -> tuple[DD, DD, Integers]:
        """Free small columns in place of large ones, until N is modest in the caller's units."""
        N, features = self.N[:, is_tied], self.features
        free = np.full(N.shape[1], -1) if self.free is None else self.free[is_tied]
        while True:
            sizes = (
                exponents_of(N.hi[features]) + self.exponents[free] - self.exponents[features, None]
            )
            sizes[:, free < 0] -= _ABSENT  # Vectors with no free row yet come first.
            sizes[N.hi[features] == 0] = _ABSENT
            if sizes.max() <= _LARGEST_EXPONENT:
                return V, N, free
            i, j = divmod(int(sizes.argmax()), len(free))
            free[j] = i = i + features.start
            pivot = N[:, j : j + 1] / N[i : i + 1, j : j + 1]
            V = V - pivot * V[i : i + 1]
            N = N - pivot * N[i : i + 1]
            N[:, j : j + 1] = pivot
            V.parts[:, i] = N.parts[:, i] = 0.0
            _clear_noise(N, self.tol)
            N.hi[free[free >= 0], free >= 0] = 1.0


def null_space(factor: Factorisation) -> NullSpace:
    gram = factor.gram
    N = -regress(factor, factor.dropped, precise=False).V
    _clear_noise(N, factor.tol)
    _drop_bystanders(N, factor)
    return NullSpace(N, gram.features, gram.exponents, factor.tol, factor.dropped)


def _drop_bystanders(N: DD, factor: Factorisation) -> None:
    """Remove the entries that fit nothing but the rounding in a dependent column.

    A residual e moves entry i by up to ‖e‖·‖Tᵢ‖. If column i is ill-conditioned, so that its
    coefficient is huge too, least norm would follow that entry a long way.
    """
    gram, kept = factor.gram, factor.kept
    entries = np.abs(N.hi[kept]) / np.linalg.norm(factor.T.hi, axis=1)[:, None]
    entries[entries == 0] = np.inf
    sizes = np.linalg.norm(N.hi, axis=0)
    unsure = np.flatnonzero((entries <= factor.tol * sizes).any(axis=0))
    if not len(unsure) or gram.moments.n_rows == len(kept):  # Then nothing is left over.
        return
    rounding = (
        (factor.tol / 10 * sizes[unsure]) if gram.rows is None else gram.norms_by_rows(N[:, unsure])
    )
    for j, residual in zip(unsure, rounding, strict=True):
        is_needed = entries[:, j] > 3 * residual
        if not is_needed.all():
            columns = np.append(kept[is_needed & (N.hi[kept, j] != 0)], factor.dropped[j])
            result = sweep(gram.G.submatrix(columns, columns), factor.tol, np.zeros(len(columns)))
            if np.flatnonzero(~result.kept).tolist() == [len(columns) - 1]:
                N[:, j : j + 1] = gram.embed(result.dropped.T, columns)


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
    sizes = np.where(values != 0, exponents_of(values) + exponents, _ABSENT)
    return np.asarray(sizes.max(axis=0, keepdims=True))
