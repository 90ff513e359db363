"""A `Factor` that is made of triangles, and so has the entries of G⁻ and the whole null space."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._rows.blocks import Block
from .._rows.gram import WORST_NOISE, LinearMap
from .._rows.routes import Multiplier
from .._rows.sparse_moments import entries_of
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .columns import batches, column_norms, unit_vectors
from .factor import Factor, amplification_of
from .problem import Problem
from .refinement import ErrorBound, Refined, Status, to_last_digit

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
            return self.through_T(B)
        return self._plus_T(self.leading.solve(B), B)

    @property
    def work(self) -> float:
        return float(self.T.hi.size + (0 if self.leading is None else self.leading.work))

    def refined(
        self,
        problem: Problem,
        first: DD,
        status: Status,
        step: LinearMap | None = None,
        precise: bool = True,
    ) -> Refined:
        solve, bound = self.solve, self.bound
        if step is not None:  # It moves the free columns too.
            is_free = ~self.kept & (self.gram.norms > 0)
            sensitivities = np.where(is_free, bound.sensitivities.max(), bound.sensitivities)
            solve, bound = lambda B: step(self.solve(B)), ErrorBound(sensitivities, bound.rate)
        return to_last_digit(problem, solve, bound, self.amplification, first, precise)

    @cached_property
    def is_identified(self) -> Mask:
        N, tol = self.null.directions, self.null.tol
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
        return (
            super().samples() if self.leading is None else super().samples() + self.leading.samples
        )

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
