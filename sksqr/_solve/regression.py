"""Regress columns of A on the kept ones, by iterative refinement in double-double."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._dense.factorisation import Factorisation
from .._dense.gram import NOISE, WORST_NOISE
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD, column_dots
from .._runtime.jit import Floats, Integers, Mask

_MAX_STEPS = 8  # Each gains up to 16 digits, so two or three are usual.
_CONVERGED = UNIT_ROUNDOFF / 4  # A change this small does not show after rounding.


class Regression(NamedTuple):
    V: DD  # A·V are the fitted values less the targets: coefficients, and −1 for each target.
    squares: Floats  # The residual sums of squares.
    errors: Floats  # Estimates of ‖D·δv‖ / ‖D·v‖.
    n_steps: int


def regress(factor: Factorisation, targets: Integers, *, precise: bool) -> Regression:
    """Solve from G alone, then from the rows for the targets where G's noise would show.

    If `precise`, that covers small coefficients and small residuals, each relative to itself.
    """
    gram = factor.gram
    # Coefficients below this share of ‖D·v‖ are refined only as far as one of this size.
    floor = 1e-10 if precise else 1e-3
    V = gram.embed(DD.of(-np.eye(len(targets))), targets)
    V, squares, errors, n_steps = _refine(factor, V, gram.times, floor)

    sizes = np.linalg.norm(V.hi, axis=0)
    spread = factor.amplification.max(initial=0.0) * np.linalg.norm(factor.T.hi, axis=1)
    noise = NOISE * np.outer(spread, sizes)
    is_noisy = ~_is_negligible(noise, V, factor.kept, floor)
    if precise:
        is_noisy |= (NOISE * sizes**2 > 100 * UNIT_ROUNDOFF * squares) & (gram.norms[targets] > 0)
        squares = np.maximum(squares, WORST_NOISE * sizes**2 * is_noisy)  # Never claim less.
    errors = np.maximum(errors, noise.max(axis=0, initial=0.0) / sizes)
    if gram.rows is not None and is_noisy.any():
        V[:, is_noisy], squares[is_noisy], errors[is_noisy], more = _refine(
            factor, V[:, is_noisy], gram.times_by_rows, floor
        )
        squares[squares < (100 * NOISE * sizes) ** 2] = 0.0  # Below what even the rows resolve.
        # Rounding Aᵀr leaves an error that every step repeats, so that no step can reveal it.
        repeated = UNIT_ROUNDOFF**2 * spread.max(initial=0.0) * np.sqrt(squares) / sizes
        errors, n_steps = np.maximum(errors, repeated), n_steps + more
    return Regression(V, squares, errors, n_steps)


def _refine(factor: Factorisation, V: DD, times: Callable[[DD], DD], floor: float) -> Regression:
    """Repeat x ← x + T·Tᵀ·Xᵀ(y − X·x) until the steps vanish or stop shrinking."""
    kept, previous = factor.kept, np.full(V.shape[1], np.inf)
    n_steps = 0
    while True:
        GV, n_steps = times(V), n_steps + 1
        gain, step = factor.solve(GV[kept])
        before, V = V, V.copy()
        V[kept] -= step
        changes = np.abs(step.hi)
        errors = changes.max(axis=0, initial=0.0) / np.linalg.norm(V.hi, axis=0)
        is_settled = _is_negligible(changes, V, kept, floor) | (errors > previous / 2)
        if is_settled.all() or n_steps == _MAX_STEPS:
            break
        previous = errors
    squares = column_dots(before, GV) - np.square(gain.hi).sum(axis=0)
    return Regression(V, np.maximum(squares, 0.0), errors, n_steps)


def _is_negligible(changes: Floats, V: DD, kept: Integers, floor: float) -> Mask:
    sizes = np.maximum(np.abs(V.hi[kept]), floor * np.linalg.norm(V.hi, axis=0))
    return np.asarray((changes <= _CONVERGED * sizes).all(axis=0))
