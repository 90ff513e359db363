"""Compute null vectors, take the rounding out of them, and measure what residual is left.

Let v* be a null vector of the data before they were rounded, so that e = A·v* is their rounding.
The computed v solves a least-squares problem, and so is v* − G⁻·Aᵀ·e. Its entry i is off by up to
‖e‖·√G⁻ᵢᵢ, even where v* is zero. Such entries tie together columns that have nothing to do with
each other. If column i is ill-conditioned, its coefficient is huge too, and least norm would follow
that tie a long way. The arithmetic's own errors obey the same bound, with their own residual for e.

The tests named here are in tests/solve, in test_regressor.py and test_null_vectors.py.
"""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.echelon import NOISE_SHARE
from .._rows import Source
from .._rows.moments import DOUBLE_TOL
from .._runtime.jit import Floats, Integers
from .columns import NO_COLUMNS, batches, column_norms, unit_vectors
from .explicit import ExplicitFactor
from .factor import Factor
from .null_space import INVISIBLE, NullSpace
from .problem import Problem

_MARGIN = 5  # For the error of a sketch, and for a residual that shows only a part of e.
_ARITHMETIC_RESIDUAL = 10 * NOISE_SHARE  # The most that solves leave in an exact dependence.
_MOST_REFINED = 32  # Each costs as much as a column of the core.
_GAIN = 100  # A vector whose residual falls by less was held back by the data's rounding.
_LARGEST_UNMEASURED = 1 / 10  # Of tol, for a residual that cannot be measured: about ten roundings.


def with_null_vectors(
    factor: Factor, rows: Source | None, excluded: Integers = NO_COLUMNS
) -> Factor:
    """Give each dropped column its null vector. Only a dense factor comes without them."""
    if len(factor.null) or factor.kept.all():
        return factor
    dropped = np.setdiff1d(np.flatnonzero(~factor.kept), excluded, assume_unique=True)
    null = null_vectors(factor, Problem(factor.gram, rows), dropped, factor.gram.tol)
    return replace(factor, null=null)


def null_vectors(factor: Factor, problem: Problem, columns: Integers, tol: float) -> NullSpace:
    """Take a factor's columns out of some others, which are dependent to within this tol."""
    gram = problem.gram

    def of_some(free: Integers) -> NullSpace:
        N = factor.project_out(problem, unit_vectors(gram.width, free), precise=False).Z
        null = replace(NullSpace.of(SparseDD.of(factor.null.cleared(N).T), free, gram), tol=tol)
        if tol == DOUBLE_TOL:
            return cleaned(null, factor, problem)
        # G resolves a larger miss, and does so even in a vector of whole multiples.
        ratios = null.misses_by(gram) / np.maximum(null.growths, np.finfo(float).tiny)
        null = cleaned(null.with_residuals(ratios), factor, problem)
        return null.with_residuals(np.where(ratios > DOUBLE_TOL, ratios, null.residuals))

    pieces = (of_some(columns[some]) for some in batches(len(columns), gram.width))
    return reduce(add, pieces, replace(NullSpace.empty(gram), tol=tol))


def cleaned(null: NullSpace, factor: Factor, problem: Problem) -> NullSpace:
    """Remove the entries that are within their error of zero.

    See `test_minimum_norm_ignores_ill_conditioned_bystanders`.
    """
    null = null.above(NOISE_SHARE)
    # Entries that fit rounding errors would have low words. Without any the dependence is exact,
    # as among dummies, and the rows need not be read to measure it.
    if (np.abs(null.vectors.lo) <= NOISE_SHARE * np.abs(null.vectors.hi)).all():
        return null.with_residuals(np.zeros(len(null)))
    if not isinstance(factor, ExplicitFactor):  # Only that has a bound on its vectors' errors.
        return null
    if (sketch := problem.sketch) is not None:
        null = null.with_residuals(_residuals(null, sketch))
    residuals = np.where(np.isnan(null.residuals), _LARGEST_UNMEASURED * null.tol, null.residuals)
    if null.shares.min() > _MARGIN * residuals.max() * max(factor.bound.sensitivities.max(), 1.0):
        return null

    N, samples = null.vectors, factor.samples()
    sensitivities = np.maximum(column_norms(samples.hi.T), 1.0)[N.columns]
    doubts = _MARGIN * residuals.repeat(N.lengths) * sensitivities
    if (trimmed := null.above(doubts)) is null:
        return null
    # Noise goes without raising the residual much. Otherwise some of what went was needed:
    # see `test_entries_within_their_error_can_be_needed`.
    after = _residuals(trimmed, factor.gram.G.times(samples) if sketch is None else sketch)
    is_harmed = after > np.minimum(np.maximum(_MARGIN * residuals, INVISIBLE), null.tol)
    if is_harmed.any():
        trimmed = null.above(doubts * ~is_harmed.repeat(N.lengths))
    if sketch is None:
        return trimmed
    return trimmed.with_residuals(np.where(is_harmed, residuals, after))


def _residuals(null: NullSpace, sketch: DD) -> Floats:
    misses = column_norms(null.vectors.times(sketch).hi.T)
    return np.asarray(misses / np.maximum(null.growths, np.finfo(float).tiny))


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
    is_visible = null.residuals * factor.bound.sensitivities.max() > INVISIBLE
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
