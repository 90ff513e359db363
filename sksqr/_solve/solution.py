"""Solve a problem with a factor: one solve, refinement, and the way back to the caller's units."""

from typing import NamedTuple

import numpy as np

from .._kernels.dd import DD
from .._kernels.powers import ldexp, unscaled
from .._rows.gram import NOISE
from .._rows.moments import Statistics
from .._runtime.jit import Floats
from .._runtime.warn import warn
from .._sparse.definite import SparseInverse
from .._sparse.elimination import probes
from .columns import column_norms
from .diagnosis import shortfalls
from .factor import Factor
from .options import Options
from .problem import Problem
from .refinement import USUAL_ACCURACY, ErrorBound

_PROBES = 3  # A sparse solve for one column costs as much as for four.


class Solution(NamedTuple):
    """In the caller's units, with a row for each column of [1, X] and a column for each target."""

    coefficients: Floats
    residual_norms: Floats
    n_steps: int
    error: float  # An estimate of the relative error.
    has_converged: bool  # If not, another method may do better.
    warnings: list[str]
    shift: float  # These two are the factor's.
    n_passes: int
    is_fallback: bool = False  # Whether an earlier method fell short.

    def warn(self) -> None:
        for message in self.warnings:
            warn(message)


def solve(factor: Factor, problem: Problem, statistics: Statistics, options: Options) -> Solution:
    """Return the solution of least norm, or else the one with zeros for the dropped columns."""
    assert problem.targets is not None
    gram, is_moved = problem.gram, options.min_norm and len(factor.null) > 0

    def step(B: DD) -> DD:
        Z = factor.solve(B)
        return factor.least_norm(Z) if is_moved else Z

    basic, bound = _first_solve(factor, problem.cross)
    first = factor.least_norm(basic) if is_moved else basic
    if is_moved:
        bound = _bound_with_least_norm(factor, bound, basic, first)
    # With float32 data or a caller's tol, the null vectors may be null only to within that.
    has_loose_tol = is_moved and gram.tol > USUAL_ACCURACY
    if has_loose_tol and not factor.is_exact:
        # A step along them leaves a gradient, which would hide the one that judges an iteration.
        refined = factor.refine(problem, factor.solve, bound, basic)
        refined = refined._replace(Z=factor.least_norm(refined.Z))
    else:
        refined = factor.refine(problem, step, bound, first)
    Z, squares, error = refined.Z, refined.squares, float(refined.errors.max())
    if has_loose_tol:
        squares = _true_squares(problem, Z, squares)
    units = gram.targets.exponents[problem.targets]
    return Solution(
        coefficients=unscaled(Z.hi, units - gram.exponents[:, None], "A coefficient"),
        residual_norms=ldexp(np.sqrt(squares), units),
        n_steps=refined.n_steps,
        error=error,
        has_converged=error <= factor.required_accuracy,
        warnings=shortfalls(factor, problem, statistics, options, refined),
        shift=factor.shift,
        n_passes=factor.n_passes,
    )


def _is_one_triangle(factor: Factor) -> bool:
    """Whether G = L·Lᵀ by elimination alone, with no dense core and no long rows."""
    is_eliminated = isinstance(factor.leading, SparseInverse) and not factor.gram.U.height
    return is_eliminated and not factor.T.shape[1]


def _first_solve(factor: Factor, B: DD) -> tuple[DD, ErrorBound]:
    """Return G⁻·B, and a bound for the steps that refine it.

    Elimination bounds every entry's sensitivity by the trace of G⁻. Random columns beside B measure
    how far an error really carries, which spares a large panel a second pass over its rows.
    """
    if not _is_one_triangle(factor):
        return factor.solve(B), factor.bound
    n, count = B.shape
    both = factor.solve(B.beside(DD.of(probes(n)[:, :_PROBES])))
    reach = column_norms(both.hi[:, count:].T) / max(factor.bound.amplification, 1.0)
    return both[:, :count], factor.bound._replace(sensitivities=reach)


def _bound_with_least_norm(factor: Factor, bound: ErrorBound, basic: DD, Z: DD) -> ErrorBound:
    """The step from `basic` to Z moves the free columns too, and is only as good as its vectors."""
    sensitivities, amplification, rate = bound
    if _is_one_triangle(factor):
        # The error that was measured is in proportion to the basic solution, which can be larger.
        growths = np.abs(basic.hi).max(axis=0) / np.maximum(np.abs(Z.hi).max(axis=0), 1.0)
        sensitivities = sensitivities * max(growths.max(), 1.0)
    is_free = ~factor.kept & (factor.gram.norms > 0)
    sensitivities = np.where(is_free, sensitivities.max(), sensitivities)
    return ErrorBound(sensitivities, amplification, rate + factor.null.error)


def _true_squares(problem: Problem, Z: DD, squares: Floats) -> Floats:
    """Recompute the residuals' squares, without taking them to be orthogonal to every column.

    Under a large tol, the step to least norm follows vectors that are null only roughly.
    """
    found = problem.squares(Z, problem.gradient(Z))
    is_resolved = NOISE * (1 + np.square(Z.hi).sum(axis=0)) < USUAL_ACCURACY * found
    return np.where(is_resolved, found, squares)
