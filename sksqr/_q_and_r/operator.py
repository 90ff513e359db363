"""The Q and R that a factor stands for, in the caller's units.

With G⁻ = L⁻ᵀ·L⁻¹ + T·Tᵀ, the columns of W = X·[L⁻ᵀ, T] are orthonormal. Q is W, turned within the
core so that R is triangular there too. R's rows for the eliminated columns are those of Lᵀ.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._kernels.powers import ldexp, unscaled
from .._rows.local import LocalRows
from .._rows.reader import Matrix, Reader, as_doubles
from .._rows.routes import Multiplier
from .._runtime import memory
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._solve.columns import batches
from .._solve.explicit import ExplicitFactor
from .._solve.factor import Factor
from .._solve.problem import column_exponents, later_problem
from .._sparse.cholesky import SparseCholesky
from .._sparse.definite import SparseInverse
from .._sparse.elimination import DEFERRED, KEPT, probes
from .dense import DenseBasis

# If ‖WᵀW − I‖_F seems larger than this, it is corrected. The estimate can be ten times too low.
_ORTHONORMAL = 1e-14
_MOST_TERMS = 50  # Of that correction. G's noise leaves 1e-4 at worst, which takes five.
# Below this share of its column's largest, an entry of QᵀX may be the arithmetic's own noise.
_NEGLIGIBLE = UNIT_ROUNDOFF / 1000
_MISSED_PER_TOL = 5  # Of a column's norm. The rank test itself allows tol for each of its terms.
_BYTES_PER_ENTRY = 60  # Of R, while it is assembled.

Entries: TypeAlias = tuple[Any, Any, Any]  # Values of R, their rows, and their columns of X.


class QAndR(Protocol):
    """`qr_factor`'s view of a factor: Q·R = X[:, order], with Q as an operator."""

    order: Integers
    rank: int

    def times(self, V: Floats) -> Floats:
        """Return Q·V."""

    def transposed_times(self, B: Floats) -> Floats:
        """Return Qᵀ·B."""

    def R(self) -> Any:
        """Return R as a `csr_array`."""


def q_and_r(X: Matrix, factor: Factor) -> QAndR | None:
    """Return Q and R of the X that was factored, or None if it must be factored again."""
    if not isinstance(factor, ExplicitFactor) or factor.gram.U.height:  # Those are in no triangle.
        return None
    if not isinstance(factor.leading, SparseInverse):
        return DenseQAndR(X, factor)
    found = SparseQAndR(X, factor, factor.leading.cholesky)
    return found if found.spans_X() else None


class _ThroughX(ABC):
    """Applies Q and Qᵀ by a product with X, which has no column of ones."""

    def __init__(self, X: Matrix, factor: Factor) -> None:
        self.X, self.factor, self.gram, self.rank = X, factor, factor.gram, factor.rank
        self.rows = LocalRows(Reader(X))
        self.order = np.append(np.flatnonzero(factor.kept), np.flatnonzero(~factor.kept))

    def times(self, V: Floats) -> Floats:
        units = column_exponents(V)
        Z, is_compensated = self._on_X(ldexp(V, -units)), np.ones(len(units), np.bool_)
        QV = self.rows.times(Multiplier(Z, is_compensated), self.gram.exponents, np.float64)
        return unscaled(QV, units, "The product with Q")

    def _along_W(self, B: Floats) -> Floats:
        """Return WᵀB."""
        problem = later_problem(self.gram, self.X, B)
        units = problem.gram.targets.exponents
        return unscaled(self._from_cross(problem.cross), units, "The product with Q")

    @abstractmethod
    def _on_X(self, V: Floats) -> DD:
        """Return the Z for which X·Z = Q·V. V may be overwritten."""

    @abstractmethod
    def _from_cross(self, cross: DD) -> Floats:
        """Turn XᵀB into WᵀB."""


class DenseQAndR(_ThroughX):
    """The `QAndR` of a factor that is all T, so that Q = W = X·T."""

    def transposed_times(self, B: Floats) -> Floats:
        return self._along_W(B)

    def R(self) -> Any:
        return sparse.csr_array(_without_noise(DenseBasis(self.factor).R()[:, self.order]))

    def _on_X(self, V: Floats) -> DD:
        return self.factor.T.times(V) if self.rank else DD.zeros(len(self.order), V.shape[1])

    def _from_cross(self, cross: DD) -> Floats:
        return (self.factor.T.T @ cross).hi if self.rank else np.zeros((0, cross.shape[1]))


class SparseQAndR(_ThroughX):
    """The `QAndR` of a factor with a sparse L before T, and with no long rows kept aside."""

    def __init__(self, X: Matrix, factor: Factor, L: SparseCholesky) -> None:
        super().__init__(X, factor)
        self.L, self.eliminated = L, L.having(KEPT)
        self.core = np.setdiff1d(np.flatnonzero(factor.kept), self.eliminated)
        self.order[: self.rank] = np.append(self.eliminated, self.core)
        self.cut = len(self.eliminated)

    def transposed_times(self, B: Floats) -> Floats:
        V = self._along_W(B)
        if len(self.core):
            V[self.cut :] = self._turn[0].T @ V[self.cut :]
        return V

    def R(self) -> Any:
        parts = [self._from_L()]
        if len(self.core):
            R = sparse.coo_array(self._turn[1])
            parts.append((R.data, R.row, self.core[R.col]))
        return assembled(self.X, self, parts, np.flatnonzero(~self._is_held & ~self.factor.kept))

    def spans_X(self) -> bool:
        """Whether Q·R gives each column to about tol. Only dropping some can prevent that.

        See `test_q_spans_x_when_dependent_columns_are_made_of_nearly_dependent_ones`.
        """
        factor = self.factor
        if factor.null.is_unreproduced.any():
            return False
        if not factor.T.hi[~factor.kept].any():
            return True
        # The core dropped combinations, which can be a large part of any column that it was given.
        for _, B in _columns(self.X, np.flatnonzero(~self._is_held)):
            B = ldexp(B, -column_exponents(B))
            missed = np.linalg.norm(B - self.times(self.transposed_times(B)), axis=0)
            if missed.max() > _MISSED_PER_TOL * self.gram.tol:
                return False
        return True

    @cached_property
    def _is_held(self) -> Mask:
        """Mark the columns of R that lie wholly in L: all that did not go to the core."""
        is_held = np.ones(len(self.order), np.bool_)
        is_held[self.core] = is_held[self.L.having(DEFERRED)] = False
        return is_held

    def _from_L(self) -> Entries:
        order, U = self.L.structure.order, self.L.columns()
        U = replace(U, columns=order[U.columns], lo=U.lo[:0])
        U = U.where(self._is_held[U.columns])
        values = unscaled(U.hi, self.gram.exponents[U.columns], "R")
        lengths = U.lengths[self.L.verdicts == KEPT]  # The other rows are empty.
        return values, np.arange(self.cut, dtype=np.int32).repeat(lengths), U.columns

    @cached_property
    def _turn(self) -> tuple[Floats, Floats]:
        """The rotation of W's core that makes R triangular, and R's columns for the core.

        Beside a sparse factor, T combines all the columns that the core was given, in any order.
        """
        R = np.hstack([self._along_W(B) for _, B in _columns(self.X, self.core)])
        turn, upper = qr(R[self.cut :], check_finite=False)
        signs = np.copysign(1.0, upper.diagonal())
        R[: self.cut], R[self.cut :] = _without_noise(R)[: self.cut], signs[:, None] * upper
        return turn * signs, R

    def _on_X(self, V: Floats) -> DD:
        if len(self.core):
            V[self.cut :] = self._turn[0] @ V[self.cut :]
        return self._up(self._corrected(V))

    def _from_cross(self, cross: DD) -> Floats:
        return self._corrected(self._down(cross).hi)

    def _up(self, V: Floats) -> DD:
        """Return [L⁻ᵀ, T]·V."""
        Z = DD.zeros(len(self.order), V.shape[1])
        Z.hi[self.eliminated] = V[: self.cut]
        Z = self.L.solve(Z, forward=False)
        return Z + self.factor.T.times(V[self.cut :]) if len(self.core) else Z

    def _down(self, B: DD) -> DD:
        """Return [L⁻ᵀ, T]ᵀ·B."""
        V = DD.zeros(self.rank, B.shape[1])
        V[: self.cut] = self.L.solve(B, backward=False)[self.eliminated]
        if len(self.core):
            V[self.cut :] = self.factor.T.T @ B
        return V

    def _excess(self, V: Floats) -> Floats:
        """Return E·V, for E = WᵀW − I as the rows give it."""
        return (self._down(self.rows.gram_times(self._up(V), self.gram.exponents)) - DD.of(V)).hi

    @cached_property
    def _is_orthonormal(self) -> bool:
        """T was finished from the rows, but L came from G alone, whose noise grows by κ² in E."""
        if not self.cut:
            return True
        samples = self._excess(probes(self.rank))
        return bool(np.square(samples).sum() / samples.shape[1] <= _ORTHONORMAL**2)

    def _corrected(self, V: Floats) -> Floats:
        """Return (I + E)^(−½)·V, by the binomial series.

        That makes W orthonormal. It moves W·R by only κ times G's noise, so R stays as it is.
        """
        if self._is_orthonormal:
            return V
        term, least = V, UNIT_ROUNDOFF / 10 * np.abs(V).max(axis=0)
        for k in range(1, _MOST_TERMS):
            term = (0.5 - k) / k * self._excess(term)
            V = V + term
            if (np.abs(term) <= least).all():
                return V
        raise np.linalg.LinAlgError(
            "Q cannot be made orthonormal: the kept columns are too close to dependent. Raise tol "
            "to drop more of them."
        )


def assembled(X: Matrix, Q: QAndR, parts: list[Entries], loose: Integers) -> Any:
    """Return R in CSR, from some of its entries and from QᵀX for the `loose` columns."""
    n, size = len(Q.order), sum(len(values) for values, _, _ in parts)
    for some, B in _columns(X, loose):
        R = sparse.coo_array(_without_noise(Q.transposed_times(B)))
        parts.append((R.data, R.row, some[R.col]))
        size += R.nnz
        cause = f"R has {size:.1e} entries or more, so it"
        memory.require(_BYTES_PER_ENTRY * size, cause, "Remove dependent columns from X.")
    places = np.empty(n, np.int32)
    places[Q.order] = np.arange(n)
    values, rows, columns = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return sparse.csr_array((values, (rows.astype(np.int32), places[columns])), (Q.rank, n))


def _columns(X: Matrix, columns: Integers) -> Iterator[tuple[Integers, Floats]]:
    """Yield some of X's columns in dense groups. Those with nothing stored are left out."""
    if sparse.issparse(X) and len(columns):
        columns = columns[np.bincount(X.indices[: X.nnz], minlength=X.shape[1])[columns] > 0]
    for group in batches(len(columns), max(X.shape)):
        B = X[:, columns[group]]
        yield columns[group], as_doubles(B.toarray() if sparse.issparse(B) else B)


def _without_noise(R: Floats) -> Floats:
    return np.where(np.abs(R) > _NEGLIGIBLE * np.abs(R).max(axis=0, initial=0.0), R, 0.0)
