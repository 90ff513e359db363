"""Conjugate gradients in plain doubles.

SciPy's take their dot products from BLAS, whose threads then spin, and on a busy machine make each
step ten times slower. Nor can they give up on a run that is falling behind.

On the normal equations, each step lowers the least-squares residual, so a run that is cut short
still gives its best iterate.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels import normal_product
from ..._kernels.arithmetic import UNIT_ROUNDOFF
from ..._kernels.csr import SparseDD
from ..._kernels.dd import DD
from ..._kernels.norms import dot
from ..._rows.gram import Gram
from ..._runtime import threads
from ..._runtime.jit import Floats
from ..._runtime.log import Log
from ..._solve.centring import column_sums, with_intercept, without_offsets, without_ones
from ..._solve.refinement import Status

# One run gains this factor. Further on, its recurrences drift from the true residual.
_REDUCTION = 1e-8
# scikit-learn's solvers stop at about this gain, and a run may take this many times as long.
_ROUGH_REDUCTION, _PATIENCE = 1e-5, 4
_LEAST_GRADIENT = 1e-26  # A smaller one is noise, which need not lie in G's range.
# Each product leaves an error of about u·‖G‖·‖x‖ in the residual, some of it outside G's range. A
# run that came within this many times that would start to diverge on a singular G.
_ROUNDING_MARGIN = 10
_USUAL_STEPS = 200  # For a solve with its refinement, roughly.
_WORK_PER_ENTRY = 4  # In the multiply-adds of `threads.thread_count`.


class StepLimits(NamedTuple):
    """The steps that a run may take. Between the two, its own pace sets the limit."""

    fewest: int
    most: int


def conjugate_gradients(
    times: Callable[[Floats], Floats], b: Floats, steps: StepLimits, log: Log
) -> tuple[Floats, Status]:
    """Solve times(x) = b, for a semidefinite matrix with b in its range."""
    x, residual = np.zeros(len(b)), b.copy()
    direction, size = residual.copy(), dot(residual, residual)
    first, least, n_steps, norm = size, size, 0, 0.0  # The last estimates ‖G‖ from below.
    most, has_limit = steps.most, False
    goal = max(_REDUCTION**2 * first, _LEAST_GRADIENT**2)
    while size > max(goal, (_ROUNDING_MARGIN * UNIT_ROUNDOFF * norm) ** 2 * dot(x, x)):
        threads.checkpoint()
        image = times(direction)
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
        if log.verbose:
            log.progress(f"conjugate gradients: step {n_steps:,}, at {(size / first) ** 0.5:.0e}")
    return x, Status(n_steps, True, most)


class KrylovIteration:
    """Solves S·G·S·z = S·b for x = S·z, with a diagonal S that is zero where x must not move.

    With `centres`, the ones are projected out of the other columns first, and solved for exactly.
    """

    def __init__(
        self,
        gram: Gram[SparseDD],
        scale: Floats,
        steps: StepLimits,
        log: Log,
        centres: bool = False,
    ) -> None:
        self.scale, self.steps, self.log = scale, steps, log
        self.work = _USUAL_STEPS * float(len(gram.G.hi) + 2 * len(gram.U.hi))
        count = threads.thread_count(_WORK_PER_ENTRY * self.work / _USUAL_STEPS)
        self._sums = sums = column_sums(gram) if centres else None
        if sums is not None and (shifted := without_offsets(gram, sums)) is not gram:
            gram, sums = shifted, column_sums(shifted)
        self._offsets = None if sums is None else sums.hi[:, 0]  # What is left to centre.
        self._G, self._U = gram.G, gram.U
        self._shares = list(zip(gram.G.runs(count), gram.U.runs(count), strict=True))

    def iterate(self, B: DD, limit: int | None) -> tuple[DD, Status]:
        steps = self.steps if limit is None else self.steps._replace(most=limit)

        def run(b: Floats) -> tuple[Floats, Status]:
            count = min(len(self._shares), threads.thread_count(self.work))  # 1 beside other runs.
            times = partial(self._times, n_threads=count)
            return conjugate_gradients(times, self.scale * b, steps, self.log)

        sides = list(without_ones(self._sums, B).hi.T)
        runs = threads.run(run, sides, threads.thread_count(self.work * len(sides)))
        solutions, statuses = zip(*runs, strict=True)
        Z = DD.of(np.column_stack([self.scale * x for x in solutions]))
        counts, are_converged, limits = zip(*statuses, strict=True)
        status = Status(sum(counts), all(are_converged), max(limits))
        return with_intercept(self._sums, B, Z), status

    def _times(self, direction: Floats, n_threads: int) -> Floats:
        """Apply S·G·S, centred if need be."""
        G, U, v = self._G, self._U, self.scale * direction
        if (sums := self._offsets) is not None:
            v[0] = -dot(sums, v) / sums[0]

        def share(rows: tuple[tuple[int, int], tuple[int, int]]) -> Floats:
            (first, last), (top, bottom) = rows
            out, add = np.zeros(len(v)), normal_product.add_product
            add(G.starts[first : last + 1], G.columns, G.hi, v, False, out[first:last])
            add(U.starts[top : bottom + 1], U.columns, U.hi, v, True, out)
            return out

        image, *others = threads.run(share, self._shares, n_threads)
        for other in others:
            image += other
        if sums is not None:
            image -= image[0] / sums[0] * sums
        image *= self.scale
        return image
