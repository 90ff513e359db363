"""Iterative refinement in double-double: z ← z − G⁻·Aᵀ(A·z − y), for any stand-in G⁻ for G⁻¹.

There is one loop and two rules to stop it. A factor's error is known beforehand, so it goes on to
the last digit. An iteration's is not, so it is judged by its gradient, and goes on to ten digits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD, column_dots
from .._rows.gram import NOISE, WORST_NOISE, LinearMap
from .._runtime.jit import Floats, In1, Mask, Out1, Out2, OutMask, Strided3, kernel
from .columns import column_norms
from .problem import Problem

USUAL_ACCURACY = 1e-14  # A relative error above this is not what a factor promises.
ITERATED_ERROR = 1e-10  # The ten digits that an iteration promises, relative to ‖D·z‖.

_MAX_STEPS = 8  # Each gains 8 digits or more, so one to three are usual.
_STABLE = 4e-15  # The relative change in the data for which an iteration's result is exact.
_CONVERGED = UNIT_ROUNDOFF / 4  # A change this small does not show after rounding.

# Given Z and the step that led to it, returns the gradient for a further step, or None to stop.
StoppingRule: TypeAlias = Callable[[DD, DD], DD | None]


class ErrorBound(NamedTuple):
    """How accurately a factor solves."""

    # Bounds on √diag(G⁻¹), and 0 for a dropped column. An error of E in ‖A·z‖ moves entry i of z
    # by up to E·sensitivities[i].
    sensitivities: Floats
    rate: float  # The error in ‖A·z‖ that a step of refinement leaves, over its length.


class Status(NamedTuple):
    """How some solves went. Only those of an iteration can fall short, or have a limit."""

    n_steps: int = 0
    has_converged: bool = True
    limit: int | None = None  # The steps that a further run is worth, by the pace of these.

    def then(self, later: "Status") -> "Status":
        has_converged = self.has_converged and later.has_converged
        return Status(self.n_steps + later.n_steps, has_converged, later.limit)


# Given B and an earlier run's limit, returns about G⁻·B, and how that went.
Iterate: TypeAlias = Callable[[DD, int | None], tuple[DD, Status]]


class Refined(NamedTuple):
    Z: DD
    squares: Floats  # The residual sums of squares.
    errors: Floats  # Estimates of ‖D·δz‖ / ‖D·z‖.
    status: Status


def _refine(
    first: DD, solve: LinearMap, rule: StoppingRule, most: int = _MAX_STEPS
) -> tuple[DD, int]:
    """Return the refined solution and the number of solves, counting the one that gave `first`."""
    Z, step, n_steps = first, first, 1
    while (gradient := rule(Z, step)) is not None and n_steps < most:
        step = solve(gradient)
        Z, n_steps = Z - step, n_steps + 1
    return Z, n_steps


def refined_solve(times: LinearMap, solve: LinearMap, B: DD, share: float) -> tuple[DD, bool]:
    """Solve times(Z) = B until a step is at most this share of Z. Also say if one was."""
    is_converged = False

    def rule(Z: DD, step: DD) -> DD | None:
        nonlocal is_converged
        is_converged = bool((column_norms(step.hi) <= share * column_norms(Z.hi)).all())
        return None if is_converged else times(Z) - B

    Z, _ = _refine(solve(B), solve, rule)
    return Z, is_converged


def to_last_digit(
    problem: Problem,
    solve: LinearMap,
    bound: ErrorBound,
    amplification: float,
    first: DD,
    precise: bool = True,
) -> Refined:
    """Refine a first solution from G, and then from the rows wherever G's noise would show.

    If `precise`, small coefficients and small residuals come out right, each relative to itself.
    """
    # Coefficients below this share of ‖D·z‖ are refined only as far as one of this size.
    floor, noise = 1e-10 if precise else 1e-3, NOISE * amplification
    judge = _LastDigit(bound, floor, 0.0 if problem.rows is None else noise, first.shape[1])
    is_left_to_rows = False

    def by_G(Z: DD, step: DD) -> DD | None:
        nonlocal is_left_to_rows
        if judge.is_final(Z, step):
            return None
        is_left_to_rows = problem.has_cheap_rows  # They give a better gradient, and sooner.
        return None if is_left_to_rows else problem.gradient(Z)

    Z, n_steps = _refine(first, solve, by_G)
    # Without targets this gives zero, so that a precise Z is always finished from the rows.
    squares, sizes, errors = problem.squares(Z, None), judge.sizes, judge.errors
    sensitivity = float(bound.sensitivities.max(initial=0.0))
    is_noisy = judge.allow_for_G(Z, squares, noise, sensitivity, precise, is_left_to_rows)
    if problem.rows is None or not np.count_nonzero(is_noisy):
        return Refined(Z, squares, errors, Status(n_steps))

    better = _from_rows(problem.some(is_noisy), solve, bound, floor, Z[:, is_noisy])
    Z[:, is_noisy], squares[is_noisy], errors[is_noisy] = better.Z, better.squares, better.errors
    squares[squares < (100 * NOISE * sizes) ** 2] = 0.0  # Below what even the rows resolve.
    # Rounding Aᵀr leaves an error that every step repeats, so that no step can reveal it.
    # Unlike a solve's error, it does not grow with the basic solution, as the bound may have.
    sensitivity = min(sensitivity, 4 * len(Z.hi) ** 0.5 * amplification)
    repeated = UNIT_ROUNDOFF**2 * amplification * sensitivity * np.sqrt(squares) / sizes
    return Refined(Z, squares, np.maximum(errors, repeated), Status(n_steps).then(better.status))


def _from_rows(
    problem: Problem, solve: LinearMap, bound: ErrorBound, floor: float, start: DD
) -> Refined:
    """Take at least one step with the gradient that the rows give."""
    judge, found = _LastDigit(bound, floor, 0.0, start.shape[1]), problem.by_rows(start)
    squares = found.squares

    def rule(Z: DD, step: DD) -> DD | None:
        nonlocal found, squares
        if Z is not start:
            squares = found.squares - column_dots(step, found.gradient)
            if judge.is_final(Z, step):
                return None
            found = problem.by_rows(Z)
        return found.gradient

    Z, n_steps = _refine(start, solve, rule, 2 * _MAX_STEPS)  # G may have taken no step at all.
    return Refined(Z, squares, judge.errors, Status(n_steps - 1))


class _LastDigit:
    """Ends the steps of a factor when the next would not show, or they stop shrinking.

    It also ends them once only the `noise` of their gradients is left to show. For each problem it
    keeps the size ‖D·z‖, an estimate of its relative error, and its exposure. That is the largest
    sensitivityᵢ·‖D·z‖/|zᵢ|, which turns a relative error in ‖A·z‖ into the worst entry's.
    """

    def __init__(self, bound: ErrorBound, floor: float, noise: float, count: int) -> None:
        self._terms = np.ascontiguousarray(bound.sensitivities), bound.rate, floor, noise
        self._found = np.empty((4, count))
        self._found.fill(np.inf)
        self.sizes, self.errors = self._found[0], self._found[2]

    def is_final(self, Z: DD, step: DD) -> bool:
        return _judge(Z.parts, step.parts, *self._terms, self._found)

    def allow_for_G(
        self,
        Z: DD,
        squares: Floats,
        noise: float,
        sensitivity: float,
        precise: bool,
        all_show: bool,
    ) -> Mask:
        """Raise `errors` and the squares to G's noise, and mark the problems that show it."""
        is_noisy = np.empty(len(squares), np.bool_)
        _allow_for_G(Z.parts, noise, sensitivity, precise, all_show, self._found, squares, is_noisy)
        return is_noisy


@kernel
def _allow_for_G(
    Z: Strided3,
    noise: float,
    sensitivity: float,
    precise: bool,
    all_show: bool,
    found: Out2,
    squares: Out1,
    is_noisy: OutMask,
) -> None:
    for j in range(len(squares)):
        square, exposure = found[0, j] * found[0, j], found[1, j]
        is_noisy[j] = all_show or noise * exposure > _CONVERGED
        if precise and NOISE * square > 100 * UNIT_ROUNDOFF * squares[j]:  # Unless z is zero.
            for i in range(Z.shape[1]):
                is_noisy[j] |= Z[0, i, j] != 0.0
        if precise and is_noisy[j] and squares[j] < WORST_NOISE * square:
            squares[j] = WORST_NOISE * square  # Never claim less.
        if found[2, j] < noise * sensitivity:
            found[2, j] = noise * sensitivity


@kernel
def _judge(
    Z: Strided3,
    step: Strided3,
    sensitivities: In1,
    rate: float,
    floor: float,
    noise: float,
    found: Out2,
) -> bool:
    """Update each problem's size, exposure, error and last change. Say if all are settled."""
    contraction, are_settled = 0.0, True  # The first is the relative error of one solve.
    for i in range(len(sensitivities)):
        contraction = min(max(contraction, rate * sensitivities[i]), 1.0)
    for j in range(Z.shape[2]):
        size, change = 1.0, 0.0  # The target counts as an entry of 1.
        for i in range(len(sensitivities)):
            size, change = size + Z[0, i, j] * Z[0, i, j], change + step[0, i, j] * step[0, i, j]
        size, change = math.sqrt(size), math.sqrt(change / size)
        exposure, is_unchanged = 0.0, True
        for i in range(len(sensitivities)):
            scale = max(abs(Z[0, i, j]), floor * size)
            exposure = max(exposure, sensitivities[i] / scale * size)
            is_unchanged &= abs(step[0, i, j]) <= _CONVERGED * scale
        error = contraction * change
        is_all_noise = noise * exposure > _CONVERGED and error < _CONVERGED
        if not (rate * change * exposure <= _CONVERGED or is_all_noise):
            if change > found[3, j] / 2:  # It has stalled.
                error = change
            else:
                are_settled &= is_unchanged
        found[0, j], found[1, j], found[2, j], found[3, j] = size, exposure, error, change
    return are_settled


def to_ten_digits(
    problem: Problem,
    iterate: Iterate,
    unknowns: Mask,
    amplification: float,
    most_gain: float,
    first: DD,
    status: Status,
) -> Refined:
    """Refine a first solution by an iteration that solves for the columns marked `unknowns`.

    `status` is that of the first solve. Once one has fallen short, a further one would too.
    """
    judge = _TenDigits(problem, unknowns, first.shape[1])

    def solve(B: DD) -> DD:
        nonlocal status
        step, latest = iterate(B, status.limit)
        status = status.then(latest)
        return step

    def rule(Z: DD, step: DD) -> DD | None:
        gradient = judge(Z, step)
        return gradient if status.has_converged else None

    Z, _ = _refine(first, solve, rule)
    noise = WORST_NOISE * np.maximum(judge.gains, amplification**2)  # G's own shows in no step.
    errors = np.maximum(judge.errors, noise)
    # A solution that magnifies by more may have fitted the data's rounding.
    errors[np.maximum(np.sqrt(judge.gains), column_norms(Z.hi)) > most_gain] = 1.0
    return Refined(Z, judge.squares, errors, status)


class _TenDigits:
    """Ends the steps when the estimated error is small, and Z is exact for data rounded anew.

    Short of the second, a small singular value could still be hiding from the estimate. It also
    ends them when they stop shrinking.
    """

    def __init__(self, problem: Problem, unknowns: Mask, count: int) -> None:
        self.problem, self.unknowns = problem, unknowns
        self.squares, self.errors = np.zeros(count), np.ones(count)
        self.gains = np.zeros(count)  # The most that a solve has magnified a gradient: about ‖G⁻‖.
        self._is_open = np.ones(count, np.bool_)
        self._lengths = np.full(count, np.inf)  # Of the last steps.
        self._slopes: Floats | None = None  # The norms of the gradients that gave them.

    def __call__(self, Z: DD, step: DD) -> DD | None:
        gradient = self.problem.gradient(Z)
        slopes = column_norms(gradient.hi[self.unknowns])
        self.squares = self.problem.squares(Z, gradient)
        estimates, has_stalled = 1.0 * (slopes > 0), np.zeros(len(slopes), np.bool_)
        if self._slopes is not None:
            lengths = column_norms(step.hi)
            self.gains = np.maximum(self.gains, lengths / np.maximum(self._slopes, NOISE))
            estimates = np.minimum(10 * self.gains * slopes, lengths)
            has_stalled, self._lengths = lengths > self._lengths / 2, lengths

        sizes, residuals = np.hypot(column_norms(Z.hi), 1.0), np.sqrt(self.squares)
        is_stable = (slopes <= _STABLE * residuals) | (residuals <= _STABLE * sizes)
        errors = np.maximum(estimates / sizes, np.where(is_stable, 0.0, 2 * ITERATED_ERROR))
        self.errors = np.where(self._is_open, errors, self.errors)
        self._is_open &= (errors > ITERATED_ERROR / 10) & ~has_stalled
        self._slopes = slopes
        # A problem that is done gets a gradient of zero, which costs an iteration nothing.
        return gradient.scaled(self._is_open.astype(float)) if self._is_open.any() else None
