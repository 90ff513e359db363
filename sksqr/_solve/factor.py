"""What least squares needs of a factorisation, and the paper's method as its dense core."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import qr, solve_triangular

from .._cholesky_qr.driver import shifted_cholesky_qr
from .._cholesky_qr.factorisation import Factorisation
from .._cholesky_qr.gram import WORST_NOISE, Gram
from .._cholesky_qr.rank import independent_columns
from .._cholesky_qr.shift import Rule
from .._kernels.csr import SparseDD
from .._kernels.dd import DD, FEW_TERMS
from .._kernels.product import Strips, product
from .._rows.moments import Moments, exponents_of, powers_of_two
from .._runtime import memory
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._runtime.log import SILENT, Log
from .._sparse.elimination import probes
from .null_space import UNSET, NullSpace
from .refinement import Factored, Iterated, Problems, explain

_CORE_RATE = 1e-13  # A·T is orthonormal to about a hundredth of this.
_ARRAYS_FOR_CORE = 10  # Of the size of its combinations, at the peak.
_EXACT = 1e-22  # A null vector's residual below this is the arithmetic's.
_MOST_COMPLETED = 32  # Each costs as much as a column of the core.


class Settings(NamedTuple):
    tol: float
    alpha: float = 0.0
    shift: Rule = "min"
    log: Log = SILENT


class Inverse(Protocol):
    def solve(self, B: DD) -> DD:
        """Return G⁻·B over some of the columns, and zeros for the others."""


@dataclass(frozen=True)
class Factor:
    """G⁻ = leading⁻ + T·Tᵀ is a generalised inverse of G, in scaled units.

    `leading` takes out the sparse columns. A·T is orthonormal, and orthogonal to those.
    """

    leading: Inverse | None
    T: DD
    null: NullSpace
    kept: Mask  # In the order of elimination, which need not be the caller's.
    accuracy: Factored | Iterated
    shift: float = 0.0
    n_passes: int = 0

    @classmethod
    def of(
        cls, leading: Inverse | None, null: NullSpace, kept: Mask, accuracy: Factored | Iterated
    ) -> "Factor":
        """Return a factor with no core."""
        return cls(leading, DD.zeros(len(kept), 0), null, kept, accuracy)

    def solve(self, B: DD) -> DD:
        if self.leading is not None and not self.T.shape[1]:
            return self.leading.solve(B)
        if self.T.hi.size * B.shape[1] <= FEW_TERMS:
            core = self.T @ (self.T.T @ B)
        else:
            down, up = self._strips
            core = DD(product(up, Strips(product(down, Strips(B.parts)))))
        return core if self.leading is None else self.leading.solve(B) + core

    @cached_property
    def _strips(self) -> tuple[Strips, Strips]:
        return Strips(self.T.parts), Strips(self.T.T.parts)

    def cleaned(self, null: NullSpace, problems: Problems) -> NullSpace:
        """Remove the noise from null vectors that this factor's solves have given."""
        if not len(null):
            return null
        if isinstance(self.accuracy, Iterated):
            spreads = np.hypot(1.0, _row_norms(self.T.hi))
            return null.cleaned(problems, 1.0, spreads.max(), lambda: spreads)
        bound = float(self.accuracy.spreads.max())
        noise = WORST_NOISE * self.accuracy.amplification * bound
        return null.cleaned(problems, 10 * noise, bound, self._spreads)

    def _spreads(self) -> Floats:
        """Estimate √diag(G⁻)."""
        spreads = _row_norms(self.T.hi)
        if (L := getattr(self.leading, "triangle", None)) is None:
            return spreads
        samples = L.solve(DD.of(probes(len(spreads))), forward=False).hi
        return np.hypot(spreads, _row_norms(samples))  # Twice the estimate, to be safe.


def dense_factor(problems: Problems, settings: Settings) -> Factor:
    """Factor all of G by the paper's method. The caller's order decides what is dropped."""
    gram = problems.gram
    assert isinstance(gram, Gram)
    found = Factorisation(gram, settings.shift, settings.tol, settings.log)
    T = gram.embed(found.T, found.kept) if len(found.dropped) else found.T
    return from_dense_T(problems, T, found.kept, settings.tol, found.shift, found.n_passes)


def from_dense_T(
    problems: Problems,
    T: DD,
    kept: Integers | Mask,
    tol: float,
    shift: float = 0.0,
    n_passes: int = 0,
) -> Factor:
    """Complete a T that has a row for every column with the null space."""
    norms = problems.gram.norms
    is_kept = np.zeros(len(norms), np.bool_)
    is_kept[kept] = True
    null = NullSpace.of(SparseDD.empty(0, len(norms)), np.empty(0, np.int64), norms, tol)
    factor = Factor(None, T, null, is_kept, _with_core(None, T, problems), shift, n_passes)
    if not len(dropped := (~is_kept).nonzero()[0]):
        return factor
    factor = _with_null_vectors(factor, problems, unit_vectors(len(norms), dropped), dropped)
    return replace(factor, null=factor.null.checked_for_exactness(problems))


def with_core(factor: Factor, problems: Problems, columns: Integers, settings: Settings) -> Factor:
    """Add some columns that a factor has left out, as its core."""
    if not len(columns):
        return factor
    gram, n, count = problems.gram, len(factor.kept), len(columns)
    memory.require(
        16.0 * _ARRAYS_FOR_CORE * n * count,
        f"{count:,} of X's columns are nearly dependent on the others, and a dense core for them",
        "Raise tol or alpha, or subtract large offsets from the columns.",
    )
    settings.log.say(f"passing {count} columns to the dense core")
    V = explain(problems, factor.solve, factor.accuracy, unit_vectors(n, columns))
    V = V.scaled(powers_of_two(-exponents_of(np.abs(V.hi).max(axis=0))))
    # With D·V orthonormal, the rank test's ‖D·v‖ is the plain norm of the core's combinations.
    H = qr(gram.norms[:, None] * V.hi, mode="r", check_finite=False)[0][:count]
    V = V @ DD.of(solve_triangular(H, np.eye(count), check_finite=False))
    core = _core_gram(problems, V)
    inner = independent_columns(core, settings.tol)
    T, shift, n_passes = DD.zeros(n, 0), 0.0, 0
    if len(inner):
        T, shift, n_passes = shifted_cholesky_qr(core, inner, settings.shift, settings.log)
        T = V[:, inner] @ T
    kept = factor.kept.copy()
    kept[columns[inner]] = True
    accuracy = _with_core(factor.accuracy, T, problems)
    if isinstance(accuracy, Iterated):
        accuracy = accuracy._replace(moves=accuracy.moves | kept)
    factor = Factor(factor.leading, T, factor.null, kept, accuracy, shift, n_passes)
    if len(inner) and problems.rows is not None:
        factor = replace(factor, null=_completed(factor, problems))
    rest = np.setdiff1d(np.arange(count), inner)
    return _with_null_vectors(factor, problems, V[:, rest], np.full(len(rest), UNSET))


def _completed(factor: Factor, problems: Problems) -> NullSpace:
    """Let the core explain what elimination left of a dropped column, where that is all of it.

    So little still moves least norm, because the core's coefficients can be huge.
    """
    null = factor.null
    chosen = np.flatnonzero(null.residuals > _EXACT)
    if not len(chosen := np.sort(chosen[null.residuals[chosen].argsort()[:_MOST_COMPLETED]])):
        return null
    start = null.vectors.take(chosen).dense().T
    found = problems.by_rows(start)
    explained = np.square(np.einsum("ik,ij->kj", factor.T.hi, found.gradient.hi)).sum(axis=0)
    is_in_reach = explained > 0.99 * found.squares
    if not is_in_reach.any():
        return null
    chosen, start = chosen[is_in_reach], start[:, is_in_reach]
    N = explain(problems, factor.solve, factor.accuracy, start, precise=False)
    again = NullSpace.of(SparseDD.of(N.T), null.free[chosen], null.norms, null.tol)
    again = factor.cleaned(again, problems)
    better = again[again.residuals < null.residuals[chosen] / 100]
    return null[~np.isin(null.free, better.free)] + better


def _core_gram(problems: Problems, V: DD) -> Gram:
    """Return the Gram matrix of A·V, whose columns have a rounding of scale 1."""
    count, m = V.shape[1], problems.gram.moments.n_rows
    S = V.T @ problems.gradient(V)
    largest = np.sqrt(np.abs(S.hi.diagonal()))
    moments = Moments(
        gram=np.ascontiguousarray(S.parts),
        cross=np.zeros((2, count, 0)),
        squares=np.zeros((2, 0)),
        exponents=np.zeros(count, np.int64),
        survey=np.array([-largest, largest, np.full(count, m)]),
        n_rows=m,
        total_weight=m,
        least_weight=1.0,
        ones=0,
        n_features=count,
        single_precision=False,
    )
    rows = None if problems.rows is None else _Combinations(problems, V)
    return Gram(moments, rows, norms=np.ones(count))


class _Combinations(NamedTuple):
    """The rows of A·V."""

    problems: Problems
    V: DD

    def gram_times(self, V: DD, exponents: Integers) -> DD:
        return self.V.T @ self.problems.by_rows(self.V @ V).gradient


def _with_core(
    leading: Factored | Iterated | None, T: DD, problems: Problems
) -> Factored | Iterated:
    squares = np.einsum("i,ij,ij->j", problems.gram.norms**2, T.hi, T.hi)
    amplification = float(squares.max(initial=0.0)) ** 0.5
    if isinstance(leading, Iterated):
        return leading._replace(amplification=max(leading.amplification, amplification))
    spreads, rate = _row_norms(T.hi), _CORE_RATE
    if problems.rows is None:
        rate += WORST_NOISE * amplification**2
    if leading is None:
        return Factored(spreads, amplification, rate)
    return Factored(
        np.hypot(leading.spreads, spreads),
        max(leading.amplification, amplification),
        leading.rate + rate,
    )


def _with_null_vectors(factor: Factor, problems: Problems, start: DD, free: Integers) -> Factor:
    if not len(free):
        return factor
    N = explain(problems, factor.solve, factor.accuracy, start, precise=False)
    null = NullSpace.of(SparseDD.of(N.T), free, factor.null.norms, factor.null.tol)
    if len(free) > 1 and free[0] == UNSET and isinstance(factor.accuracy, Factored):
        null = null.unmixed()
    return replace(factor, null=factor.null + factor.cleaned(null, problems))


def unit_vectors(n: int, columns: Integers) -> DD:
    V = DD.zeros(n, len(columns))
    V.hi[columns, np.arange(len(columns))] = 1.0
    return V


def _row_norms(A: Floats) -> Floats:
    squares: Floats = np.einsum("ij,ij->i", A, A)
    return np.sqrt(squares)
