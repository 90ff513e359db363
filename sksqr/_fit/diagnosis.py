"""Every way in which the fitted values or identified coefficients can have under ten digits."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._cholesky_qr.rank import REPRODUCED
from .._rows.gram import WORST_NOISE
from .._rows.moments import DOUBLE_TOL, Statistics
from .._runtime.jit import Integers
from .._solve.columns import column_norms
from .._solve.factor import Factor
from .._solve.options import Options
from .._solve.problem import Problem
from .._solve.refinement import ITERATED_ERROR, Refined
from .._solve.small_rows import has_light_rows, is_contradicted

_TOLERABLE_ROUGHNESS = 1000  # Times tol, by which the kept columns may miss a dropped one.
_NO_GAP = 1e-3  # A kept column whose ‖X·v‖ / ‖D·v‖ is under tol over this was only just kept.
_NAMES_SHOWN = 50


def shortfalls(
    factor: Factor,
    problem: Problem,
    statistics: Statistics,
    options: Options,
    refined: Refined,
    has_second_look: bool,
) -> list[str]:
    """Return the warnings. Each check returns its message, or None, as on an ordinary fit."""
    error = float(refined.errors.max())
    if not factor.is_exact and not error <= ITERATED_ERROR:
        return [_not_converged(refined.status.n_steps, error)]
    if message := _small_rows_warning(factor, problem, statistics, options):
        return [message]  # Any other warning would follow from this one.
    found = [
        _refinement_warning(factor, error, options)
        if has_second_look
        else single_pass_warning(factor),
        _roughness_warning(factor, options),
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


def _refinement_warning(factor: Factor, error: float, options: Options) -> str | None:
    if error <= ITERATED_ERROR:
        return None
    return (
        f"Iterative refinement stopped at a relative error of about {error:.0e}, because the "
        "residual is large and the kept columns are nearly dependent (about "
        f"{factor.amplification:.0e} after scaling). {_way_to_condition(options)}"
    )


def _roughness_warning(factor: Factor, options: Options) -> str | None:
    roughness = factor.null.roughness if len(factor.null) else 0.0
    if roughness <= max(_TOLERABLE_ROUGHNESS * factor.null.tol, ITERATED_ERROR):
        return None
    return (
        f"The kept columns give a dropped one only to a relative error of {roughness:.0e}, "
        "because they are nearly dependent themselves, and too many to choose again by "
        f"pivoting. The result is that for X changed by as much. {_way_to_condition(options)}"
    )


def _way_to_condition(options: Options) -> str:
    """Some callers have only a penalty, and some only a tol."""
    return "Use a larger alpha." if options.alpha else "Raise tol, to drop more columns."


def _small_rows_warning(
    factor: Factor, problem: Problem, statistics: Statistics, options: Options
) -> str | None:
    if not len(null := factor.null):
        return None
    # The rank rule has already checked the columns that it dropped for their rounding.
    tol = factor.gram.tol
    null = replace(null[(null.ratios <= tol) & ~null.is_residue], tol=tol)
    if not is_contradicted(null, problem, statistics):
        return None
    cause, way_out = "Some rows of X are far smaller than others", "Scale the rows alike"
    if has_light_rows(statistics, tol):
        share = statistics.least_weight / statistics.total_weight
        cause = f"The lightest row has only {share:.0e} of the total sample_weight"
        way_out = "Narrow the range of the weights"
    if tol > DOUBLE_TOL:
        way_out += f", or pass tol={DOUBLE_TOL:.0e}"
    return (
        f"{cause}. Such rows are lost in the rounding of the heavy ones, so columns that only they "
        f"tell apart were taken for dependent, and the coefficients may be wrong. These were "
        f"dropped: {listed(np.sort(null.free), statistics.ones, options.names)}. {way_out}."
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
