"""The rule by which every route decides what to keep: rounding is not signal.

A route supplies a `Factoriser`, which applies the rank test of `_cholesky_qr.rank` to the numbers
as they are stored. On ordinary input its first factor stands. Otherwise the `doubtful` columns are
left out, and come back only if they explain y.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from .._kernels.csr import NONE
from .._kernels.dd import DD
from .._rows.gram import WORST_NOISE
from .._rows.moments import DOUBLE_TOL, Statistics
from .._runtime.jit import Floats, Integers
from . import doubtful
from .columns import NO_COLUMNS, column_norms
from .doubtful import ISOLATED, Factoriser
from .factor import Factor
from .null_space import NullSpace
from .null_vectors import null_vectors, with_null_vectors
from .options import Options
from .problem import Problem

_CHANCE = 1e-6  # That rounding, in any of the doubtful columns, passes for a signal.
_SHARPER = 30  # Stray entries lower a vector's miss by less than this factor.


def by_rank_rule(
    factorise: Factoriser, problem: Problem, data: Statistics, options: Options
) -> Factor:
    """Return a factor of the columns to keep. One dropped for its rounding has a null vector."""
    if options.tol is not None:
        return factorise(problem.gram.tol, NO_COLUMNS)
    if options.doubtful == "keep" or options.alpha:
        return _keeping_whole_numbers(factorise, problem, data)

    problem = problem.with_tol(DOUBLE_TOL)
    without = _remembering(factorise)
    exact = without(DOUBLE_TOL, NO_COLUMNS)
    if not doubtful.are_possible(exact, data):
        return exact
    left_out = replace(NullSpace.empty(problem.gram), tol=max(ISOLATED, data.default_tol))
    left_out += doubtful.residues(exact, without, problem, data)
    residues = left_out.free
    # A column that depended on a doubtful one can take its place, so each find needs a new look.
    while len(more := doubtful.nearly_dependent(without, problem, data, left_out.free)):
        left_out = left_out.joined(more)

    count = 1
    while len(left_out):
        factor = without(DOUBLE_TOL, left_out.free)
        fit = _Residuals.of(factor, problem)
        misses, is_independent, products = doubtful.additions(
            factor, problem, left_out.free, fit.gradient
        )
        # The rank test itself will drop the dependent ones, with better vectors.
        is_readmitted = ~is_independent
        if options.doubtful == "test" and not is_readmitted.any():
            signals = _signals(np.square(products / misses[:, None]), fit, exact, problem, data)
            # Two columns may carry one signal, so the first to come back may settle the others.
            is_readmitted[signals[:count]], count = True, 2 * count
        if not is_readmitted.any():
            is_within_dtype = misses <= data.default_tol * left_out.growths
            settled = np.append(residues, left_out.free[is_within_dtype])
            left_out = _sharpened(left_out, misses, factor, problem)
            # Now that the other hard columns are kept, a gap may have closed.
            is_doubtful = doubtful.is_doubtful(left_out, factor, data)
            is_readmitted = ~(is_doubtful | np.isin(left_out.free, settled))
            if not is_readmitted.any():
                options.log.say(f"dropping {len(left_out):,} columns that add only rounding")
                return _with_vectors(factor, problem, left_out)
        left_out = left_out[~is_readmitted]
    return exact


def _remembering(factorise: Factoriser) -> Factoriser:
    """Return the same factoriser, which does not repeat its last two calls."""
    last = functools.lru_cache(2)(lambda tol, key: factorise(tol, np.frombuffer(key, np.int64)))
    return lambda tol, excluded: last(tol, np.sort(excluded).tobytes())


def _keeping_whole_numbers(factorise: Factoriser, problem: Problem, data: Statistics) -> Factor:
    """Take the rank test at the tol of X's dtype, but at a double's among whole numbers."""
    gram = problem.gram
    factor = factorise(gram.tol, NO_COLUMNS)
    if gram.tol == DOUBLE_TOL or factor.kept.all() or not data.is_whole[gram.features].any():
        return factor
    factor = with_null_vectors(factor, problem.rows)
    null = factor.null
    is_inexact = (misses := null.misses_by(gram)) > DOUBLE_TOL * null.growths
    is_rounded = is_inexact & doubtful.is_rounded(null, misses, factor, data)
    if np.array_equal(is_inexact, is_rounded):
        return factor
    left_out = null.free[is_rounded]
    factor = replace(factorise(DOUBLE_TOL, left_out), gram=gram)
    return _with_vectors(factor, problem, null_vectors(factor, problem, left_out, gram.tol))


class _Residuals(NamedTuple):
    """How a factor's columns fit every target."""

    rank: int
    squares: Floats  # Of the residuals r.
    noise: Floats  # G's own, in those.
    gradient: DD  # −Aᵀr

    @classmethod
    def of(cls, factor: Factor, problem: Problem) -> "_Residuals":
        problem = Problem(problem.gram, None, np.arange(len(problem.gram.targets.exponents)))
        if not problem.cross.shape[1]:
            return cls(int(np.count_nonzero(factor.kept)), NONE, NONE, problem.cross)
        Z = factor.solve(problem.cross)
        gradient, noise = problem.gradient(Z), WORST_NOISE * (1 + column_norms(Z.hi) ** 2)
        return cls(
            int(np.count_nonzero(factor.kept)), problem.squares(Z, gradient), noise, gradient
        )


def _signals(
    explained: Floats, fit: _Residuals, exact: Factor, problem: Problem, data: Statistics
) -> Integers:
    """Return the places of the columns that explain some target beyond chance, the best first.

    Each would lower a fit's squares by `explained`, and `exact` is the factor that has them all.
    """
    count, df = len(explained), data.n_rows - fit.rank - 1
    if df < 1:
        return np.arange(count)

    def chances(explained: Floats, n_columns: int, left: Floats, df: int) -> Floats:
        """Return the F test's p. Uneven weights raise F by chance, unless they are precisions."""
        ratios = np.maximum(explained, 0.0) / n_columns / (left / df) / data.design_effect
        return np.asarray(fdtrc(n_columns, df, ratios))

    each = chances(explained, 1, np.maximum(fit.squares - explained, fit.noise), df).min(axis=1)
    order = np.argsort(each, kind="stable")
    if (n_signals := np.count_nonzero(each < _CHANCE / count)) or count == 1:
        return order[:n_signals]
    # Many real columns in tiny units can each explain too little to be told from chance.
    whole = _Residuals.of(exact, problem)
    left, df = np.maximum(whole.squares, whole.noise), data.n_rows - whole.rank
    is_signal = df > 0 and chances(fit.squares - left, count, left, df).min() < _CHANCE
    return order if is_signal else NO_COLUMNS


def _sharpened(null: NullSpace, misses: Floats, factor: Factor, problem: Problem) -> NullSpace:
    """Replace the vectors that miss by far more than those from all of the factor's columns.

    They were found without the ill-conditioned columns, in which they would otherwise have large
    stray entries. But a dependence may really involve such a column.
    """
    is_blunt = null.ratios * null.growths > _SHARPER * misses
    return null[~is_blunt].joined(null_vectors(factor, problem, null.free[is_blunt], null.tol))


def _with_vectors(factor: Factor, problem: Problem, null: NullSpace) -> Factor:
    """Add the vectors of the columns that a factor left out to those of the ones it dropped."""
    own = with_null_vectors(factor, problem.rows, null.free).null
    return replace(factor, null=null.joined(own.with_residuals(own.ratios)))
