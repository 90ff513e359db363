"""The one type that stands for a factorisation, whichever method made it.

An `ExplicitFactor` is made of triangles. An `ImplicitFactor` can only solve.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD, FEW_TERMS, dots
from .._kernels.product import Strips, product
from .._rows.blocks import Block
from .._rows.gram import WORST_NOISE, Gram, LinearMap
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._sparse.elimination import probes
from .columns import batches, column_norms, unit_vectors
from .least_norm import LeastNorm
from .null_space import NullSpace
from .problem import Problem
from .refinement import Refined, Status


@dataclass(frozen=True, kw_only=True)
class Factor(ABC):
    """A generalised inverse G⁻ of the Gram matrix, in scaled units. It holds nothing of the rows.

    G⁻ is the sum of T·Tᵀ, from the paper's method on a dense matrix, and of whatever the subclass
    does with the other columns. A·T is orthonormal, and orthogonal to those.
    """

    is_exact: ClassVar[bool] = True  # Whether it tested the rank and solves to the last digit.
    is_implicit: ClassVar[bool] = False  # Whether each entry of G⁻ costs a solve.

    gram: Gram[Any]
    T: DD  # It has no columns if the paper's method took none.
    kept: Mask  # The columns that it solves for. Only in an explicit factor are they independent.
    null: NullSpace  # The null vectors at hand. An implicit factor can do without some or all.
    amplification: float  # The largest ‖D·v‖ / ‖A·v‖ that the rank test let through: about κ.
    # Whether the dropped columns are those to report, and not merely the last in its own order.
    is_in_order: bool = False
    shift: float = 0.0  # What the paper's first pass added, if it ran,
    n_passes: int = 0  # and how many passes it took.
    # Of the solves that sought `null` and T. If they fell short, it lacks what least norm may need.
    setup: Status = Status()  # noqa: RUF009

    @property
    @abstractmethod
    def method(self) -> str:
        """The regressor's `method_`."""

    # Solving

    @abstractmethod
    def solve(self, B: DD) -> DD:
        """Return G⁻·B."""

    @property
    @abstractmethod
    def work(self) -> float:
        """About the multiply-adds that a solve takes for one column."""

    def iterate(self, B: DD, limit: int | None) -> tuple[DD, Status]:
        """Return G⁻·B, and how that went. Only an iteration can fall short, or has a limit."""
        return self.solve(B), Status()

    @abstractmethod
    def refined(
        self,
        problem: Problem,
        first: DD,
        status: Status,
        step: LinearMap | None = None,
        precise: bool = True,
    ) -> Refined:
        """Refine the result of a first solve. Any `step` to least norm follows each further one."""

    def project_out(self, problem: Problem, V: DD, precise: bool = True) -> Refined:
        """Change combinations V of A's columns until A·V is orthogonal to the factor's columns."""
        change, status = self.iterate(problem.cheapest_gradient(V), None)
        return self.refined(problem, V - change, status, precise=precise)

    def solve_accurately(self, B: DD) -> DD:
        """Return G⁻·B to the factor's usual accuracy, for a B in G's range."""
        return self.solve(B)

    def solve_rounded(self, B: DD) -> DD:
        """Return G⁻·B for a B of plain doubles, which lies in G's range only up to its rounding.

        An iteration may stall on that rounding, so the caller judges the result by its residual.
        """
        return self.solve(B)

    @cached_property
    def least_norm(self) -> LeastNorm:
        """The step along the null space from any solution to the one of least norm."""
        return LeastNorm(self.null, self.gram.ones, self.gram.exponents)

    # Rank

    @property
    def rank(self) -> int:
        """That of A, with the ones."""
        return int(np.count_nonzero(self.kept))

    @property
    def is_rank_known(self) -> bool:
        """Whether `rank` is more than an upper bound, and so a null space can be had in full."""
        return True

    @property
    @abstractmethod
    def is_identified(self) -> Mask:
        """Mark the columns that no null vector moves by more than the data's rounding explains."""

    @property
    def null_directions(self) -> SparseDD:
        """Null vectors of length 1. A row has a unique fitted mean if it is orthogonal to them."""
        return self.null.directions

    def tied_to(self, column: int) -> Integers:
        """Return the columns of a null vector that moves this one, and that `null` lacks."""
        return np.empty(0, np.int64)

    # Entries of G⁻, for variances and leverage

    @property
    def lookup_work(self) -> float:
        """The multiply-adds of the solve, if any, behind a diagonal entry or a quadratic form."""
        return self.work if self.is_implicit else 0.0

    def inverse_columns(self, chosen: Integers) -> DD:
        """Return G⁻[:, chosen]."""
        return self.solve_accurately(unit_vectors(self.gram.width, chosen))

    @abstractmethod
    def inverse_block(self, chosen: Integers) -> Floats:
        """Return G⁻[chosen][:, chosen]."""

    @abstractmethod
    def inverse_diagonal(self, chosen: Integers) -> Floats:
        """Return the diagonal of `inverse_block`."""

    @abstractmethod
    def quadratic_forms(self, block: Block) -> tuple[DD, Floats]:
        """Return aᵀG⁻a for each row a as two terms. The second, ‖Tᵀa‖², has a double's digits."""

    def forms_by_substitution(self, A: SparseDD) -> tuple[DD, Floats] | None:
        """Return the first term of `quadratic_forms` without cancellation, and G's noise in it.

        Return None if there is no way that is cheaper than `forms_by_solves`.
        """
        return None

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

    def check_leverage_work(self, n_rows: int, most: float) -> None:  # noqa: B027
        """Refuse over `most` multiply-adds for leverages, if the user can choose a quicker way."""

    # The term T·Tᵀ

    def with_T(self, problem: Problem, T: DD) -> Self:
        """Return this factor, which has no T yet, with one that the paper's method made."""
        return replace(
            self, T=T, amplification=max(self.amplification, amplification_of(problem, T))
        )

    def _plus_T(self, Z: DD, B: DD) -> DD:
        """Return Z + T·Tᵀ·B."""
        return Z + self.through_T(B) if self.T.shape[1] else Z

    def samples(self) -> DD:
        """Return a few random columns Z such that Z·Zᵀ is G⁻ on average, or T·Tᵀ if it is implicit.

        The norms of Z's rows estimate √G⁻ᵢᵢ. G·Z is a sketch of A's part in the kept columns' span.
        """
        n, count = self.T.shape
        randoms = probes(n + count)[n:] / 2  # There are four.
        return self.T.times(randoms) if count else DD.zeros(n, randoms.shape[1])

    def through_T(self, B: DD) -> DD:
        """Return T·Tᵀ·B."""
        if self.T.hi.size * B.shape[1] <= FEW_TERMS:
            return self.T @ (self.T.T @ B)
        down, up = self._packed_T
        return DD(product(up, Strips(product(down, Strips(B.parts)))))

    @cached_property
    def _packed_T(self) -> tuple[Strips, Strips]:
        return Strips(self.T.parts), Strips(self.T.T.parts)


def amplification_of(problem: Problem, T: DD) -> float:
    """Return the largest ‖D·t‖ of T's columns. Each has ‖A·t‖ = 1."""
    return float(problem.gram.growths(T.hi).max(initial=0.0))
