"""A `Factor` that is made of triangles, and so has the entries of G⁻ and the whole null space."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._rows.blocks import Block
from .._rows.gram import WORST_NOISE
from .._rows.routes import Multiplier
from .._rows.sparse_moments import entries_of
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._sparse.elimination import probes
from .columns import batches, column_norms, unit_vectors
from .factor import Factor, amplification_of
from .problem import Problem
from .refinement import ErrorBound, Refined, to_last_digit

# Plain arithmetic errs by about u·‖D·t‖ in a column of A·T. Past this it is compensated.
PLAIN_AMPLIFICATION = 4.0
# A null vector's residual is an estimate, and shows only some of the rounding.
_RESIDUAL_MARGIN = 30
_ORTHONORMALITY = 1e-13  # A·T is orthonormal to about a hundredth of this.


class Inverse(Protocol):
    """The inverse of the Gram matrix of some sparse columns of A. It is zero for the others."""

    @property
    def work(self) -> float:
        """About the multiply-adds that a solve takes for one column."""

    @property
    def samples(self) -> DD:
        """Four random columns Z such that Z·Zᵀ is about this inverse on average."""

    def solve(self, B: DD) -> DD: ...

    def diagonal(self) -> DD: ...

    def quadratic_forms(self, A: SparseDD) -> DD:
        """Return aᵀG⁻¹a for each row a of A."""


@dataclass(frozen=True, kw_only=True)
class ExplicitFactor(Factor):
    """G⁻ = leading + T·Tᵀ, where `leading` takes out the sparse columns, if there are any."""

    leading: Inverse | None
    bound: ErrorBound

    def solve(self, B: DD) -> DD:
        if self.leading is None:
            return self._through_T(B)
        return self._plus_T(self.leading.solve(B), B)

    @property
    def work(self) -> float:
        return float(self.T.hi.size + (0 if self.leading is None else self.leading.work))

    def minimise(self, problem: Problem, to_least_norm: bool) -> Refined:
        first, bound = self._first_solution(problem.cross, to_least_norm)
        if not to_least_norm:
            return to_last_digit(problem, self.solve, bound, self.amplification, first)
        # The step to least norm moves the free columns too, and is only as good as its vectors.
        is_free = ~self.kept & (self.gram.norms > 0)
        sensitivities = np.where(is_free, bound.sensitivities.max(), bound.sensitivities)
        bound = ErrorBound(sensitivities, bound.rate + self.null.error)
        return to_last_digit(problem, self._solve_with_least_norm, bound, self.amplification, first)

    def _first_solution(self, B: DD, to_least_norm: bool) -> tuple[DD, ErrorBound]:
        """Return G⁻·B before any refinement, and a bound for the steps that refine it."""
        return self._solve_with_least_norm(B) if to_least_norm else self.solve(B), self.bound

    def project_out(self, problem: Problem, V: DD, precise: bool = True) -> Refined:
        first = V - self.solve(problem.cheapest_gradient(V))
        return to_last_digit(problem, self.solve, self.bound, self.amplification, first, precise)

    @cached_property
    def is_identified(self) -> Mask:
        N, tol = self.null.directions, self.gram.tol
        sizes, is_still = np.abs(N.hi), self.kept.copy()
        is_still[N.columns[sizes > tol**0.5]] = False
        if (is_small := is_still[N.columns]).any():
            # A residual r moves entry i by r·√G⁻ᵢᵢ. So in an exact vector every entry counts.
            doubts = np.fmin(_RESIDUAL_MARGIN * self.null.residuals, tol)[N.rows[is_small]]
            columns = N.columns[is_small]
            is_still[columns[sizes[is_small] > doubts * np.sqrt(self._diagonal[columns])]] = False
        return is_still

    def inverse_block(self, chosen: Integers) -> Floats:
        T, n = self.T.hi[chosen], self.gram.width
        block: Floats = T @ T.T
        if self.leading is not None:
            for some in batches(len(chosen), n):
                block[:, some] += self.leading.solve(unit_vectors(n, chosen[some])).hi[chosen]
        return block

    def inverse_diagonal(self, chosen: Integers) -> Floats:
        return self._diagonal[chosen]

    @cached_property
    def _diagonal(self) -> Floats:
        diagonal = np.square(column_norms(self.T.hi.T))
        if self.leading is not None:
            diagonal += self.leading.diagonal().hi
        return np.abs(diagonal)

    def quadratic_forms(self, block: Block) -> tuple[DD, Floats]:
        products = np.empty((len(block.starts) - 1, self.T.shape[1]))
        if self.T.shape[1]:
            self._multiplier.apply(block, products)
        squares: Floats = np.einsum("ij,ij->i", products, products)
        if self.leading is None:
            return DD.zeros(len(squares)), squares
        return self.leading.quadratic_forms(entries_of(block)), squares

    @cached_property
    def _multiplier(self) -> Multiplier:
        return Multiplier(self.T, self.gram.growths(self.T.hi) > PLAIN_AMPLIFICATION)

    def samples(self) -> DD:
        """Return a few random columns Z such that Z·Zᵀ is G⁻ on average.

        The norms of Z's rows estimate √G⁻ᵢᵢ. G·Z is a sketch of A's part in the kept columns' span.
        """
        n, count = self.T.shape
        randoms = probes(n + count)[n:] / 2  # There are four.
        Z = self.T.times(randoms) if count else DD.zeros(n, randoms.shape[1])
        return Z if self.leading is None else Z + self.leading.samples

    def with_T(self, problem: Problem, T: DD) -> Self:
        # The two inverses act on orthogonal parts of A's range.
        own, added = self.bound, bound_for_T(problem, T, amplification_of(problem, T))
        bound = ErrorBound(np.hypot(own.sensitivities, added.sensitivities), own.rate + added.rate)
        return replace(super().with_T(problem, T), bound=bound)


def bound_for_T(problem: Problem, T: DD, amplification: float) -> ErrorBound:
    """Return the accuracy of T·Tᵀ, for a T that the paper's method made."""
    return ErrorBound(column_norms(T.hi.T), rate_for_T(problem, amplification))


def rate_for_T(problem: Problem, amplification: float) -> float:
    """Return the `ErrorBound.rate` of the paper's R⁻¹. Only the rows can mend G's noise in it."""
    return _ORTHONORMALITY + (WORST_NOISE * amplification**2 if problem.rows is None else 0.0)
