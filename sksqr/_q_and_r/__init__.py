"""Q and R from a factor, in the caller's units: dense, sparse, or with Q as an operator."""

from typing import TypeAlias

from .._solve.explicit import ExplicitFactor
from .._solve.factor import Factor
from .._sparse.tree_inverse import TreeInverse
from .dense import DenseBasis
from .sparse import SparseBasis

Basis: TypeAlias = DenseBasis | SparseBasis


def basis_of(factor: Factor, scale: float) -> Basis:
    """Return the transformer's Q and R, for a factor by the paper's method."""
    if isinstance(factor, ExplicitFactor) and isinstance(factor.leading, TreeInverse):
        return SparseBasis(factor, factor.leading.triangle, scale)
    return DenseBasis(factor, scale)
