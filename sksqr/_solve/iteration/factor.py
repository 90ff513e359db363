"""A `Factor` whose solves are iterations. It answers the same questions, to about ten digits."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._kernels.dd import DD
from ..._rows.blocks import Block
from ..._rows.gram import Gram, LinearMap
from ..._rows.sparse_moments import entries_of
from ..._runtime.jit import Floats, Integers, Mask
from ..._runtime.lazy import cached_property
from ..._sparse.elimination import probes
from ..columns import batches, column_norms, unit_vectors
from ..factor import Factor, Inverse
from ..null_space import NullSpace
from ..problem import Problem
from ..refinement import ITERATED_ERROR, ErrorBound, Refined, refined_solve, to_ten_digits
from .krylov import KrylovInverse, Stalled

ITERATED_NOISE = 100 * ITERATED_ERROR  # Relative to a vector's norm, less than this is zero.


@dataclass(frozen=True, kw_only=True)
class IterativeFactor(Factor):
    """`kept` marks the columns that it solves for, and `null` has the vectors that it came across.

    Nothing tests the rank of the iterated columns, and only consistent systems can be solved.
    """

    is_exact: ClassVar[bool] = False

    krylov: KrylovInverse | None  # The iteration within `leading`, whose steps are reported.

    @classmethod
    def of(
        cls,
        gram: Gram[Any],
        leading: Inverse,
        unknowns: Mask,
        krylov: KrylovInverse | None,
        amplification: float = 1.0,
    ) -> "IterativeFactor":
        """`amplification` is that of any columns that `leading` eliminates."""
        return cls(
            method="iteration",
            gram=gram,
            leading=leading,
            T=DD.zeros(gram.width, 0),
            kept=unknowns,
            null=NullSpace.empty(gram),
            bound=ErrorBound(np.ones(gram.width), amplification, 1.0),  # All but κ are unknown.
            krylov=krylov,
        )

    @property
    def rank(self) -> int:
        rank = self.gram.width - len(self.null)
        if not self.is_rank_known:
            rank = min(rank - 1, int(np.count_nonzero(self.gram.norms)))
        return min(rank, self.gram.n_rows)

    @property
    def is_rank_known(self) -> bool:
        """Whether the vectors in `null` span some random null vectors."""
        N, known = self._random_null_vectors, self.null.with_free_columns()
        rest = N - known.vectors.rounded().T @ N[known.free]
        return not (np.abs(rest) > 100 * _noise(N)).any()

    def solve_accurately(self, B: DD) -> DD:
        # A step is the error that the solve before it left, and it leaves the square of that.
        Z, has_converged = refined_solve(self.gram.times, self.solve, B, ITERATED_ERROR**0.5)
        if not has_converged:
            raise Stalled
        return Z

    def refine(
        self, problem: Problem, solve: LinearMap, bound: ErrorBound, first: DD, precise: bool = True
    ) -> Refined:
        found = to_ten_digits(problem, solve, self.kept, bound.amplification, first)
        return found._replace(n_steps=max(self.krylov.n_steps, 1)) if self.krylov else found

    def inverse_block(self, chosen: Integers) -> Floats:
        pieces = batches(len(chosen), self.gram.width)
        return np.hstack([self.inverse_columns(chosen[some]).hi[chosen] for some in pieces])

    def inverse_diagonal(self, chosen: Integers) -> Floats:
        pieces = batches(len(chosen), self.gram.width)
        return np.concatenate([self.inverse_block(chosen[some]).diagonal() for some in pieces])

    def quadratic_forms(self, block: Block) -> tuple[DD, Floats]:
        A = entries_of(block)
        return self.forms_by_solves(A)[0], np.zeros(A.height)

    @property
    def is_identified(self) -> Mask:
        return np.asarray(~self._random_null_vectors.any(axis=1))

    def tied_to(self, column: int) -> Integers:
        return np.flatnonzero(self._null_parts(unit_vectors(self.gram.width, np.array([column]))))

    @cached_property
    def _random_null_vectors(self) -> Floats:
        return self._null_parts(DD.of(probes(self.gram.width)[:, :2] / self.gram.width**0.5))

    def _null_parts(self, V: DD) -> Floats:
        """Return V less all of it that G sees, with noise set to zero."""
        N, _, errors, _ = self.project_out(Problem(self.gram), V)
        if not errors.max() <= 10 * ITERATED_ERROR:
            raise Stalled
        return np.where(np.abs(N.hi) > _noise(N.hi), N.hi, 0.0)


def _noise(N: Floats) -> Floats:
    return ITERATED_NOISE * np.hypot(column_norms(N), 1.0)
