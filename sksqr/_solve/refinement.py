"""Iterative refinement in double-double: z ← z − G⁻·Aᵀ(A·z − y), for any stand-in G⁻ for G⁻¹."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._cholesky_qr.gram import NOISE, WORST_NOISE, Gram
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD, column_dots, dots
from .._rows import Residuals, Source
from .._runtime.jit import Floats, In1, Integers, Mask, Out2, Strided3, kernel
from .._sparse.gram import SparseGram

AnyGram: TypeAlias = Gram | SparseGram
Solve: TypeAlias = Callable[[DD], DD]

ITERATED_ERROR = 1e-10  # The ten digits that an iterated core promises, relative to ‖D·z‖.

_MAX_STEPS = 8  # Each gains 8 digits or more, so one to three are usual.
_CONVERGED = UNIT_ROUNDOFF / 4  # A change this small does not show after rounding.


class Factored(NamedTuple):
    """How well a factor solves. An error of E in ‖A·z‖ moves entry i of z by up to E·spreads[i]."""

    spreads: Floats  # Bounds on √diag(G⁻¹); 0 for a column that was left out.
    amplification: float  # The largest ‖D·v‖ / ‖A·v‖ that the rank test let through.
    rate: float  # A step of length 1 leaves this E.


class Iterated(NamedTuple):
    """Nothing is known beforehand of an iterated solve, so it is judged by its gradient."""

    moves: Mask  # The columns that it solves for.
    tol: float
    amplification: float = 1.0  # As for a factor, among the columns that are not iterated on.


class Problems(NamedTuple):
    """Least-squares problems side by side, with residuals A·Z − y[:, targets], or just A·Z."""

    gram: AnyGram
    rows: Source | None
    targets: Integers | None = None

    def some(self, chosen: Mask) -> "Problems":
        return self if self.targets is None else self._replace(targets=self.targets[chosen])

    @property
    def cross(self) -> DD:
        assert self.targets is not None
        return DD(self.gram.moments.cross.take(self.targets, axis=2))

    def gradient(self, Z: DD) -> DD:
        """Take it from G. It errs by NOISE·‖D·z‖, in any direction."""
        GZ = self.gram.times(Z)
        return GZ if self.targets is None else GZ - self.cross

    def squares(self, Z: DD, gradient: DD | None) -> Floats:
        """Take the residuals' squares from G. A gradient of None is orthogonal to Z."""
        squares = DD.zeros(Z.shape[1]) if gradient is None else dots(Z.parts, gradient.parts)
        if self.targets is not None:
            own = DD(self.gram.moments.squares.take(self.targets, axis=1))
            explained = dots(Z.parts, self.cross.parts)
            squares = own - explained if gradient is None else own - explained + squares
        return np.maximum(squares.hi, 0.0)

    def by_rows(self, Z: DD) -> Residuals:
        """Read the rows again. The gradient's error is as large, but within the range of Aᵀ."""
        assert self.rows is not None
        found = self.rows.residuals(Z, self.gram.moments.exponents, self.targets)
        if not self.gram.penalty.any():
            return found
        pull = Z * DD.of(self.gram.penalty[:, None])
        return found + Residuals(pull, column_dots(Z, pull))


class Regression(NamedTuple):
    Z: DD
    squares: Floats  # The residual sums of squares.
    errors: Floats  # Estimates of ‖D·δz‖ / ‖D·z‖.
    n_steps: int


def regress(
    problems: Problems,
    solve: Solve,
    accuracy: Factored | Iterated,
    first: DD,
    *,
    precise: bool = True,
) -> Regression:
    """Minimise the residuals, given the result of a first step.

    If `precise`, a factor gets small coefficients and residuals right, each relative to itself.
    """
    if isinstance(accuracy, Iterated):
        return _to_ten_digits(problems, solve, accuracy, first)

    # Coefficients below this share of ‖D·z‖ are refined only as far as one of this size.
    floor, noise = 1e-10 if precise else 1e-3, NOISE * accuracy.amplification
    judge = _Judge(accuracy, floor, noise * (problems.rows is not None), first.shape[1])
    Z = step = first
    while not judge.is_final(Z, step):
        Z = Z - (step := solve(problems.gradient(Z)))
    sizes, errors, n_steps = judge.sizes, judge.errors, judge.n_steps
    # Without targets this takes the squares for zero, so that a precise Z is finished from the
    # rows.
    squares, is_noisy = problems.squares(Z, None), noise * judge.sensitivity > _CONVERGED
    if precise:
        is_noisy |= (NOISE * sizes**2 > 100 * UNIT_ROUNDOFF * squares) & Z.hi.any(axis=0)
        squares = np.maximum(squares, WORST_NOISE * sizes**2 * is_noisy)  # Never claim less.
    spread = float(accuracy.spreads.max(initial=0.0))
    errors = np.maximum(errors, noise * spread)
    if problems.rows is None or not is_noisy.any():
        return Regression(Z, squares, errors, n_steps)

    # G's own noise would show in these, so finish them from the rows.
    V, noisy = Z[:, is_noisy], problems.some(is_noisy)
    judge = _Judge(accuracy, floor, 0.0, V.shape[1])
    while True:
        found = noisy.by_rows(V)
        if judge.is_final(V := V - (step := solve(found.gradient)), step):
            break
    Z[:, is_noisy], errors[is_noisy] = V, judge.errors
    squares[is_noisy] = found.squares - column_dots(step, found.gradient)
    squares[squares < (100 * NOISE * sizes) ** 2] = 0.0  # Below what even the rows resolve.
    # Rounding Aᵀr leaves an error that every step repeats, so that no step can reveal it.
    # Unlike a solve's error, it does not grow with the basic solution, as `spreads` may have.
    spread = min(spread, 4 * len(Z.hi) ** 0.5 * accuracy.amplification)
    repeated = UNIT_ROUNDOFF**2 * accuracy.amplification * spread * np.sqrt(squares) / sizes
    return Regression(Z, squares, np.maximum(errors, repeated), n_steps + judge.n_steps)


def explain(
    problems: Problems,
    solve: Solve,
    accuracy: Factored | Iterated,
    start: DD,
    *,
    precise: bool = True,
) -> DD:
    """Return the combinations `start`, less all that the solver's columns explain of them."""
    first = start - solve(problems.gradient(start))
    return regress(problems, solve, accuracy, first, precise=precise).Z


class _Judge:
    """Ends the steps of a factor when the next would not show, or they stop shrinking.

    It also ends them once only the `noise` of their gradients is left to show.
    """

    def __init__(self, accuracy: Factored, floor: float, noise: float, count: int) -> None:
        self.terms = np.ascontiguousarray(accuracy.spreads), accuracy.rate, floor, noise
        self.n_steps, self.found = 0, np.full((4, count), np.inf)
        self.sizes, self.sensitivity, self.errors = self.found[:3]

    def is_final(self, Z: DD, step: DD) -> bool:
        self.n_steps += 1
        return _judge(Z.parts, step.parts, *self.terms, self.found) or self.n_steps == _MAX_STEPS


@kernel
def _judge(
    Z: Strided3, step: Strided3, spreads: In1, rate: float, floor: float, noise: float, found: Out2
) -> bool:
    """Update each problem's size, sensitivity, error and last change. Say if all are settled."""
    contraction, are_settled = 0.0, True  # The first is the relative error of one solve.
    for i in range(len(spreads)):
        contraction = min(max(contraction, rate * spreads[i]), 1.0)
    for j in range(Z.shape[2]):
        size, change = 1.0, 0.0  # As in `_sizes`.
        for i in range(len(spreads)):
            size, change = size + Z[0, i, j] * Z[0, i, j], change + step[0, i, j] * step[0, i, j]
        size, change = math.sqrt(size), math.sqrt(change / size)
        # How much the relative error of the most exposed entry grows with E.
        sensitivity, is_unchanged = 0.0, True
        for i in range(len(spreads)):
            scale = max(abs(Z[0, i, j]), floor * size)
            sensitivity = max(sensitivity, spreads[i] / scale * size)
            is_unchanged &= abs(step[0, i, j]) <= _CONVERGED * scale
        error = contraction * change
        is_all_noise = noise * sensitivity > _CONVERGED and error < _CONVERGED
        if not (rate * change * sensitivity <= _CONVERGED or is_all_noise):
            if change > found[3, j] / 2:  # It has stalled.
                error = change
            else:
                are_settled &= is_unchanged
        found[0, j], found[1, j], found[2, j], found[3, j] = size, sensitivity, error, change
    return are_settled


def _to_ten_digits(problems: Problems, solve: Solve, accuracy: Iterated, Z: DD) -> Regression:
    """Step until the estimated error is small, and Z would be exact for data changed within tol.

    Short of the second, a small singular value could still be hiding from the estimate.
    """
    V, Z, count = Z, Z.copy(), Z.shape[1]
    squares, errors, gains = np.zeros(count), np.ones(count), np.zeros(count)  # A gain is ‖G⁻‖.
    is_open, n_steps = np.ones(count, np.bool_), 1
    lengths = previous = np.full(count, np.inf)
    while True:
        some, sizes = problems.some(is_open), _sizes(V)
        gradient = some.gradient(V)
        slopes, squares[is_open] = _norms(gradient.hi[accuracy.moves]), some.squares(V, gradient)
        r, bound = np.sqrt(squares[is_open]), 0.4 * accuracy.tol
        is_stable = (slopes <= bound * r) | (r <= bound * sizes)
        estimates = np.minimum(10 * gains[is_open] * slopes, lengths) if n_steps > 1 else slopes > 0
        errors[is_open] = np.maximum(estimates / sizes, ~is_stable * 2 * ITERATED_ERROR)
        goes_on = (errors[is_open] > ITERATED_ERROR / 10) & ~(lengths > previous / 2)
        is_open[is_open] = goes_on
        if not is_open.any() or n_steps == _MAX_STEPS:
            break
        step, n_steps = solve(gradient[:, goes_on]), n_steps + 1
        Z[:, is_open] = V = V[:, goes_on] - step
        previous, lengths = lengths[goes_on], _norms(step.hi)
        gains[is_open] = np.maximum(gains[is_open], lengths / np.maximum(slopes[goes_on], NOISE))
    # G's own noise shows in no step.
    noise = WORST_NOISE * np.maximum(gains, accuracy.amplification**2)
    return Regression(Z, squares, np.maximum(errors, noise), n_steps)


def _norms(A: Floats) -> Floats:
    squares: Floats = np.einsum("ij,ij->j", A, A)
    return np.sqrt(squares)


def _sizes(Z: DD) -> Floats:
    """Return ‖D·z‖, with the target or the column to be explained counted as 1."""
    return np.hypot(_norms(Z.hi), 1.0)
