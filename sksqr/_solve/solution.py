"""Solve a problem with a factor: one solve, refinement, and the way back to the caller's units."""

from typing import NamedTuple

import numpy as np

from .._kernels.dd import DD
from .._kernels.powers import ldexp, unscaled
from .._rows.gram import NOISE
from .._rows.moments import Statistics
from .._runtime.jit import Floats
from .._runtime.warn import warn
from .diagnosis import shortfalls
from .factor import Factor
from .options import Options
from .problem import Problem
from .refinement import USUAL_ACCURACY, ErrorBound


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

    bound = _bound_with_least_norm(factor) if is_moved else factor.bound
    is_rough = is_moved and gram.tol > USUAL_ACCURACY  # The null vectors may be so only to tol.
    if is_rough and not factor.is_exact:
        # A step along them leaves a gradient, which would hide the one that judges an iteration.
        refined = factor.refine(problem, factor.solve, bound, factor.solve(problem.cross))
        refined = refined._replace(Z=factor.least_norm(refined.Z))
    else:
        refined = factor.refine(problem, step, bound, step(problem.cross))
    Z, squares, error = refined.Z, refined.squares, float(refined.errors.max())
    if is_rough:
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


def _bound_with_least_norm(factor: Factor) -> ErrorBound:
    """The step to least norm moves the free columns too, and is only as good as its vectors."""
    sensitivities, amplification, rate = factor.bound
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
