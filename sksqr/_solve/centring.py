"""Solve for the intercept exactly, around a solver for X's centred columns."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._kernels.csr import SparseDD, diagonal_matrix, stack
from .._kernels.dd import DD, dots
from .._kernels.powers import powers_of_two
from .._rows.gram import LEAST_TOL, Gram
from .._runtime.jit import Floats
from .columns import unit_vectors

_SHARE_OF_OFFSET = 0.99  # Of a column's squared norm. Up to here centring loses under two digits.


def column_sums(gram: Gram[Any]) -> DD | None:
    """Return the ones' column of the Gram matrix, or None if there are no ones."""
    return gram.times(unit_vectors(gram.width, np.array([0]))) if gram.ones else None


def centred_norms(gram: Gram[Any]) -> Floats:
    """Return the norms of A's columns, less their means if A has ones."""
    if (sums := column_sums(gram)) is None:
        return gram.norms
    norms = np.sqrt(np.abs((gram.diagonal() - (sums * sums / sums[:1])[:, 0]).hi))
    return np.where(norms > LEAST_TOL * gram.norms, norms, 0.0)  # The rest is G's noise.


def callers_units(gram: Gram[SparseDD]) -> Floats:
    """Return the scale that gives X's filled columns their sizes back, and removes the others."""
    is_used = gram.norms > 0
    is_used[: gram.ones] = False
    exponents = gram.exponents - gram.exponents[is_used].max(initial=-(2**15))
    return powers_of_two(np.minimum(exponents, 0)) * is_used


def without_offsets(gram: Gram[SparseDD], sums: DD) -> Gram[SparseDD]:
    """Centre the columns that are mostly their mean, as a time stamp is. They have few zeros.

    The centred XᵀX stays the same, and plain doubles can then apply it without cancelling.
    """
    means = sums.hi[:, 0] / sums.hi[0, 0]
    means[means * sums.hi[:, 0] <= _SHARE_OF_OFFSET * gram.norms**2] = means[0] = 0.0
    if not means.any():
        return gram
    n = gram.width
    shifts = stack([SparseDD.of(DD.of(-means[None])), SparseDD.empty(n - 1, n)], n)
    T = diagonal_matrix(np.ones(n)) + shifts
    return replace(gram, G=T.T @ gram.G @ T, U=gram.U @ T)


def without_ones(sums: DD | None, B: DD) -> DD:
    """Eliminate the ones from a right-hand side. Their Schur complement is the centred XᵀX."""
    return B if sums is None else B - sums * (B[:1] / sums[:1])


def with_intercept(sums: DD | None, B: DD, Z: DD) -> DD:
    """Complete in place the solution Z for `without_ones(sums, B)`, which makes it G⁻·B."""
    if sums is not None:
        Z[:1] = (B[:1] - inner_products(sums, Z)) / sums[:1]
    return Z


def inner_products(v: DD, B: DD) -> DD:
    """Return vᵀB as one row, for a single column v."""
    return dots(np.broadcast_to(v.parts, B.parts.shape), B.parts)[None]
