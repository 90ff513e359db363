"""Sources of rows: sparse or dense arrays in memory, and Dask arrays.

A source presents the augmented matrix A = [1, X, y], where the ones (for centring) and the targets
are optional, with a weight for each row. Its columns are always divided by powers of two.
"""

from typing import Protocol

from .._kernels.dd import DD
from .._runtime.jit import Integers
from .moments import Moments


class Source(Protocol):
    def moments(self) -> Moments:
        """Read the rows once."""

    def gram_times(self, V: DD, exponents: Integers) -> DD:
        """Return Aᵀ·diag(weights)·(A·V), with column j of A divided by 2**exponents[j]."""
