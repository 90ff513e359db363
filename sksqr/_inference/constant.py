"""Whether some columns span the constant, as a full set of dummies does.

That decides if R² is centred, and how many coefficients count against the rows when errors are
clustered. It takes the columns' weighted sums, in scaled units, which are their products with 1.
"""

import numpy as np

from .._kernels.dd import DD
from .._kernels.loading import COUNT, GREATEST, LEAST
from .._kernels.powers import ldexp, powers_of_two
from .._runtime.jit import Floats, Integers
from .._solve.columns import unit_vectors
from .._solve.factor import Factor
from .estimates import Estimates
from .groups import Clusters

SUM_ERROR = 1e-10  # Plain sums over the rows may err by this share.


def constant_combination(estimates: Estimates, sums: Floats | None) -> DD | None:
    """Return a v for which A·v is constant, if one can be found.

    The moments do not hold the columns' sums. If no pass over the rows gave them, only dummies are
    searched, whose sums follow from their norms.
    """
    width = estimates.moments.n_design
    if len(estimates.constants):
        return unit_vectors(width, estimates.constants[:1])
    columns, sums = _dummies(estimates) if sums is None else (np.arange(width), sums)
    covered = estimates.moments.survey[COUNT, columns].sum()
    if covered < (1 - SUM_ERROR) * estimates.moments.total_weight:  # Some row has none of them.
        return None
    _, coefficients, explained = _fit_constant(estimates, columns, sums)
    if abs(explained - 1) > SUM_ERROR:
        return None
    v = DD.zeros(width, 1)
    v[columns] = coefficients
    return v


def _dummies(estimates: Estimates) -> tuple[Integers, Floats]:
    """Return the columns whose non-zeros all have one value, and their sums. A has no ones."""
    gram = estimates.factor.gram
    survey = estimates.moments.survey[:, : gram.width]
    columns = np.flatnonzero((survey[COUNT] > 0) & ((survey[LEAST] >= 0) | (survey[GREATEST] <= 0)))
    farthest = np.where(survey[GREATEST] > 0, survey[GREATEST], survey[LEAST])[columns]
    values = ldexp(farthest, -gram.exponents[columns])
    sums = values * survey[COUNT, columns]
    # Any entry closer to zero than the farthest would make the norm smaller.
    is_dummy = gram.norms[columns] ** 2 >= (1 - SUM_ERROR) * values * sums
    return columns[is_dummy], sums[is_dummy]


def counted_coefficients(estimates: Estimates, clusters: Clusters, sums: Floats) -> int:
    """Return the rank, less that of the columns inside one cluster. A constant always counts.

    That does not depend on the columns' order, nor on which of them were dropped.
    """
    nested, rank = np.flatnonzero(clusters.is_nested), estimates.factor.rank
    if not len(nested):
        return rank
    if any(_are_apart(nested_in[nested]) for nested_in in clusters.nested_in):
        nested_rank = len(nested)
        products = sums[nested] / estimates.factor.gram.norms[nested]
        explained = float(np.square(products / estimates.moments.total_weight**0.5).sum())
    else:
        nested_rank, _, explained = _fit_constant(estimates, nested, sums[nested])
    return max(rank - nested_rank, 0) + int(explained > 1 - SUM_ERROR)


def _are_apart(nested_in: Integers) -> bool:
    """Whether each column has a cluster to itself, which makes them orthogonal."""
    return bool(nested_in.min() >= 0 and np.bincount(nested_in).max() == 1)


def _fit_constant(estimates: Estimates, columns: Integers, sums: Floats) -> tuple[int, DD, float]:
    """Regress the constant on some columns.

    Return their rank, a multiple of the coefficients, and the uncentred R².
    """
    factor = estimates.fit.factor_of(columns)
    scale = powers_of_two(estimates.exponents[columns] - factor.gram.exponents)
    v, explained = regress(factor, sums * scale / estimates.moments.total_weight**0.5)
    return factor.rank, v.scaled(scale[:, None]), explained


def regress(factor: Factor, products: Floats) -> tuple[DD, float]:
    """Return the coefficients and the uncentred R² of a target of norm 1, given Aᵀ times it."""
    gram, b = factor.gram, DD.of(products[:, None])
    v = factor.solve_rounded(b)
    return v, (v.T @ (b + b - gram.times(v))).hi.item()  # This form squares the error of v.
