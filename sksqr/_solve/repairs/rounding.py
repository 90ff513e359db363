"""Take the rounding out of computed null vectors.

A null vector is the solution of a least-squares problem, so some of its entries fit only rounding
errors. They would tie together columns that have nothing to do with each other, and least norm
would follow them. tests/solve/test_null_vectors.py has the matrices that need each step.
"""

from dataclasses import replace

import numpy as np

from ..._kernels.csr import NONE, SparseDD
from ..._kernels.dd import DD
from ..._rows.gram import WORST_NOISE
from ..._runtime.jit import Floats, Integers
from ..._sparse.definite import SparseInverse
from ..._sparse.elimination import probes
from ..columns import column_norms
from ..factor import Factor
from ..null_space import ASSUMED_SHARE, NOISE_SHARE, REPRODUCED, NullSpace
from ..problem import Problem

_HARMLESS_SHARE = 1 / 100  # A residual of this share of tol is one rounding of the data.
_SMALL_SHARE = ASSUMED_SHARE / REPRODUCED  # Only a measured residual tells if such an entry counts.
_TERMS_FOR_MEASURING = 1e8  # Past this, vectors are measured in groups.
_VECTORS_PER_PASS = 64
_MOST_IMPROVED = 32  # Each costs as much as a column of the core.


def cleaned(null: NullSpace, factor: Factor, problem: Problem) -> NullSpace:
    """Remove the entries that fit only rounding, the arithmetic's or the data's.

    A residual e moves entry i by up to ‖e‖·√G⁻ᵢᵢ. If column i is ill-conditioned, so that its
    coefficient is huge too, least norm would follow that entry a long way.
    """
    if not len(null):
        return null
    tol, bound = null.tol, float(factor.bound.sensitivities.max())
    noise = 10 * WORST_NOISE * factor.bound.amplification * bound if factor.is_exact else 1.0
    if problem.rows is not None:  # They show how much noise there really is.
        noise = 0.0
    floors = np.maximum(min(noise, _HARMLESS_SHARE * tol) * null.free_shares, NOISE_SHARE)
    null = null.above(floors.repeat(null.vectors.lengths))
    # Only small entries raise a question that the residuals must settle.
    N, small = null.vectors, max(_SMALL_SHARE, tol * bound)
    if null.shares.min() > small:
        return null
    is_unsure = (N.over_rows(np.minimum, null.shares, 1.0) <= small) & (null.growths > 0)
    if not len(unsure := np.flatnonzero(is_unsure)):
        return null
    residuals = np.zeros(len(null))
    residuals[unsure] = tol / 10 if problem.rows is None else _measured(null, problem, unsure)
    if problem.rows is not None:
        null = replace(null, residuals=np.where(is_unsure, residuals, null.residuals))
    if residuals.max() * bound < NOISE_SHARE:
        return null
    reach = null.free_shares[N.rows] * _sensitivities(factor)[N.columns]
    doubts = np.minimum(3 * residuals[N.rows] * np.maximum(reach, 1.0), tol**0.5)
    # Noise goes without raising the residual. If that rises, some of what went was needed.
    if len(changed := np.unique(N.rows[null.shares <= doubts])):
        allowed = np.maximum(3 * residuals, _HARMLESS_SHARE * tol * null.free_shares)[changed]
        is_harmed = _measured(null.above(doubts), problem, changed) > allowed
        doubts[np.isin(N.rows, changed[is_harmed])] = 0.0
    return null.above(doubts)


def _sensitivities(factor: Factor) -> Floats:
    """Estimate √diag(G⁻). An elimination's bound is the same for every column, so sample it."""
    if not isinstance(factor.leading, SparseInverse):
        return factor.bound.sensitivities
    samples = factor.leading.cholesky.solve(DD.of(probes(factor.gram.width)), forward=False)
    # Four probes give twice the estimate, which is the safe side.
    return np.hypot(column_norms(factor.T.hi.T), column_norms(samples.hi.T))


def with_measured_residuals(null: NullSpace, problem: Problem) -> NullSpace:
    """Find whether the vectors not yet measured are exact, if entries are or may get tiny.

    Otherwise exchanges would pass over tiny entries, and take their products for rounding.
    """
    if problem.rows is None or not len(null):
        return null
    # The vectors of dummies have only powers of two, whose differences are never tiny.
    may_cancel = len(null) > 1 and (np.abs(np.frexp(null.vectors.hi)[0]) != 0.5).any()
    if not may_cancel and null.shares.min() > _SMALL_SHARE:
        return null
    if not len(chosen := np.flatnonzero(np.isnan(null.residuals) & (null.growths > 0))):
        return null
    bound = _measured(null, problem, chosen, 1)[0] * len(chosen) ** 0.5
    if not bound < ASSUMED_SHARE * null.tol / 1000:
        return null
    residuals = null.residuals.copy()
    residuals[chosen] = bound
    return replace(null, residuals=residuals)


def improved_by_core(factor: Factor, problem: Problem) -> NullSpace:
    """Project a new core out of the vectors whose residuals lie almost wholly in its span.

    So small a residual still moves least norm, because the core's coefficients can be huge.
    """
    null = factor.null
    chosen = np.flatnonzero(null.residuals > NOISE_SHARE)
    chosen = np.sort(chosen[null.residuals[chosen].argsort()[:_MOST_IMPROVED]])
    if problem.rows is None or not len(chosen):
        return null
    start = null.vectors.take(chosen).dense().T
    found = problem.by_rows(start)
    in_core = np.square(np.einsum("ik,ij->kj", factor.T.hi, found.gradient.hi)).sum(axis=0)
    if not (is_in_reach := in_core > 0.99 * found.squares).any():
        return null
    chosen, N = chosen[is_in_reach], factor.project_out(problem, start[:, is_in_reach], False).Z
    again = cleaned(NullSpace.of(SparseDD.of(N.T), null.free[chosen], factor.gram), factor, problem)
    better = again[again.residuals < null.residuals[chosen] / 100]
    return null[~np.isin(null.free, better.free)] + better


def mixtures(null: NullSpace, chosen: Integers, groups: Integers) -> DD:
    """Return for each group, numbered from 0, a random sum of its normalised vectors."""
    randoms = probes(len(chosen))[:, 0]
    sizes = (randoms + np.sign(randoms)) / null.growths[chosen]
    starts = np.searchsorted(groups, np.arange(groups[-1] + 2)).astype(np.uint32)
    mixer = SparseDD(starts, chosen.astype(np.uint32), sizes, NONE, len(null))
    return (mixer @ null.vectors).dense().T


def _measured(
    null: NullSpace, problem: Problem, chosen: Integers, most: int | None = None
) -> Floats:
    """Return some ‖A·v‖ / ‖D·v‖. Past `most`, or if it is costly, they share one in groups."""
    affordable = max(int(_TERMS_FOR_MEASURING / (10 * problem.gram.n_rows)), 8)
    count = min(len(chosen), most or affordable)
    groups, found = np.arange(len(chosen)) * count // len(chosen), []
    for first in range(0, count, _VECTORS_PER_PASS):
        some = (first <= groups) & (groups < first + _VECTORS_PER_PASS)
        V = mixtures(null, chosen[some], groups[some] - first)
        if problem.rows is None:
            squares = problem.squares(V, problem.gradient(V))
        else:
            squares = problem.by_rows(V).squares
        found.append(np.sqrt(squares) / problem.gram.growths(V.hi))
    return np.concatenate(found)[groups]
