"""Least squares from moments: try the plan's methods in turn, refine, and say what fell short."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._cholesky_qr.factorisation import unscaled
from .._cholesky_qr.gram import NOISE
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._kernels.loading import COUNT
from .._kernels.powers import ldexp
from .._rows import Source
from .._rows.moments import largest_entries
from .._runtime.jit import Floats, Integers
from .._runtime.lazy import cached_property
from .._sparse.cholesky import SparseCholesky
from .._sparse.definite import SparseInverse
from .._sparse.elimination import probes
from .._sparse.structure import Counts
from .eliminated import sparse_factor
from .factor import Factor, Settings
from .krylov import Stalled
from .least_norm import LeastNorm
from .plan import Attempt, attempts
from .reading import AnyMoments
from .refinement import ITERATED_ERROR, AnyGram, Factored, Iterated, Problems, regress

# A relative error above this is not the accuracy that a factor promises.
_USUAL_ACCURACY = 1e-14
# Rounding the coefficients may move the fitted values by this much before it is worth a warning.
_TOLERABLE_CANCELLATION = 1e-8
_MODEST = 100  # Coefficients up to this many times y, or the basic ones, cannot cancel much.
_TOLERABLE_ROUGHNESS = 1000  # Times tol, by which the kept columns may miss a dropped one.
_TOLERABLE_AMPLIFICATION = 1e11  # From keeping the caller's columns, where others would do better.
_SPARE_LANES = 3  # A sparse solve for one column costs as much as for four.
_MOST_RETESTS = 5  # Each costs a factorisation. After these, an excluded column stays excluded.
# Up to here even a dense factor takes a second or so and under 1 GB.
MOST_COLUMNS_FOR_DIRECT = 2000


class Request(NamedTuple):
    settings: Settings
    min_norm: bool
    is_sparse: bool  # Whether X came as a sparse matrix.
    may_iterate: bool


def is_worth_iterating(shape: tuple[int, int], is_sparse: bool) -> bool:
    """Whether X is so large that, given the choice, its factor should not be formed at any cost."""
    m, n = shape
    return n > MOST_COLUMNS_FOR_DIRECT and (is_sparse or n > m)


class Solution(NamedTuple):
    """In the caller's units, with a row for each column of [1, X] and a column for each target."""

    coefficients: Floats
    residual_norms: Floats
    n_steps: int
    error: float  # An estimate of the relative error.
    warnings: list[str]


class Solver:
    """Solves with a factor for least norm, or else for zeros in the columns that it left out."""

    def __init__(self, factor: Factor, ones: int, exponents: Integers, min_norm: bool) -> None:
        self.factor, self.ones, self.exponents = factor, ones, exponents
        self.has_taken_over = False  # From a method that fell short.
        self.has_least_norm = min_norm and len(factor.null) > 0

    @cached_property
    def _least_norm(self) -> LeastNorm:
        return LeastNorm(self.factor.null, self.ones, self.exponents)

    def step(self, B: DD) -> DD:
        """Return G⁻·B."""
        Z = self.factor.solve(B)
        return self._least_norm(Z) if self.has_least_norm else Z

    def solve(self, problems: Problems) -> Solution:
        assert problems.targets is not None
        first, accuracy = self._first_step(problems)
        Z, squares, errors, n_steps = regress(problems, self.step, accuracy, first)
        error, warnings = float(errors.max()), []
        if isinstance(accuracy, Factored) and error > _USUAL_ACCURACY and problems.rows is not None:
            cause = (
                "the dropped columns are only roughly dependent, which blurs the step to least "
                'norm. Lower tol, or use QRLeastSquares(solution="basic").'
                if self._is_rough and accuracy.amplification**2 * NOISE < _USUAL_ACCURACY
                else "the residual is large and the kept columns are nearly dependent (about "
                f"{accuracy.amplification:.0e} after scaling). Raise tol or alpha."
            )
            warnings.append(
                f"Iterative refinement stopped at a relative error of about {error:.0e}, because "
                + cause
            )
        if self._is_rough and isinstance(accuracy, Factored):
            squares = _true_squares(problems, Z, squares)
        if (cancellation := self._cancellation(problems, Z)) > _TOLERABLE_CANCELLATION:
            warnings.append(
                "The minimum-norm coefficients cancel, so predictions have a relative error of "
                f"about {min(cancellation, 1):.0e}: dependent columns differ greatly in "
                'scale. Scale the columns, or use QRLeastSquares(solution="basic").'
            )
        if (roughness := self.factor.null.roughness) > _TOLERABLE_ROUGHNESS * self.factor.null.tol:
            warnings.append(
                f"The kept columns give a dropped one only to a relative error of {roughness:.0e}, "
                "because they are nearly dependent themselves, and too many to choose again by "
                "pivoting. The result is that for X changed by as much. Raise tol or alpha."
            )
        moments = problems.gram.moments
        exponents = moments.exponents[moments.n_design + problems.targets]
        coefficients = unscaled(Z.hi, exponents - self.exponents[:, None], "A coefficient")
        return Solution(coefficients, ldexp(np.sqrt(squares), exponents), n_steps, error, warnings)

    @property
    def _is_rough(self) -> bool:
        """Whether the step to least norm may follow vectors that are null only roughly."""
        return self.has_least_norm and self.factor.null.tol > _USUAL_ACCURACY

    def _first_step(self, problems: Problems) -> tuple[DD, Factored | Iterated]:
        """Solve once, and say how accurate that and any later step is."""
        factor, accuracy = self.factor, self.factor.accuracy
        if isinstance(accuracy, Iterated):
            return self.step(problems.cross), accuracy
        if factor.T.shape[1] or triangle_of(factor) is None:
            first, spreads = self.step(problems.cross), accuracy.spreads
        else:
            first, spreads = self._probed_step(problems.cross, accuracy.amplification)
        if not self.has_least_norm:
            return first, accuracy._replace(spreads=spreads)
        # The step to least norm moves the free columns too, and is only as good as its vectors.
        spreads = np.where(factor.kept | (problems.gram.norms == 0), spreads, spreads.max())
        return first, Factored(spreads, accuracy.amplification, accuracy.rate + factor.null.error)

    def _probed_step(self, B: DD, amplification: float) -> tuple[DD, Floats]:
        """Return `step`, and spreads measured on random columns that ride along with B.

        They show how far G⁻ carries an error to each entry. That is often far less than its trace
        allows, which can spare a second step.
        """
        n, count = B.shape
        both = self.factor.solve(B.beside(DD.of(probes(n)[:, :_SPARE_LANES])))
        basic, samples = both[:, :count], both.hi[:, count:]
        Z = self._least_norm(basic) if self.has_least_norm else basic
        # The error is in proportion to the basic solution, which can be much the larger.
        growths = np.abs(basic.hi).max(axis=0) / np.maximum(np.abs(Z.hi).max(axis=0), 1.0)
        reach = np.sqrt(np.einsum("ij,ij->i", samples, samples))
        return Z, reach * (max(growths.max(), 1.0) / max(amplification, 1.0))

    def _cancellation(self, problems: Problems, Z: DD) -> float:
        """Return the relative change in the fitted values that least norm adds, if it matters.

        It comes from rounding large coefficients, or from a long step along a vector that is null
        only to within tol.
        """
        sizes = np.abs(Z.hi).max(axis=0)
        if not self.has_least_norm or sizes.max() <= _MODEST:
            return 0.0
        is_factored, change = isinstance(self.factor.accuracy, Factored), 0.0
        if not is_factored and UNIT_ROUNDOFF * sizes.max() <= _TOLERABLE_CANCELLATION:
            return 0.0
        basic = self.factor.solve(problems.cross)
        if is_factored:
            own, least = (problems.squares(V, problems.gradient(V)) for V in (Z, basic))
            change = math.sqrt((own - least).max(where=own > 1.02 * least, initial=0.0))
            change *= change > _MODEST * self.factor.null.tol
        is_larger = sizes > _MODEST * np.linalg.norm(basic.hi, axis=0)
        return max(change, UNIT_ROUNDOFF * float(sizes.max(where=is_larger, initial=0.0)))


def _true_squares(problems: Problems, Z: DD, squares: Floats) -> Floats:
    """Mend the residuals' squares, which took the residuals to be orthogonal to all columns."""
    found = problems.squares(Z, problems.gradient(Z))
    is_resolved = NOISE * (1 + np.square(Z.hi).sum(axis=0)) < _USUAL_ACCURACY * found
    return np.where(is_resolved, found, squares)


def triangle_of(factor: Factor) -> SparseCholesky | None:
    """Return L if L·Lᵀ is the whole of G's eliminated block, with no long rows kept aside."""
    if isinstance(factor.leading, SparseInverse) and not factor.leading.U.height:
        return factor.leading.triangle
    return None


def factorise(moments: AnyMoments, rows: Source, request: Request) -> tuple[Factor, AnyGram]:
    """Return the factor that `solve` would use for least norm without iterating, and its G."""
    attempt = next(attempts(moments, rows, request.settings, request.is_sparse, False))
    return attempt.make(), attempt.problems.gram


def solve(
    moments: AnyMoments, rows: Source | None, targets: Integers, request: Request
) -> tuple[Solver, Solution]:
    """Return the first method's answer that converges, or else the best that iterating can do."""
    settings, first = request.settings, None
    plan = attempts(moments, rows, settings, request.is_sparse, request.may_iterate)
    for n_failures, attempt in enumerate(plan):
        first = first or (attempt if attempt.budget else None)
        try:
            solver, solution = _carry_out(attempt, targets, request)
        except Stalled:
            continue
        if isinstance(solver.factor.accuracy, Factored) or solution.error <= ITERATED_ERROR:
            settings.log.say(f"solved in {solution.n_steps} steps, to {solution.error:.0e}")
            solver.has_taken_over = n_failures > 0 and attempt.counts is not None
            hidden = _hidden_rows(solver.factor, attempt.problems._replace(rows=rows))
            return solver, solution._replace(warnings=hidden + solution.warnings)
    assert first is not None
    assert first.budget is not None
    first.budget.is_strict = False
    solver, solution = _carry_out(first, targets, request)
    failure = (
        f"The iterative solver did not converge in {solution.n_steps:,} steps: the relative error "
        f"in the coefficients is {min(max(solution.error, ITERATED_ERROR), 1):.0e} or more. X is "
        "too ill-conditioned to iterate on, and its factor would fill in beyond minutes of work or "
        'beyond memory. Raise alpha, or remove rare columns, or use solver="direct" with verbose=1 '
        "to see what the factor would take."
    )
    return solver, solution._replace(warnings=[failure])


def _carry_out(attempt: Attempt, targets: Integers, request: Request) -> tuple[Solver, Solution]:
    factor, gram = attempt.make(), attempt.problems.gram
    if attempt.counts is not None and not request.min_norm:
        factor = _in_callers_order(factor, attempt.problems, attempt.counts, request.settings)
    solver = Solver(factor, gram.moments.ones, gram.exponents, request.min_norm)
    solution = solver.solve(attempt.problems._replace(targets=targets))
    if attempt.budget is not None:
        solution = solution._replace(n_steps=max(sum(attempt.budget.taken), 1))
    return solver, solution


def _in_callers_order(
    factor: Factor, problems: Problems, counts: Counts, settings: Settings
) -> Factor:
    """Return a sparse factor without the columns that a sweep in the caller's order drops.

    Elimination dropped what came last in its own order. Its null vectors tell which columns to
    exclude instead. A factor without those can find others dependent, and then a column that was
    excluded as a combination of these must be tested again. If the caller's order keeps columns so
    nearly dependent that rank or digits are lost, the elimination's choice stands.
    """
    first = factor
    excluded, n_rounds = factor.null[np.zeros(len(factor.null), np.bool_)], 0
    while len(factor.null):
        found, N = factor.null.in_callers_order(), excluded.vectors
        is_stale = N.over_rows(np.logical_or, np.isin(N.columns, found.free), False)
        is_stale &= n_rounds < _MOST_RETESTS
        is_left_out = (found.free == factor.null.free) & ~factor.kept[found.free]
        excluded, n_rounds = excluded[~is_stale] + found, n_rounds + 1
        if is_left_out.all() and not is_stale.any():
            break
        settings.log.say("factoring again, without the columns to drop")
        factor = sparse_factor(problems, counts, settings, excluded.free)
    most = max(_TOLERABLE_AMPLIFICATION, 1e3 * first.accuracy.amplification)
    if (
        len(excluded) > len(first.null)
        or excluded.roughness > _TOLERABLE_ROUGHNESS * settings.tol
        or factor.accuracy.amplification > most
    ):
        null = first.null.keeping_first()
        if not len((again := sparse_factor(problems, counts, settings, null.free)).null):
            return replace(again, null=null)
    return replace(factor, null=excluded)


def _hidden_rows(factor: Factor, problems: Problems) -> list[str]:
    """Warn if some rows are too light for the rank test, and they contradict its verdict."""
    moments, null = problems.gram.moments, factor.null
    share = moments.least_weight / moments.total_weight
    if not 0 < math.sqrt(moments.least_weight) < 100 * null.tol * math.sqrt(moments.total_weight):
        return []
    is_even = moments.least_weight * moments.n_rows * 100 > moments.total_weight
    if is_even or not len(chosen := np.flatnonzero(null.growths)):
        return []
    if problems.rows is not None:
        V = null.mixtures(chosen, np.zeros(len(chosen), np.int64))
        entries = ldexp(largest_entries(moments.survey), -moments.exponents)[: moments.n_design]
        counts = moments.survey[COUNT, : moments.n_design] / moments.least_weight
        # A bound on ‖D·v‖ without the weights.
        size = math.sqrt((entries * V.hi[:, 0]) ** 2 @ np.minimum(counts, moments.n_rows))
        V = V.scaled(ldexp(1.0, -math.frexp(size)[1]))
        found = problems.rows.residuals(V, moments.exponents, None, False)
        if found.squares[0] <= (100 * null.tol) ** 2:
            return []
    return [
        f"The lightest row has only {share:.0e} of the total sample_weight. Such rows are lost in "
        "the rounding of the heavy ones, so columns that only they tell apart were taken for "
        "dependent, and their coefficients may be wrong. Narrow the range of the weights, or pass "
        "X as float64."
    ]
