"""Take the rounding out of computed null vectors, and measure what residual is left.

Let v* be a null vector of the data before they were rounded, so that e = A·v* is their rounding.
The computed v solves a least-squares problem, and so is v* − G⁻·Aᵀ·e. Its entry i is off by up to
‖e‖·√G⁻ᵢᵢ, even where v* is zero. Such entries tie together columns that have nothing to do with
each other. If column i is ill-conditioned, its coefficient is huge too, and least norm would follow
that tie a long way. The arithmetic's own errors obey the same bound, with their own residual for e.

The tests named here are in tests/solve, in test_regressor.py and test_null_vectors.py.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._kernels.arithmetic import UNIT_ROUNDOFF
from ..._kernels.csr import SparseDD
from ..._kernels.dd import DD
from ..._kernels.echelon import NOISE_SHARE
from ..._kernels.powers import MAX_EXPONENT, powers_of_two
from ..._rows.gram import Gram
from ..._runtime.jit import Floats
from ..._sparse.elimination import probes
from ..columns import column_norms
from ..explicit import ExplicitFactor
from ..factor import Factor
from ..null_space import TOLERABLE_ROUGHNESS, NullSpace
from ..problem import Problem

_MARGIN = 5  # For the error of a sketch, and for a residual that shows only a part of e.
_INVISIBLE = UNIT_ROUNDOFF / 1000  # No solution showed an error this small in a null vector.
_INVISIBLE_IN_SOLUTION = 1e-8  # A bound on least norm's error below this needs no closer look.
_WIDEST_UNITS = 250  # In powers of two. The fourth powers of such units still fit a double.
_ARITHMETIC_RESIDUAL = 10 * NOISE_SHARE  # The most that solves leave in an exact dependence.
_MOST_REFINED = 32  # Each costs as much as a column of the core.
_GAIN = 100  # A vector whose residual falls by less was held back by the data's rounding.
_LARGEST_UNMEASURED = 1 / 10  # Of tol, for a residual that cannot be measured: about ten roundings.


def _could_show(null: NullSpace, factor: ExplicitFactor) -> bool:
    """Whether a residual of up to tol could change any result. If not, the rows need not be read.

    It cannot in a lone vector without small entries, as that of splines and an intercept is. Its
    residual then stays unmeasured, and refinement takes the vector for exact.
    """
    if len(null) > 1 or null.shares.min(initial=1.0) * TOLERABLE_ROUGHNESS < 1:
        return True
    worst = null.with_residuals(np.full(len(null), null.tol))
    if worst.is_unreproduced.any():
        return True
    return _bound_in_solution(worst, factor) > _INVISIBLE_IN_SOLUTION


def cleaned(
    null: NullSpace, factor: Factor, problem: Problem, is_complete: bool = False
) -> NullSpace:
    """Remove the entries that are within their error of zero.

    `is_complete` says that no core will be added to the factor.
    See `test_minimum_norm_ignores_ill_conditioned_bystanders`.
    """
    null = null.above(NOISE_SHARE)
    # Entries that fit rounding errors would have low words. Without any the dependence is exact,
    # as among dummies, and the rows need not be read to measure it.
    if (np.abs(null.vectors.lo) <= NOISE_SHARE * np.abs(null.vectors.hi)).all():
        return null.with_residuals(np.zeros(len(null)))
    if not isinstance(factor, ExplicitFactor):  # Only that has a bound on its vectors' errors.
        return null
    if is_complete and not _could_show(null, factor):
        return null
    if (sketch := problem.sketch) is not None:
        null = null.with_residuals(_residuals(null, sketch))
    residuals = np.where(np.isnan(null.residuals), _LARGEST_UNMEASURED * null.tol, null.residuals)
    if null.shares.min() > _MARGIN * residuals.max() * max(factor.bound.sensitivities.max(), 1.0):
        return null

    N, samples = null.vectors, factor.samples()
    reach = np.maximum(column_norms(samples.hi.T), 1.0)[N.columns]
    doubts = _MARGIN * residuals.repeat(N.lengths) * reach
    if (trimmed := null.above(doubts)) is null:
        return null
    # Noise goes without raising the residual much. Otherwise some of what went was needed:
    # see `test_entries_within_their_error_can_be_needed`.
    after = _residuals(trimmed, factor.gram.G.times(samples) if sketch is None else sketch)
    is_harmed = after > np.minimum(np.maximum(_MARGIN * residuals, _INVISIBLE), null.tol)
    if is_harmed.any():
        trimmed = null.above(doubts * ~is_harmed.repeat(N.lengths))
    if sketch is None:
        return trimmed
    return trimmed.with_residuals(np.where(is_harmed, residuals, after))


def _residuals(null: NullSpace, sketch: DD) -> Floats:
    misses = column_norms(null.vectors.times(sketch).hi.T)
    return np.asarray(misses / np.maximum(null.growths, np.finfo(float).tiny))


def least_norm_error(factor: ExplicitFactor, problem: Problem, Z: Floats, rounding: float) -> float:
    """Estimate by how much the null vectors' errors move solutions of least norm, relative to them.

    In the caller's units a solution x is orthogonal to each vector v, so an error δ in v moves it
    along v by δᵀx/‖v‖. Where cleaning left a zero, δ is zero too. But if the residual is more than
    the data's `rounding`, that is not trusted in an ill-conditioned column, where a real entry of
    over tol could have gone. See `test_least_norm_warns_if_rounding_decides_it`.
    """
    # With the rows at hand, the vectors of an exact dependence were refined until nothing showed.
    if not (factor.null.residuals > (0.0 if problem.rows is None else _INVISIBLE)).any():
        return 0.0
    if not (bound := _bound_in_solution(factor.null, factor)) > _INVISIBLE_IN_SOLUTION:
        return bound
    gram, units = factor.gram, _coefficient_units(factor.gram)
    units[: gram.ones] = 0.0
    x = units[:, None] * Z
    x = x / np.maximum(column_norms(x), np.finfo(float).tiny)
    pull = units * (x @ np.sign(probes(x.shape[1])[:, 0])) / x.shape[1] ** 0.5  # One for all.

    null, samples = factor.least_norm.null, factor.samples().hi
    N, residuals = null.vectors, np.nan_to_num(null.residuals)
    roughest = residuals.max(where=residuals > rounding, initial=0.0)
    is_ill = column_norms(samples.T) * roughest > gram.tol
    pattern = replace(N, hi=np.where(is_ill[N.columns], 0.0, 1.0)).rounded()
    products = pattern @ (pull[:, None] * samples) + pull[is_ill] @ samples[is_ill]
    lengths = np.sqrt(N.row_sums(np.square(N.hi * units[N.columns])))
    return float((residuals * null.growths * column_norms(products.T) / lengths).max(initial=0.0))


def _bound_in_solution(null: NullSpace, factor: ExplicitFactor) -> float:
    """Bound `least_norm_error` without a look at the solution."""
    return float(
        null.error * factor.bound.sensitivities.max() / _coefficient_units(factor.gram).min()
    )


def _coefficient_units(gram: Gram[Any]) -> Floats:
    """Return what turns scaled coefficients into the caller's, up to a common factor."""
    exponents = gram.exponents.min(where=gram.norms > 0, initial=MAX_EXPONENT) - gram.exponents
    return powers_of_two(np.minimum(np.maximum(exponents, -_WIDEST_UNITS), 0))


def refined_if_needed(factor: ExplicitFactor, problem: Problem) -> NullSpace:
    """Refine those of an elimination's vectors whose errors least norm could show.

    They came from G's short rows alone, and before there was a core. So their residuals may lie in
    the span of the kept columns, where a projection takes them out. See
    `test_least_norm_follows_the_faintest_entries`, `test_trends_in_a_large_time_stamp` and
    `test_vectors_are_projected_with_the_whole_factor`.
    """
    if not len(null := factor.null):
        return null
    has_core, has_long_rows = factor.T.shape[1] > 0, factor.gram.U.height > 0
    if has_core and has_long_rows:  # Only then can the vectors have noise in the core's columns.
        null = cleaned(null, factor, problem)
    is_visible = null.residuals * factor.bound.sensitivities.max() > _INVISIBLE
    if not is_visible.any():
        return null
    outside = null.residuals
    if (has_core or has_long_rows) and (sketch := problem.sketch) is not None:
        times = problem.times_by_rows or factor.gram.times
        outside = _residuals(null, sketch - times(factor.solve(sketch)))
    # Only the rows can take out what G's own noise left.
    floor = 0.0 if problem.rows is None else _ARITHMETIC_RESIDUAL
    is_in_span = outside < np.maximum(null.residuals / _GAIN, floor)
    if not (is_wanted := is_visible & is_in_span).any():
        return null
    chosen = np.flatnonzero(is_wanted)
    old = null.take(chosen[null.residuals[chosen].argsort()[:_MOST_REFINED]])
    V = old.vectors.dense().T
    V = V + null.cleared(factor.project_out(problem, V, precise=False).Z - V)
    new = cleaned(NullSpace.of(SparseDD.of(V.T), old.free, factor.gram), factor, problem)
    better = new[new.residuals < old.residuals / _GAIN]
    return null[~np.isin(null.free, better.free)] + better
