"""A `Factor` that is made of triangles, and so has the entries of G⁻ and the whole null space."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._rows.blocks import Block
from .._rows.gram import NOISE, WORST_NOISE, LinearMap
from .._rows.routes import Multiplier
from .._rows.sparse_moments import entries_of
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._sparse.definite import SparseInverse
from .._sparse.elimination import probes
from .._sparse.tree_inverse import TreeInverse
from .columns import batches, column_norms, unit_vectors
from .factor import Factor, amplification_of
from .problem import Problem
from .refinement import ErrorBound, Refined, Status, to_last_digit

# Plain arithmetic errs by about u·‖D·t‖ in a column of A·T. Past this it is compensated.
PLAIN_AMPLIFICATION = 4.0
# A null vector's residual is an estimate, and shows only some of the rounding.
_RESIDUAL_MARGIN = 30
_ORTHONORMALITY = 1e-13  # A·T is orthonormal to about a hundredth of this.


@dataclass(frozen=True, kw_only=True)
class ExplicitFactor(Factor):
    """G⁻ = leading + T·Tᵀ, where `leading` is the inverse for some of the columns, if any.

    After elimination it is a sparse Cholesky factor, and T has the columns left in doubt. On the
    elimination tree it is the paper's sparse R⁻¹, and has all the kept columns.
    """

    leading: SparseInverse | TreeInverse | None = None
    bound: ErrorBound

    @property
    def method(self) -> str:
        return "elimination" if isinstance(self.leading, SparseInverse) else "shifted_cholesky"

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

    def forms_by_substitution(self, A: SparseDD) -> tuple[DD, Floats] | None:
        if not isinstance(self.leading, SparseInverse) or self.gram.U.height:
            return None
        noise = NOISE * np.square(A.times(self._probe_images).hi).mean(axis=1)
        return self.leading.forms_by_substitution(A), noise

    @cached_property
    def _probe_images(self) -> DD:
        """The mean square of a row a's products with these estimates ‖D·G⁻a‖², without T's part."""
        assert self.leading is not None
        return self.leading.solve(DD.of(self.gram.norms[:, None] * probes(self.gram.width)))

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
