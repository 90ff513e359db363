"""Conjugate gradients in plain doubles.

SciPy's take their dot products from BLAS, whose threads then spin, and on a busy machine make each
step ten times slower. Nor can they give up on a run that is falling behind.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels.csr import SparseDD
from ..._kernels.dd import DD
from ..._rows.gram import Gram
from ..._runtime import threads
from ..._runtime.jit import Floats
from ..._runtime.log import Log

USE_DIRECT = 'Fit with solver="direct".'

# One run gains this factor. Further on, its recurrences drift from the true residual.
_REDUCTION = 1e-8
_LEAST_GRADIENT = 1e-26  # A smaller one is noise, which need not lie in G's range.
_USUAL_STEPS = 200  # For a solve with its refinement, roughly.


class Stalled(ValueError):
    """A method cannot reach its accuracy. A fit then tries another, so only inference fails."""

    def __str__(self) -> str:
        return (
            "This model was solved by iterating, and the further solves that inference needs did "
            f"not converge, because X is too ill-conditioned. {USE_DIRECT}"
        )


class Limits(NamedTuple):
    steps: int  # For one run.
    gives_up: bool = True  # Whether a run that needs more raises `Stalled`.


class Run(NamedTuple):
    x: Floats
    n_steps: int
    has_converged: bool


def conjugate_gradients(times: Callable[[Floats], Floats], b: Floats, most: int, log: Log) -> Run:
    """Solve times(x) = b, for a semidefinite map with b in its range, in at most `most` steps."""
    x, residual = np.zeros(len(b)), b.copy()
    direction, size = residual.copy(), _dot(residual, residual)
    first, least, n_steps = size, size, 0
    while size > max(_REDUCTION**2 * first, _LEAST_GRADIENT**2):
        threads.checkpoint()
        image = times(direction)
        curvature = _dot(direction, image)
        # After half of the steps it must keep the pace that reaches the goal with the last.
        is_behind = 2 * n_steps > most and least > first * _REDUCTION ** (4 * n_steps / most - 2)
        if is_behind or n_steps == most or not curvature > 0:
            return Run(x, n_steps, has_converged=False)
        x += size / curvature * direction
        residual -= size / curvature * image
        previous, size = size, _dot(residual, residual)
        direction *= size / previous
        direction += residual
        least, n_steps = min(least, size), n_steps + 1
        log.progress(f"conjugate gradients: step {n_steps:,}, at {(size / first) ** 0.5:.0e}")
    return Run(x, n_steps, has_converged=True)


class KrylovInverse:
    """Solves S·G·S·z = S·b for x = S·z, with a diagonal S that is zero where x must not move."""

    def __init__(self, gram: Gram[SparseDD], scale: Floats, limits: Limits, log: Log) -> None:
        self.scale, self.limits, self.log = scale, limits, log
        self.G, self.U = gram.G.rounded(), gram.U.rounded()
        self.U_across = self.U.T if gram.U.height else None
        self.work = _USUAL_STEPS * float(self.G.nnz + 2 * self.U.nnz)
        self.n_steps = 0  # Of all its runs so far.

    def solve(self, B: DD) -> DD:
        def run(b: Floats) -> Run:
            found = conjugate_gradients(self._times, self.scale * b, self.limits.steps, self.log)
            if self.limits.gives_up and not found.has_converged:
                raise Stalled
            return found

        runs = threads.run(run, list(B.hi.T), threads.thread_count(self.work * B.shape[1]))
        self.n_steps += sum(found.n_steps for found in runs)
        return DD.of(np.column_stack([self.scale * found.x for found in runs]))

    def _times(self, v: Floats) -> Floats:
        v = self.scale * v
        image: Floats = self.G @ v
        if self.U_across is not None:
            image += self.U_across @ (self.U @ v)
        image *= self.scale
        return image


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))
