"""Solve for the intercept exactly, around a solver for X's centred columns."""

from typing import Any

import numpy as np

from .._kernels.dd import DD, dots
from .._rows.gram import Gram, LinearMap
from .columns import unit_vectors


def column_sums(gram: Gram[Any]) -> DD | None:
    """Return the ones' column of the Gram matrix, or None if there are no ones."""
    return gram.times(unit_vectors(gram.width, np.array([0]))) if gram.ones else None


def solve_beside_ones(sums: DD | None, solve_centred: LinearMap, B: DD) -> DD:
    """Return G⁻·B by block elimination of the ones, whose Schur complement is the centred XᵀX."""
    if sums is None:
        return solve_centred(B)
    Z = solve_centred(B - sums * (B[:1] / sums[:1]))
    Z[:1] = (B[:1] - inner_products(sums, Z)) / sums[:1]
    return Z


def inner_products(v: DD, B: DD) -> DD:
    """Return vᵀB as one row, for a single column v."""
    return dots(np.broadcast_to(v.parts, B.parts.shape), B.parts)[None]
