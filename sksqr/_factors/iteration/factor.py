"""A `Factor` whose solves are iterations. It answers the same questions, to about ten digits."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from ..._kernels.dd import DD
from ..._rows.gram import Gram, LinearMap
from ..._runtime.jit import Mask
from ..._runtime.lazy import cached_property
from ..._solve.doubtful import ISOLATED
from ..._solve.implicit import USE_DIRECT, ImplicitFactor, noise_in
from ..._solve.null_space import NullSpace
from ..._solve.options import Options
from ..._solve.problem import Problem
from ..._solve.refinement import ITERATED_ERROR, Refined, Status, to_ten_digits
from ..._sparse.elimination import probes

_RANK_MARGIN = 30  # A singular value within this many times tol needs the rank test.
_OFFSET = 1e-3  # Far above the rounding of plain sums, even after a solve has gained eight digits.


class Iteration(Protocol):
    """A rough solver for the Gram matrix of some of A's columns. A solve leaves it unchanged."""

    @property
    def work(self) -> float:
        """About the multiply-adds that a solve takes for one column."""

    def iterate(self, B: DD, limit: int | None) -> tuple[DD, Status]:
        """Solve, within any limit that an earlier solve's status gave."""


@dataclass(frozen=True, kw_only=True)
class IterativeFactor(ImplicitFactor):
    """`kept` marks the columns that it solves for, and `null` has the vectors that it came across.

    Nothing tests the rank of the iterated columns, so `amplification` is that of the others.
    """

    is_exact: ClassVar[bool] = False

    iteration: Iteration
    least_ratio: float  # Of ‖A·v‖ to ‖D·v‖. A smaller one needs the rank rule, and so a factor.

    @classmethod
    def of(
        cls,
        gram: Gram[Any],
        iteration: Iteration,
        unknowns: Mask,
        options: Options,
        amplification: float = 1.0,
    ) -> "IterativeFactor":
        """Return one that has no T and no null vectors yet."""
        drops_rounding = options.doubtful != "keep" and not options.alpha
        drops_rounding &= gram.n_rows > gram.width  # It takes degrees of freedom to tell.
        return cls(
            gram=gram,
            iteration=iteration,
            least_ratio=_RANK_MARGIN * max(gram.tol, ISOLATED / 3 * drops_rounding),
            T=DD.zeros(gram.width, 0),
            kept=unknowns,
            null=NullSpace.empty(gram),
            amplification=amplification,
        )

    @property
    def method(self) -> str:
        return "iteration"

    def iterate(self, B: DD, limit: int | None) -> tuple[DD, Status]:
        Z, status = self.iteration.iterate(B, limit)
        return self._plus_T(Z, B), status

    def solve(self, B: DD) -> DD:
        return self.iterate(B, None)[0]

    @property
    def work(self) -> float:
        return float(self.T.hi.size + self.iteration.work)

    def refined(
        self,
        problem: Problem,
        first: DD,
        status: Status,
        step: LinearMap | None = None,
        precise: bool = True,
    ) -> Refined:
        def iterate(B: DD, limit: int | None) -> tuple[DD, Status]:
            Z, status = self.iterate(B, limit)
            return Z if step is None else step(Z), status

        most_gain = max(1 / self.least_ratio, _RANK_MARGIN * self.amplification)
        limits = self.amplification, most_gain
        found = to_ten_digits(problem, iterate, self.kept, *limits, first, status)
        if self.setup.has_converged and found.status.has_converged:
            return found
        return found._replace(errors=np.maximum(found.errors, 2 * ITERATED_ERROR))

    def solve_rounded(self, B: DD) -> DD:
        # If the eliminated columns explain B, the iteration on the others would be left with its
        # rounding alone, which has no solution. So it starts a little off.
        start = DD.of(_OFFSET * probes(self.gram.width)[:, :1])
        return start + self.solve(B - self.gram.times(start))

    def check_leverage_work(self, n_rows: int, most: float) -> None:
        if n_rows * self.work > most:
            raise ValueError(
                "This model was solved by iterating, so leverage would take a solve for each of "
                f'its {n_rows:,} rows. {USE_DIRECT} For errors, "HC1" and "cluster" need no '
                "leverage."
            )

    @property
    def rank(self) -> int:
        rank = self.gram.width - len(self.null) - self._n_missing
        return min(rank, int(np.count_nonzero(self.gram.norms)), self.gram.n_rows)

    @property
    def is_rank_known(self) -> bool:
        return not self._n_missing

    @cached_property
    def _n_missing(self) -> int:
        """The dimensions that some random null vectors add to those in `null`."""
        N, known = self.random_null_vectors, self.null
        rest = N - known.vectors.rounded().T @ N[known.free]
        rest[np.abs(rest) <= 100 * noise_in(N)] = 0.0
        return int(np.linalg.matrix_rank(rest, 100 * noise_in(N).min())) if rest.any() else 0
