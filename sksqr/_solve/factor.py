"""The one type that stands for a factorisation, whichever method made it."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, cast

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD, FEW_TERMS, dots
from .._kernels.product import Strips, product
from .._rows.blocks import Block
from .._rows.gram import WORST_NOISE, Gram, LinearMap
from .._rows.routes import Multiplier
from .._rows.sparse_moments import entries_of
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .columns import batches, column_norms, unit_vectors
from .least_norm import LeastNorm
from .null_space import NullSpace
from .problem import Problem
from .refinement import ErrorBound, Refined, to_last_digit

# Plain arithmetic errs by about u·‖D·t‖ in a column of A·T. Past this it is compensated.
PLAIN_AMPLIFICATION = 4.0
# A null vector's residual is an estimate, and shows only some of the rounding.
_RESIDUAL_MARGIN = 30
_ORTHONORMALITY = 1e-13  # A·T is orthonormal to about a hundredth of this.


class Inverse(Protocol):
    """The inverse of the Gram matrix of some of A's columns. It is zero for the others."""

    @property
    def work(self) -> float:
        """About the multiply-adds that a solve takes for one column."""

    def solve(self, B: DD) -> DD: ...


class ExactInverse(Inverse, Protocol):
    """One that is a factorisation, and so gives its own entries without a solve for each."""

    def diagonal(self) -> DD: ...

    def quadratic_forms(self, A: SparseDD) -> DD:
        """Return aᵀG⁻¹a for each row a of A."""


@dataclass(frozen=True, kw_only=True)
class Factor:
    """G⁻ = leading⁻ + T·Tᵀ is a generalised inverse of the Gram matrix, in scaled units.

    `leading` takes out the sparse columns, if any. A·T is orthonormal, and orthogonal to those.
    A factor holds nothing of the rows.
    """

    is_exact: ClassVar[bool] = True  # Whether it tested the rank and solves to the last digit.
    is_implicit: ClassVar[bool] = False  # Whether each entry of G⁻ costs a solve.
    required_accuracy: ClassVar[float] = math.inf  # Short of it, another method may do better.

    method: str  # The regressor's `method_`.
    gram: Gram[Any]
    leading: Inverse | None = None  # An `ExactInverse`, except in an iteration.
    T: DD
    kept: Mask
    null: NullSpace
    bound: ErrorBound
    # Whether the dropped columns are those to report. Elimination's are only the last in its order.
    is_in_order: bool = False
    shift: float = 0.0  # What the paper's first pass added, if it ran,
    n_passes: int = 0  # and how many passes it took.

    @property
    def rank(self) -> int:
        """That of A, with the ones."""
        return int(np.count_nonzero(self.kept))

    @property
    def is_rank_known(self) -> bool:
        """Whether `rank` is more than an upper bound, and `null` is all of the null space."""
        return True

    @property
    def work(self) -> float:
        """About the multiply-adds that a solve takes for one column."""
        return float(self.T.hi.size + (0 if self.leading is None else self.leading.work))

    def solve(self, B: DD) -> DD:
        """Return G⁻·B."""
        if self.leading is None:
            return self._through_T(B)
        Z = self.leading.solve(B)
        return Z + self._through_T(B) if self.T.shape[1] else Z

    def solve_accurately(self, B: DD) -> DD:
        """Return G⁻·B to the factor's usual accuracy, for a B in G's range."""
        return self.solve(B)

    def _through_T(self, B: DD) -> DD:
        if self.T.hi.size * B.shape[1] <= FEW_TERMS:
            return self.T @ (self.T.T @ B)
        down, up = self._packed_T
        return DD(product(up, Strips(product(down, Strips(B.parts)))))

    @cached_property
    def _packed_T(self) -> tuple[Strips, Strips]:
        return Strips(self.T.parts), Strips(self.T.T.parts)

    @cached_property
    def least_norm(self) -> LeastNorm:
        """The step along the null space from any solution to the one of least norm."""
        return LeastNorm(self.null, self.gram.ones, self.gram.exponents)

    def refine(
        self, problem: Problem, solve: LinearMap, bound: ErrorBound, first: DD, precise: bool = True
    ) -> Refined:
        """Refine a first solution by further calls of `solve`, whose accuracy is `bound`."""
        return to_last_digit(problem, solve, bound, first, precise)

    def project_out(self, problem: Problem, V: DD, precise: bool = True) -> Refined:
        """Change combinations V of A's columns until A·V is orthogonal to the factor's columns."""
        gradient = problem.by_rows(V).gradient if problem.has_cheap_rows else problem.gradient(V)
        first = V - self.solve(gradient)
        return self.refine(problem, self.solve, self.bound, first, precise)

    def inverse_columns(self, chosen: Integers) -> DD:
        """Return G⁻[:, chosen]."""
        return self.solve_accurately(unit_vectors(self.gram.width, chosen))

    def inverse_block(self, chosen: Integers) -> Floats:
        """Return G⁻[chosen][:, chosen]."""
        T, n = self.T.hi[chosen], self.gram.width
        block: Floats = T @ T.T
        if self.leading is not None:
            for some in batches(len(chosen), n):
                block[:, some] += self.leading.solve(unit_vectors(n, chosen[some])).hi[chosen]
        return block

    def inverse_diagonal(self, chosen: Integers) -> Floats:
        """Return the diagonal of `inverse_block`."""
        return self._diagonal[chosen]

    @cached_property
    def _diagonal(self) -> Floats:
        diagonal = np.square(column_norms(self.T.hi.T))
        if self.leading is not None:
            diagonal += cast(ExactInverse, self.leading).diagonal().hi
        return np.abs(diagonal)

    def quadratic_forms(self, block: Block) -> tuple[DD, Floats]:
        """Return aᵀ·leading⁻·a and ‖Tᵀa‖² for each row a. The second has a double's digits."""
        products = np.empty((len(block.starts) - 1, self.T.shape[1]))
        if self.T.shape[1]:
            self._multiplier.apply(block, products)
        squares: Floats = np.einsum("ij,ij->i", products, products)
        if self.leading is None:
            return DD.zeros(len(squares)), squares
        return cast(ExactInverse, self.leading).quadratic_forms(entries_of(block)), squares

    def forms_by_solves(self, A: SparseDD) -> tuple[DD, Floats]:
        """Return aᵀG⁻a for each row a at the cost of a solve, and the error from G's noise.

        It is taken as 2aᵀz − zᵀGz, which squares the error of z = G⁻a.
        """
        forms, noise = DD.zeros(A.height), np.empty(A.height)
        for some in batches(A.height, A.width):
            B = A.take(np.arange(A.height)[some]).dense().T
            Z = self.solve_accurately(B)
            forms[some] = dots(Z.parts, (B + B - self.gram.times(Z)).parts)
            noise[some] = WORST_NOISE * column_norms(Z.hi) ** 2
        return forms, noise

    @cached_property
    def _multiplier(self) -> Multiplier:
        return Multiplier(self.T, self.gram.growths(self.T.hi) > PLAIN_AMPLIFICATION)

    @cached_property
    def is_identified(self) -> Mask:
        """Mark the columns that no null vector moves by more than the data's rounding explains."""
        N, tol = self.null.directions, self.gram.tol
        sizes, is_still = np.abs(N.hi), self.kept.copy()
        is_still[N.columns[sizes > tol**0.5]] = False
        if (is_small := is_still[N.columns]).any():
            # A residual r moves entry i by r·√G⁻ᵢᵢ. So in an exact vector every entry counts.
            doubts = np.fmin(_RESIDUAL_MARGIN * self.null.residuals, tol)[N.rows[is_small]]
            columns = N.columns[is_small]
            is_still[columns[sizes[is_small] > doubts * np.sqrt(self._diagonal[columns])]] = False
        return is_still

    @property
    def null_directions(self) -> SparseDD:
        """Null vectors of length 1. A row has a unique fitted mean if it is orthogonal to them."""
        return self.null.directions

    def tied_to(self, column: int) -> Integers:
        """Return the columns of a null vector that moves this one, and that `null` lacks."""
        return np.empty(0, np.int64)


def bound_for_T(problem: Problem, T: DD) -> ErrorBound:
    """Return the accuracy of T·Tᵀ, for a T that the paper's method made."""
    amplification = float(problem.gram.growths(T.hi).max(initial=0.0))
    return orthonormal_bound(problem, column_norms(T.hi.T), amplification)


def orthonormal_bound(problem: Problem, row_norms: Floats, amplification: float) -> ErrorBound:
    """Return the same from the norms of T's rows, and the largest ‖D·t‖ of its columns."""
    # Without the rows, G's noise was not mended.
    noise = WORST_NOISE * amplification**2 if problem.rows is None else 0.0
    return ErrorBound(row_norms, amplification, _ORTHONORMALITY + noise)
