"""Every way in which a solution can fall short of its usual accuracy, in words for the user."""

import math

import numpy as np

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._kernels.loading import COUNT
from .._kernels.powers import ldexp
from .._rows.gram import NOISE, WORST_NOISE
from .._rows.moments import Statistics, largest_entries
from .columns import column_norms
from .factor import Factor
from .null_space import TOLERABLE_ROUGHNESS
from .problem import Problem
from .refinement import ITERATED_ERROR, USUAL_ACCURACY, Refined
from .repairs.rounding import mixtures

# Rounding the coefficients may move the fitted values by this much before it is worth a warning.
_TOLERABLE_CANCELLATION = 1e-8
_MODEST = 100  # Coefficients up to this many times y, or the basic ones, cannot cancel much.
# Up to this amplification, the Gram matrix alone gives the usual 13 to 14 digits.
_ONE_LOOK_LIMIT = 1e8


def shortfalls(
    factor: Factor, problem: Problem, statistics: Statistics, refined: Refined, is_moved: bool
) -> list[str]:
    """Return the warnings. `is_moved` says whether the solution took a step to least norm."""
    error = float(refined.errors.max())
    if not factor.is_exact and not error <= ITERATED_ERROR:
        return [_not_converged(refined.n_steps, error)]
    found = [
        _hidden_rows(factor, problem, statistics),
        one_look(factor) if problem.rows is None else _stopped_early(factor, error, is_moved),
        _cancellation(factor, problem, refined.Z) if is_moved else None,
        _rough_columns(factor),
    ]
    return [message for message in found if message]


def _not_converged(n_steps: int, error: float) -> str:
    return (
        f"The iterative solver did not converge in {n_steps:,} steps: the relative error "
        f"in the coefficients is {min(error, 1):.0e} or more. X is "
        "too ill-conditioned to iterate on, and its factor would fill in beyond minutes of work or "
        'beyond memory. Raise alpha, or remove rare columns, or use solver="direct" with verbose=1 '
        "to see what the factor would take."
    )


def one_look(factor: Factor) -> str | None:
    """A factor this ill-conditioned needed the rows, and they could not be read again."""
    if not factor.is_exact or (amplification := factor.bound.amplification) <= _ONE_LOOK_LIMIT:
        return None
    # A power of ten, so that Python shows the warning once rather than for every batch.
    error = 10.0 ** min(math.ceil(math.log10(WORST_NOISE * amplification**2)), 0)
    return (
        "partial_fit sees each row once, which is not enough for columns this "
        f"ill-conditioned: the relative error may reach {error:.0e}. Subtract large "
        "offsets from the columns, or use fit, on a Dask array if need be."
    )


def _stopped_early(factor: Factor, error: float, is_moved: bool) -> str | None:
    if not factor.is_exact or error <= USUAL_ACCURACY:
        return None
    amplification = factor.bound.amplification
    if is_moved and amplification**2 * NOISE < USUAL_ACCURACY < factor.gram.tol:
        cause = (
            "the dropped columns are only roughly dependent, which blurs the step to least "
            'norm. Lower tol, or use QRLeastSquares(solution="basic").'
        )
    else:
        cause = (
            "the residual is large and the kept columns are nearly dependent (about "
            f"{amplification:.0e} after scaling). Raise tol or alpha."
        )
    return f"Iterative refinement stopped at a relative error of about {error:.0e}, because {cause}"


def _cancellation(factor: Factor, problem: Problem, Z: DD) -> str | None:
    """Least norm can change the fitted values.

    That comes of rounding large coefficients, or of a long step along a vector that is null only
    to within tol.
    """
    sizes = np.abs(Z.hi).max(axis=0)
    if sizes.max() <= (_MODEST if factor.is_exact else _TOLERABLE_CANCELLATION / UNIT_ROUNDOFF):
        return None
    basic = factor.solve(problem.cross)
    is_larger = sizes > _MODEST * column_norms(basic.hi)
    change = UNIT_ROUNDOFF * float(sizes.max(where=is_larger, initial=0.0))
    if factor.is_exact:
        own, least = (problem.squares(V, problem.gradient(V)) for V in (Z, basic))
        rise = math.sqrt((own - least).max(where=own > 1.02 * least, initial=0.0))
        if rise > _MODEST * factor.gram.tol:
            change = max(change, rise)
    if change <= _TOLERABLE_CANCELLATION:
        return None
    return (
        "The minimum-norm coefficients cancel, so predictions have a relative error of "
        f"about {min(change, 1):.0e}: dependent columns differ greatly in "
        'scale. Scale the columns, or use QRLeastSquares(solution="basic").'
    )


def _rough_columns(factor: Factor) -> str | None:
    if (roughness := factor.null.roughness) <= TOLERABLE_ROUGHNESS * factor.gram.tol:
        return None
    return (
        f"The kept columns give a dropped one only to a relative error of {roughness:.0e}, "
        "because they are nearly dependent themselves, and too many to choose again by "
        "pivoting. The result is that for X changed by as much. Raise tol or alpha."
    )


def _hidden_rows(factor: Factor, problem: Problem, statistics: Statistics) -> str | None:
    """Some rows are too light for the rank test, and they contradict its verdict."""
    gram, null = factor.gram, factor.null
    least, total = statistics.least_weight, statistics.total_weight
    if not 0 < math.sqrt(least) < 100 * gram.tol * math.sqrt(total):
        return None
    if least * gram.n_rows * 100 > total or not len(chosen := np.flatnonzero(null.growths)):
        return None
    if problem.rows is not None:
        V, survey = mixtures(null, chosen, np.zeros(len(chosen), np.int64)), statistics.survey
        entries = ldexp(largest_entries(survey)[: gram.width], -gram.exponents)
        counts = np.minimum(survey[COUNT, : gram.width] / least, gram.n_rows)
        size = math.sqrt((entries * V.hi[:, 0]) ** 2 @ counts)  # Bounds ‖D·v‖ without the weights.
        V = V.scaled(ldexp(1.0, -math.frexp(size)[1]))
        if (
            problem.rows.residuals(V, gram.exponents, None, False).squares[0]
            <= (100 * gram.tol) ** 2
        ):
            return None
    return (
        f"The lightest row has only {least / total:.0e} of the total sample_weight. Such rows are "
        "lost in the rounding of the heavy ones, so columns that only they tell apart were taken "
        "for dependent, and their coefficients may be wrong. Narrow the range of the weights, or "
        "pass X as float64."
    )
