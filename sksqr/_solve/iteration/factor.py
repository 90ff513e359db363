"""A `Factor` whose solves are iterations. It answers the same questions, to about ten digits."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._kernels.dd import DD
from ..._rows.gram import Gram, LinearMap
from ..._runtime.jit import Mask
from ..._runtime.lazy import cached_property
from ..factor import Inverse
from ..implicit import ImplicitFactor, noise_in
from ..null_space import NullSpace
from ..problem import Problem
from ..refinement import ITERATED_ERROR, ErrorBound, Refined, to_ten_digits
from .krylov import KrylovInverse


@dataclass(frozen=True, kw_only=True)
class IterativeFactor(ImplicitFactor):
    """`kept` marks the columns that it solves for, and `null` has the vectors that it came across.

    Nothing tests the rank of the iterated columns.
    """

    is_exact: ClassVar[bool] = False
    required_accuracy: ClassVar[float] = ITERATED_ERROR

    krylov: KrylovInverse | None  # The iteration within `leading`, whose steps are reported.
    is_sound: bool = True  # If not, it lacks null vectors or a core that least norm may need.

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

    def refine(
        self, problem: Problem, solve: LinearMap, bound: ErrorBound, first: DD, precise: bool = True
    ) -> Refined:
        krylov = self.krylov

        def is_stalled() -> bool:
            return krylov is not None and not krylov.has_converged

        found = to_ten_digits(problem, solve, self.kept, bound.amplification, first, is_stalled)
        if is_stalled() or not self.is_sound:
            found = found._replace(errors=np.maximum(found.errors, 2 * ITERATED_ERROR))
        return found._replace(n_steps=max(krylov.n_steps, 1)) if krylov else found
