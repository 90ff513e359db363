"""A `Factor` that can only solve, and so answers every other question by solves."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._rows.blocks import Block
from .._rows.sparse_moments import entries_of
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._sparse.elimination import probes
from .columns import batches, column_norms, unit_vectors
from .factor import Factor
from .problem import Problem
from .refinement import ITERATED_ERROR, refined_solve

ITERATED_NOISE = 100 * ITERATED_ERROR  # Relative to a vector's norm, less than this is zero.
USE_DIRECT = 'Fit with solver="direct".'
_NOT_CONVERGED = (
    "This model was solved by iterating, and the further solves that inference needs did not "
    f"converge, because X is too ill-conditioned. {USE_DIRECT}"
)


@dataclass(frozen=True, kw_only=True)
class ImplicitFactor(Factor):
    """A factor with no entries of G⁻ at hand, whose `null` may lack most of the null space.

    For a random r, solving G·z = G·r leaves r − z as a random null vector. A few of those stand in
    for the null space. Only consistent systems can be solved.
    """

    is_implicit: ClassVar[bool] = True

    def solve_accurately(self, B: DD) -> DD:
        # A step is the error that the solve before it left, and it leaves the square of that.
        Z, has_converged = refined_solve(self.gram.times, self.solve, B, ITERATED_ERROR**0.5)
        if not has_converged:
            raise ValueError(_NOT_CONVERGED)
        return Z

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
        return np.asarray(~_exceeds_noise(self.random_null_vectors).any(axis=1))

    def tied_to(self, column: int) -> Integers:
        return np.flatnonzero(
            _exceeds_noise(self._null_parts(unit_vectors(self.gram.width, np.array([column]))))
        )

    @property
    def null_directions(self) -> SparseDD:
        N = self.random_null_vectors
        return SparseDD.of(DD.of((N / column_norms(N)).T))

    @cached_property
    def random_null_vectors(self) -> Floats:
        return self._null_parts(DD.of(probes(self.gram.width)[:, :2] / self.gram.width**0.5))

    def _null_parts(self, V: DD) -> Floats:
        """Return V less all of it that G sees."""
        N, _, errors, _ = self.project_out(Problem(self.gram), V)
        if not errors.max() <= 10 * ITERATED_ERROR:
            raise ValueError(_NOT_CONVERGED)
        return N.hi


def noise_in(N: Floats) -> Floats:
    return ITERATED_NOISE * np.hypot(column_norms(N), 1.0)


def _exceeds_noise(N: Floats) -> Mask:
    return np.abs(N) > noise_in(N)
