"""Every way in which a solution can fall short of its usual accuracy, in words for the user."""

import math
from collections.abc import Sequence

import numpy as np

from .._cholesky_qr.rank import REPRODUCED
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._rows import Source
from .._rows.gram import NOISE, WORST_NOISE
from .._rows.moments import Statistics
from .._runtime.jit import Integers
from .columns import column_norms
from .explicit import ExplicitFactor
from .factor import Factor
from .null_space import TOLERABLE_ROUGHNESS
from .options import Options
from .problem import Problem
from .rank_checks import contradicted_columns, has_light_rows, hidden_dependence
from .refinement import ITERATED_ERROR, USUAL_ACCURACY, Refined
from .repairs.rounding import least_norm_error

# Rounding the coefficients may move the fitted values by this much before it is worth a warning.
_TOLERABLE_CANCELLATION = 1e-8
_TOLERABLE_AMBIGUITY = 1e-6  # The same for the move of the coefficients by the data's own rounding.
_MODEST = 100  # Coefficients up to this many times y, or the basic ones, cannot cancel much.
_NO_GAP = 1e-3  # A kept column whose ‖X·v‖ / ‖D·v‖ is under tol over this was only just kept.
_NAMES_SHOWN = 50
_EPSILONS = {bits: float(np.finfo(f"float{bits}").eps) for bits in (16, 32, 64)}


def shortfalls(
    factor: Factor, problem: Problem, statistics: Statistics, options: Options, refined: Refined
) -> list[str]:
    """Return the warnings. Each check returns its message, or None, as on an ordinary fit."""
    error, to_least_norm = float(refined.errors.max()), options.min_norm and len(factor.null) > 0
    if not factor.is_exact and not error <= ITERATED_ERROR:
        return [_not_converged(refined.status.n_steps, error)]
    if message := _small_rows_warning(factor, problem, statistics, options):
        return [message]  # Any other warning would follow from this one.
    found = [
        single_pass_warning(factor)
        if problem.rows is None
        else centring_warning(factor, problem.rows, statistics, options)
        or _refinement_warning(factor, error, to_least_norm),
        _least_norm_warning(factor, problem, statistics, refined.Z) if to_least_norm else None,
        _roughness_warning(factor),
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


def single_pass_warning(factor: Factor) -> str | None:
    """A factor this ill-conditioned needed the rows, and they could not be read again."""
    # This is the worst case. The usual error is a hundred times less, or none for whole numbers.
    worst = WORST_NOISE * factor.amplification**2
    if not factor.is_exact or worst <= ITERATED_ERROR:
        return None
    # A power of ten, so that Python shows the warning once rather than for every batch.
    error = 10.0 ** min(math.ceil(math.log10(worst)), 0)
    return (
        "partial_fit sees each row once, which is not enough for columns this "
        f"ill-conditioned: the relative error may reach {error:.0e}. Subtract large "
        "offsets from the columns, or use fit, on a Dask array if need be."
    )


def _refinement_warning(factor: Factor, error: float, to_least_norm: bool) -> str | None:
    if not factor.is_exact or error <= USUAL_ACCURACY:
        return None
    amplification = factor.amplification
    if to_least_norm and amplification**2 * NOISE < USUAL_ACCURACY < factor.gram.tol:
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


def _least_norm_warning(factor: Factor, problem: Problem, statistics: Statistics, Z: DD) -> str:
    """The two often come together, and then make one warning."""
    found = (
        _cancellation_warning(factor, problem, Z),
        _ambiguity_warning(factor, problem, statistics, Z),
    )
    return " ".join(filter(None, found))


def _cancellation_warning(factor: Factor, problem: Problem, Z: DD) -> str | None:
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
        noise = WORST_NOISE * np.maximum(column_norms(Z.hi), column_norms(basic.hi)) ** 2
        rise = math.sqrt((own - least).max(where=own > 1.02 * least + noise, initial=0.0))
        if rise > _MODEST * factor.gram.tol:
            change = max(change, rise)
    if change <= _TOLERABLE_CANCELLATION:
        return None
    return (
        "The minimum-norm coefficients cancel, so predictions have a relative error of "
        f"about {min(change, 1):.0e}: dependent columns differ greatly in "
        'scale. Scale the columns, or use QRLeastSquares(solution="basic").'
    )


def _ambiguity_warning(
    factor: Factor, problem: Problem, statistics: Statistics, Z: DD
) -> str | None:
    """Least norm follows the null vectors, which inexact dependence fixes only so far."""
    if not isinstance(factor, ExplicitFactor):  # Only that has a bound on its vectors' errors.
        return None
    error = least_norm_error(factor, problem, Z.hi, _EPSILONS[statistics.input_bits])
    # A stream's error may be the arithmetic's, which `fit` would avoid, so it is held to less.
    most = _TOLERABLE_CANCELLATION if problem.rows is None else _TOLERABLE_AMBIGUITY
    if error <= max(most, TOLERABLE_ROUGHNESS * factor.gram.tol):
        return None
    way_out = "Raise tol or alpha" if problem.rows is not None else "Use fit, raise tol or alpha"
    return (
        f"The minimum-norm coefficients are determined only to about {min(error, 1):.0e} of their "
        "norm: the dependence of some columns is known only up to rounding, and others are nearly "
        f'dependent. {way_out}, or use QRLeastSquares(solution="basic").'
    )


def _roughness_warning(factor: Factor) -> str | None:
    roughness = factor.null.roughness if len(factor.null) else 0.0
    if roughness <= TOLERABLE_ROUGHNESS * factor.gram.tol:
        return None
    return (
        f"The kept columns give a dropped one only to a relative error of {roughness:.0e}, "
        "because they are nearly dependent themselves, and too many to choose again by "
        "pivoting. The result is that for X changed by as much. Raise tol or alpha."
    )


def _small_rows_warning(
    factor: Factor, problem: Problem, statistics: Statistics, options: Options
) -> str | None:
    if not len(columns := contradicted_columns(factor, problem.rows, statistics)):
        return None
    cause, way_out = "Some rows of X are far smaller than others", "Scale the rows alike"
    if has_light_rows(statistics, factor.gram.tol):
        share = statistics.least_weight / statistics.total_weight
        cause = f"The lightest row has only {share:.0e} of the total sample_weight"
        way_out = "Narrow the range of the weights"
    if options.tol is not None:
        way_out += ", or lower tol"
    elif statistics.input_bits < 64:
        way_out += ", or pass X as float64"
    return (
        f"{cause}. Such rows are lost in the rounding of the heavy ones, so columns that only they "
        f"tell apart were taken for dependent, and the coefficients may be wrong. These were "
        f"dropped: {listed(np.sort(columns), statistics.ones, options.names)}. {way_out}."
    )


def centring_warning(
    factor: Factor, rows: Source | None, statistics: Statistics, options: Options
) -> str | None:
    """Columns look independent only by a rounding that centring has magnified."""
    if options.tol is not None or options.alpha:
        return None
    if (found := hidden_dependence(factor, rows, statistics)) is None:
        return None
    return (
        f"The columns {listed(found.columns, statistics.ones, options.names)} are dependent to "
        f"within {found.tol:.0e}, and look centred or rescaled, which magnifies their rounding. "
        f"All were kept, so the result may fit that rounding. Pass tol={found.tol:.0e} to drop "
        f"{found.n_dependent} of them, or pass the columns as they were before."
    )


def order_warning(factor: Factor, options: Options) -> str | None:
    """A dense factor dropped columns that the earlier ones do not give, and kept later ones.

    Pivoting does that. Where it ends at a gap in the spectrum it has found a clear rank, and a
    better basis for the same columns, so that is no cause for alarm.
    """
    gram = factor.gram
    if factor.amplification * gram.tol < _NO_GAP:
        return None
    kept = np.flatnonzero(factor.kept)
    if not len(dropped := np.flatnonzero(~factor.kept[: kept.max(initial=0)])):
        return None
    R = (factor.T.T @ gram.G[:, dropped]).hi
    missed = column_norms(np.where(kept[:, None] > dropped, R, 0.0))
    if not len(dropped := dropped[missed > REPRODUCED * gram.tol * gram.norms[dropped]]):
        return None
    return (
        "Q is not in the columns' order. X's columns become dependent only gradually, so to give "
        "all of them accurately, later ones were kept in place of "
        f"{listed(dropped, gram.ones, options.names)}. Pass fewer columns, or better conditioned "
        "ones, such as the powers of a variable that runs from -1 to 1."
    )


def listed(columns: Integers, ones: int, names: Sequence[str] | None) -> str:
    """Name some columns of [1, X], or give their places in X if it has no names."""
    shown = [
        "intercept" if j < 0 else j if names is None else names[j]
        for j in (columns[:_NAMES_SHOWN] - ones).tolist()
    ]
    more = len(columns) - len(shown)
    return f"{shown} and {more} more" if more else str(shown)
