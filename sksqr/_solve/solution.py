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
from .refinement import USUAL_ACCURACY


class Solution(NamedTuple):
    """In the caller's units, with a row for each column of [1, X] and a column for each target."""

    coefficients: Floats
    residual_norms: Floats
    n_steps: int
    error: float  # An estimate of the relative error.
    is_accepted: bool  # If not, another method may do better. If so, it may still have warnings.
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
    gram, to_least_norm = problem.gram, options.min_norm and len(factor.null) > 0
    refined = factor.minimise(problem, to_least_norm)
    Z, squares, error = refined.Z, refined.squares, float(refined.errors.max())
    if to_least_norm and factor.has_loose_tol:
        squares = _true_squares(problem, Z, squares)
    units = gram.targets.exponents[problem.targets]
    return Solution(
        coefficients=unscaled(Z.hi, units - gram.exponents[:, None], "A coefficient"),
        residual_norms=ldexp(np.sqrt(squares), units),
        n_steps=refined.status.n_steps,
        error=error,
        is_accepted=error <= factor.required_accuracy,
        warnings=shortfalls(factor, problem, statistics, options, refined),
        shift=factor.shift,
        n_passes=factor.n_passes,
    )


def _true_squares(problem: Problem, Z: DD, squares: Floats) -> Floats:
    """Recompute the residuals' squares, without taking them to be orthogonal to every column.

    Under a large tol, the step to least norm follows vectors that are null only roughly.
    """
    found = problem.squares(Z, problem.gradient(Z))
    is_resolved = NOISE * (1 + np.square(Z.hi).sum(axis=0)) < USUAL_ACCURACY * found
    return np.where(is_resolved, found, squares)
