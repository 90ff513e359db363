"""Conjugate gradients in plain doubles.

SciPy's take their dot products from BLAS, whose threads then spin, and on a busy machine make each
step ten times slower. Nor can they give up on a run that is falling behind.
"""

from dataclasses import dataclass, field

import numpy as np

from .._kernels.dd import DD
from .._runtime import threads
from .._runtime.jit import Floats
from .._runtime.log import Log
from .._sparse.gram import SparseGram

# One run gains this factor. Further on, its recurrences drift from the true residual.
_REDUCTION = 1e-8
_LEAST_GRADIENT = 1e-26  # A smaller one is noise, which need not lie in G's range.
_USUAL_STEPS = 30


class Stalled(Exception):
    """Conjugate gradients made too little headway, and another method should take over."""


@dataclass
class Budget:
    """The steps that one run may take, and a tally of all runs."""

    steps: int
    is_strict: bool = True  # Whether to give up at the first run that would need more.
    taken: list[int] = field(default_factory=list)
    has_run_out: bool = False
    has_many_null_vectors: bool = False  # Too many to find one by one.

    def run_out(self) -> None:
        self.has_run_out = True
        if self.is_strict:
            raise Stalled


class ConjugateGradients:
    """Solves S·G·S·z = S·b for x = S·z, with a diagonal S that is zero where x must not move."""

    def __init__(self, gram: SparseGram, scale: Floats, budget: Budget, log: Log) -> None:
        self.scale, self.budget, self.log = scale, budget, log
        self.G, self.U = gram.G.rounded(), gram.U.rounded()
        self.U_across = self.U.T if gram.U.height else None

    def solve(self, B: DD) -> DD:
        count = threads.thread_count(_USUAL_STEPS * (self.G.nnz + 2 * self.U.nnz) * B.shape[1])
        return DD.of(np.column_stack(threads.run(self._run, list(B.hi.T), count)))

    def _times(self, v: Floats) -> Floats:
        v = self.scale * v
        image: Floats = self.G @ v
        if self.U_across is not None:
            image += self.U_across @ (self.U @ v)
        image *= self.scale
        return image

    def _run(self, b: Floats) -> Floats:
        z, residual = np.zeros(len(b)), self.scale * b
        direction, size = residual.copy(), _dot(residual, residual)
        first, least, n_steps, most = size, size, 0, self.budget.steps
        while size > max(_REDUCTION**2 * first, _LEAST_GRADIENT**2):
            threads.checkpoint()
            image = self._times(direction)
            curvature = _dot(direction, image)
            # After half of the steps it must keep the pace that reaches the goal with the last.
            is_behind = (
                least > first * _REDUCTION ** (4 * n_steps / most - 2) and 2 * n_steps > most
            )
            if is_behind or n_steps == most or not curvature > 0:
                self.budget.run_out()
                break
            z += size / curvature * direction
            residual -= size / curvature * image
            previous, size = size, _dot(residual, residual)
            direction *= size / previous
            direction += residual
            least, n_steps = min(least, size), n_steps + 1
            self.log.progress(
                f"conjugate gradients: step {n_steps:,}, at {(size / first) ** 0.5:.0e}"
            )
        self.budget.taken.append(n_steps)
        return self.scale * z


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))
