"""Conjugate gradients in plain doubles.

SciPy's take their dot products from BLAS, whose threads then spin, and on a busy machine make each
step ten times slower. Nor can they give up on a run that is falling behind.

On the normal equations, each step lowers the least-squares residual, so a run that is cut short
still gives its best iterate.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.arithmetic import UNIT_ROUNDOFF
from ..._kernels.csr import NONE, SparseDD
from ..._kernels.dd import DD
from ..._rows.gram import Gram
from ..._runtime import threads
from ..._runtime.jit import Floats
from ..._runtime.log import Log
from ..centring import column_sums, solve_beside_ones, without_offsets

# One run gains this factor. Further on, its recurrences drift from the true residual.
_REDUCTION = 1e-8
# scikit-learn's solvers stop at about this gain, and a run may take this many times as long.
_ROUGH_REDUCTION, _PATIENCE = 1e-5, 4
_LEAST_GRADIENT = 1e-26  # A smaller one is noise, which need not lie in G's range.
# Each product leaves an error of about u·‖G‖·‖x‖ in the residual, some of it outside G's range. A
# run that came within this many times that would start to diverge on a singular G.
_ROUNDING_MARGIN = 10
_USUAL_STEPS = 200  # For a solve with its refinement, roughly.
_WORK_PER_ENTRY = 3  # In the multiply-adds of `threads.thread_count`.


class Steps(NamedTuple):
    """The steps that a run may take. Between the two, its own pace sets the limit."""

    fewest: int
    most: int


class Run(NamedTuple):
    x: Floats
    n_steps: int
    has_converged: bool
    limit: int  # The steps that it came to be allowed.


def conjugate_gradients(
    times: Callable[[Floats], Floats], b: Floats, steps: Steps, log: Log
) -> Run:
    """Solve times(x) = b, for a semidefinite map with b in its range."""
    x, residual = np.zeros(len(b)), b.copy()
    direction, size = residual.copy(), _dot(residual, residual)
    first, least, n_steps, norm = size, size, 0, 0.0  # The last estimates ‖G‖ from below.
    most, has_limit = steps.most, False
    goal = max(_REDUCTION**2 * first, _LEAST_GRADIENT**2)
    while size > max(goal, (_ROUNDING_MARGIN * UNIT_ROUNDOFF * norm) ** 2 * _dot(x, x)):
        threads.checkpoint()
        image = times(direction)
        curvature = _dot(direction, image)
        # After half of the steps it must keep the pace that reaches the goal with the last.
        is_behind = 2 * n_steps > most and least > first * _REDUCTION ** (4 * n_steps / most - 2)
        if is_behind or n_steps == most or not curvature > 0:
            return Run(x, n_steps, False, most)
        x += size / curvature * direction
        residual -= size / curvature * image
        norm = max(norm, curvature / size)
        previous, size = size, _dot(residual, residual)
        direction *= size / previous
        direction += residual
        least, n_steps = min(least, size), n_steps + 1
        if not has_limit and size <= _ROUGH_REDUCTION**2 * first:
            most, has_limit = min(most, max(steps.fewest, _PATIENCE * n_steps)), True
        log.progress(f"conjugate gradients: step {n_steps:,}, at {(size / first) ** 0.5:.0e}")
    return Run(x, n_steps, True, most)


class KrylovInverse:
    """Solves S·G·S·z = S·b for x = S·z, with a diagonal S that is zero where x must not move.

    With `centres`, the ones are projected out of the other columns first, and solved for exactly.
    """

    def __init__(
        self, gram: Gram[SparseDD], scale: Floats, steps: Steps, log: Log, centres: bool = False
    ) -> None:
        self.scale, self.steps, self.log = scale, steps, log
        self.work = _USUAL_STEPS * float(len(gram.G.hi) + 2 * len(gram.U.hi))
        count = threads.thread_count(_WORK_PER_ENTRY * self.work / _USUAL_STEPS)
        self._sums = self._sums_left = column_sums(gram) if centres else None
        if self._sums is not None:
            gram = without_offsets(gram, self._sums)
            self._sums_left = column_sums(gram)
        self._G, self._U = _by_rows(gram.G, count), _by_rows(gram.U, count)
        self.n_steps = 0  # Of all its runs so far.
        self.has_converged = True  # Whether every run of the latest solve did.

    def solve(self, B: DD) -> DD:
        return solve_beside_ones(self._sums, self._iterate, B)

    def _iterate(self, B: DD) -> DD:
        def run(b: Floats) -> Run:
            return conjugate_gradients(self._times, self.scale * b, self.steps, self.log)

        runs = threads.run(run, list(B.hi.T), threads.thread_count(self.work * B.shape[1]))
        self.n_steps += sum(found.n_steps for found in runs)
        self.steps = Steps(self.steps.fewest, max(found.limit for found in runs))
        self.has_converged = all(found.has_converged for found in runs)
        return DD.of(np.column_stack([self.scale * found.x for found in runs]))

    def _times(self, v: Floats) -> Floats:
        v = self.scale * v
        sums = None if self._sums_left is None else self._sums_left.hi[:, 0]
        if sums is not None:
            v[0] = -_dot(sums, v) / sums[0]

        def share(i: int) -> tuple[Floats, Floats | float]:
            (G, _), (U, U_across) = self._G[i], self._U[i]
            return G @ v, U_across @ (U @ v) if U.nnz else 0.0

        count = min(len(self._G), threads.thread_count(self.work))  # 1 beside other runs.
        of_G, of_U = zip(*threads.run(share, range(len(self._G)), count), strict=True)
        image: Floats = sum(of_U, np.concatenate(of_G))
        if sums is not None:
            image -= image[0] / sums[0] * sums
        image *= self.scale
        return image


def _by_rows(A: SparseDD, count: int) -> list[tuple[Any, Any]]:
    """Cut a matrix into SciPy's, with equally many entries. Each comes with its transpose."""
    cuts = [0, *A.starts.searchsorted(np.arange(1, count) * (len(A.hi) // count)), A.height]
    pieces = []
    for first, last in itertools.pairwise(cuts):
        starts, used = A.starts[first : last + 1], slice(A.starts[first], A.starts[last])
        piece = SparseDD(starts - starts[0], A.columns[used], A.hi[used], NONE, A.width).rounded()
        pieces.append((piece, piece.T))
    return pieces


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))
