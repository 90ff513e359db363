"""How many coefficients count against the rows when errors are clustered."""

from dataclasses import replace

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.powers import ldexp
from .._rows.gram import AnyMoments
from .._rows.moments import Moments
from .._runtime.jit import Floats, Integers
from .._runtime.log import SILENT
from .._solve.fit import fit
from .estimates import Estimates
from .groups import Clusters

_SPANNED = 1e-10  # Of the constant's squared norm, this much may be left over by plain sums.


def counted_coefficients(estimates: Estimates, clusters: Clusters) -> int:
    """Return the rank, less that of the columns inside one cluster. A constant always counts.

    That does not depend on the columns' order, nor on which of them were dropped.
    """
    nested, rank = np.flatnonzero(clusters.is_nested), estimates.factor.rank
    if not len(nested):
        return rank
    # The constant, at norm 1, lies in their span if they explain all of it.
    sums = clusters.column_sums[nested] / estimates.moments.total_weight**0.5
    if any(_are_apart(nested_in[nested]) for nested_in in clusters.nested_in):
        own, explained = len(nested), np.square(sums / estimates.factor.gram.norms[nested]).sum()
    else:
        own, explained = _span(estimates, nested, sums)
    return max(rank - own, 0) + int(explained > 1 - _SPANNED)


def _are_apart(nested_in: Integers) -> bool:
    """Whether each column has a cluster to itself, which makes them orthogonal."""
    return bool(nested_in.min() >= 0 and np.bincount(nested_in).max() == 1)


def _span(estimates: Estimates, columns: Integers, products: Floats) -> tuple[int, float]:
    """Return the rank of some columns, and what they explain of a vector with these products."""
    moments = _restricted(estimates.moments, columns)
    options = replace(estimates.fit.options, min_norm=True, log=SILENT)
    factor = fit(moments, None, options, np.arange(1))[0].factor
    b = ldexp(products, estimates.exponents[columns] - factor.gram.exponents)[:, None]
    return factor.rank, float((b * factor.solve(DD.of(b)).hi).sum())


def _restricted(moments: AnyMoments, columns: Integers) -> AnyMoments:
    """Return the moments of some of X's columns and of the first target."""
    used = np.append(columns, moments.n_design)
    statistics = moments.statistics(
        exponents=moments.exponents[used],
        survey=moments.survey[:, used],
        ones=0,
        n_features=len(columns),
    )
    if isinstance(moments, Moments):
        gram = np.ascontiguousarray(DD(moments.gram).submatrix(columns, columns).parts)
        cross, squares = moments.cross[:, columns, :1], moments.squares[:, :1]
        return replace(moments, gram=gram, cross=cross.copy(), squares=squares.copy(), **statistics)
    places = np.full(len(moments.exponents), len(used), np.uint32)
    places[used] = np.arange(len(used))

    def narrowed(A: SparseDD) -> SparseDD:
        A = replace(A, columns=places[A.columns], width=len(used))
        return A.where(A.columns < len(used))

    upper, U = narrowed(moments.upper.take(used)), narrowed(moments.long_rows)
    return replace(moments, upper=upper, long_rows=U, **statistics)
