"""Conjugate gradients in plain doubles.

SciPy's take their dot products from BLAS, whose threads then spin, and on a busy machine make each
step ten times slower. Nor can they give up on a run that is falling behind.

On the normal equations, each step lowers the least-squares residual, so a run that is cut short
still gives its best iterate.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._kernels import plain_sparse
from ..._kernels.arithmetic import UNIT_ROUNDOFF
from ..._kernels.csr import SparseDD
from ..._kernels.dd import DD
from ..._kernels.lanes import WIDTH, aligned, zeros
from ..._kernels.norms import dot
from ..._rows.gram import Gram
from ..._runtime import threads
from ..._runtime.jit import Floats
from ..._runtime.log import Log
from ..centring import column_sums, with_intercept, without_offsets, without_ones
from ..refinement import Status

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


Run: TypeAlias = tuple[Floats, Status]  # A solution, and how the run went.


def conjugate_gradients(b: Floats, steps: Steps, log: Log) -> Generator[Floats, Floats, Run]:
    """Solve G·x = b, for a semidefinite G with b in its range. Yield each v and be sent G·v."""
    x, residual = np.zeros(len(b)), b.copy()
    direction, size = residual.copy(), dot(residual, residual)
    first, least, n_steps, norm = size, size, 0, 0.0  # The last estimates ‖G‖ from below.
    most, has_limit = steps.most, False
    goal = max(_REDUCTION**2 * first, _LEAST_GRADIENT**2)
    while size > max(goal, (_ROUNDING_MARGIN * UNIT_ROUNDOFF * norm) ** 2 * dot(x, x)):
        threads.checkpoint()
        image = yield direction
        curvature = dot(direction, image)
        # After half of the steps it must keep the pace that reaches the goal with the last.
        is_behind = 2 * n_steps > most and least > first * _REDUCTION ** (4 * n_steps / most - 2)
        if is_behind or n_steps == most or not curvature > 0:
            return x, Status(n_steps, False, most)
        x += size / curvature * direction
        residual -= size / curvature * image
        norm = max(norm, curvature / size)
        previous, size = size, dot(residual, residual)
        direction *= size / previous
        direction += residual
        least, n_steps = min(least, size), n_steps + 1
        if not has_limit and size <= _ROUGH_REDUCTION**2 * first:
            most, has_limit = min(most, max(steps.fewest, _PATIENCE * n_steps)), True
        log.progress(f"conjugate gradients: step {n_steps:,}, at {(size / first) ** 0.5:.0e}")
    return x, Status(n_steps, True, most)


def in_step(
    times: Callable[[list[Floats]], list[Floats]], runs: list[Generator[Floats, Floats, Run]]
) -> list[Run]:
    """Finish some runs together, so that each pass over the matrix serves all that are open."""
    finished: dict[int, Run] = {}
    images: dict[int, Floats | None] = dict.fromkeys(range(len(runs)))
    while images:
        directions = {}
        for i, image in images.items():
            try:
                directions[i] = next(runs[i]) if image is None else runs[i].send(image)
            except StopIteration as end:
                finished[i] = end.value
        found = times(list(directions.values())) if directions else []
        images = dict(zip(directions, found, strict=True))
    return [finished[i] for i in range(len(runs))]


class KrylovIteration:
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
        if self._sums is not None and (shifted := without_offsets(gram, self._sums)) is not gram:
            gram, self._sums_left = shifted, column_sums(shifted)
        self._G, self._U = gram.G, gram.U
        self._shares = list(zip(gram.G.runs(count), gram.U.runs(count), strict=True))

    def iterate(self, B: DD, limit: int | None) -> tuple[DD, Status]:
        steps = self.steps if limit is None else self.steps._replace(most=limit)
        sides = without_ones(self._sums, B).hi.T

        def run_four(first: int) -> list[Run]:
            some = sides[first : first + WIDTH]
            each = [conjugate_gradients(self.scale * b, steps, self.log) for b in some]
            return in_step(self._times, each)

        firsts = range(0, B.shape[1], WIDTH)
        groups = threads.run(run_four, firsts, threads.thread_count(self.work * B.shape[1]))
        solutions, statuses = zip(*(run for group in groups for run in group), strict=True)
        Z = DD.of(np.column_stack([self.scale * x for x in solutions]))
        counts, are_converged, limits = zip(*statuses, strict=True)
        status = Status(sum(counts), all(are_converged), max(limits))
        return with_intercept(self._sums, B, Z), status

    def _times(self, directions: list[Floats]) -> list[Floats]:
        """Apply S·G·S, centred if need be, to at most four vectors."""
        sums = None if self._sums_left is None else self._sums_left.hi[:, 0]
        V = zeros(len(self.scale), 1 if len(directions) == 1 else WIDTH)
        for v, direction in zip(V.T, directions, strict=False):
            np.multiply(self.scale, direction, out=v)
            if sums is not None:
                v[0] = -dot(sums, v) / sums[0]
        images = list(self._gram_times(V).T[: len(directions)])
        if sums is not None:
            images = [image - image[0] / sums[0] * sums for image in images]
        return [self.scale * image for image in images]

    def _gram_times(self, V: Floats) -> Floats:
        G, U, GV = self._G, self._U, aligned(*V.shape)

        def share(rows: tuple[tuple[int, int], tuple[int, int]]) -> Floats | None:
            (first, last), (top, bottom) = rows
            plain_sparse.times(G.starts[first : last + 1], G.columns, G.hi, V, GV[first:last])
            if top == bottom:
                return None
            of_U = zeros(*V.shape)
            plain_sparse.add_gram_times(U.starts[top : bottom + 1], U.columns, U.hi, V, of_U)
            return of_U

        count = min(len(self._shares), threads.thread_count(self.work))  # 1 beside other runs.
        for of_U in threads.run(share, self._shares, count):
            if of_U is not None:
                GV += of_U
        return GV
