"""Solve a problem with a factor: one solve, refinement, and the way back to the caller's units."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.csr import NONE
from .._kernels.dd import DD
from .._kernels.powers import ldexp, unscaled
from .._rows import Source
from .._rows.gram import NOISE
from .._rows.moments import Statistics
from .._runtime.jit import Floats
from .._runtime.warn import warn
from .._solve.columns import column_norms
from .._solve.explicit import ExplicitFactor
from .._solve.factor import Factor
from .._solve.least_norm import harmless_step
from .._solve.null_space import INVISIBLE
from .._solve.options import Options
from .._solve.problem import Problem
from .._solve.refinement import ITERATED_ERROR, USUAL_ACCURACY, Refined, Status
from .._sparse.elimination import probes
from .diagnosis import shortfalls, single_pass_warning
from .exact_sums import ExactSums, are_exact

_PROBES = 3  # A sparse solve for one column costs as much as for four.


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

    def warn(self) -> None:
        for message in self.warnings:
            warn(message)


def solve(factor: Factor, problem: Problem, statistics: Statistics, options: Options) -> Solution:
    """Return the solution of least norm, or else the one with zeros for the dropped columns."""
    assert problem.targets is not None
    gram, to_refine = problem.gram, problem
    if problem.rows is None and single_pass_warning(factor) and are_exact(factor, statistics):
        to_refine = replace(problem, rows=cast(Source, ExactSums(problem)))
    refined, has_rows = _minimise(factor, to_refine, options.min_norm), to_refine.rows is not None
    Z, squares, error = refined.Z, refined.squares, float(refined.errors.max())
    promised = USUAL_ACCURACY if factor.is_exact else ITERATED_ERROR
    units = gram.targets.exponents[problem.targets]
    return Solution(
        coefficients=unscaled(Z.hi, units - gram.exponents[:, None], "A coefficient"),
        residual_norms=ldexp(np.sqrt(squares), units),
        n_steps=max(refined.status.n_steps + (0 if factor.is_exact else factor.setup.n_steps), 1),
        error=error,
        is_accepted=not factor.is_implicit or error <= promised,
        warnings=shortfalls(factor, problem, statistics, options, refined, has_rows),
        shift=factor.shift,
        n_passes=factor.n_passes,
    )


def _minimise(factor: Factor, problem: Problem, min_norm: bool) -> Refined:
    """Solve once, refine, and take as much of the step to least norm as leaves the fit alone."""
    basic, status, sensitivities = _first_solution(factor, problem.cross)
    if not (min_norm and len(factor.null)):
        return _with_sensitivities(factor, sensitivities).refined(problem, basic, status)
    step, least = harmless_step(factor.least_norm, problem, basic)
    # The error is in proportion to the basic solution, which can be the larger.
    growths = np.abs(basic.hi).max(axis=0) / np.maximum(np.abs(least.hi).max(axis=0), 1.0)
    factor = _with_sensitivities(factor, sensitivities * max(growths.max(), 1.0))
    roughest = step.given.ratios.max(initial=0.0)
    # The basic solution can be far larger than the least, whose digits then need refining in their
    # own right. A rough vector would leave a gradient and stall that, so its step comes last.
    if roughest <= (INVISIBLE if factor.is_exact else USUAL_ACCURACY):
        return factor.refined(problem, least, status, step)
    found = factor.refined(problem, basic, status)
    Z = step(found.Z)
    squares = (
        found.squares if roughest <= USUAL_ACCURACY else _true_squares(problem, Z, found.squares)
    )
    return found._replace(Z=Z, squares=squares)


def _first_solution(factor: Factor, B: DD) -> tuple[DD, Status, Floats]:
    """Return G⁻·B, how that went, and how far an error carries in each entry, if that is measured.

    A sparse factor's `bound` has only the trace of G⁻ to go by. Random columns beside B cost its
    solve nothing, and spare a large panel a second pass over its rows.
    """
    if (
        factor.method != "elimination"
        or factor.is_implicit
        or factor.gram.U.height
        or factor.T.hi.size
    ):
        return *factor.iterate(B, None), NONE
    n, count = B.shape
    both = factor.solve(B.beside(DD.of(probes(n)[:, :_PROBES])))
    sensitivities = column_norms(both.hi[:, count:].T) / max(factor.amplification, 1.0)
    return both[:, :count], Status(), sensitivities


def _with_sensitivities(factor: Factor, sensitivities: Floats) -> Factor:
    if isinstance(factor, ExplicitFactor) and len(sensitivities):
        return replace(factor, bound=factor.bound._replace(sensitivities=sensitivities))
    return factor


def with_all_digits(factor: Factor, problem: Problem, Z: DD) -> DD:
    """Take a solution of 16 digits or more to those of a double-double, as small residuals need."""
    if not factor.is_exact:
        return Z
    is_noisy = problem.rows is not None and NOISE * factor.amplification**2 > UNIT_ROUNDOFF
    for _ in range(2 if is_noisy else 1):  # Where G's noise shows, a step gains as few as 8 digits.
        Z = Z - factor.solve(problem.by_rows(Z).gradient if is_noisy else problem.gradient(Z))
    return Z


def _true_squares(problem: Problem, Z: DD, squares: Floats) -> Floats:
    """Recompute the residuals' squares, without taking them to be orthogonal to every column.

    The step to least norm may have followed vectors that are null only roughly.
    """
    found = problem.squares(Z, problem.gradient(Z))
    is_resolved = NOISE * (1 + np.square(Z.hi).sum(axis=0)) < USUAL_ACCURACY * found
    return np.where(is_resolved, found, squares)
