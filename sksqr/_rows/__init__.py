"""Sources of rows: sparse or dense arrays in memory, and Dask arrays.

A source presents the augmented matrix A = [1, X, y], where the ones (for centring) and the targets
are optional, with a weight for each row. Its columns are always divided by powers of two.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._kernels.dd import DD
from .._runtime.jit import Floats, Integers
from .moments import Moments


@dataclass(frozen=True)
class Residuals:
    """What least squares needs to know of the residuals r, a column for each problem. They add."""

    gradient: DD  # [1, X]ᵀ·diag(weights)·r
    squares: Floats  # Σ weights·r²

    def __add__(self, other: "Residuals") -> "Residuals":
        return Residuals(self.gradient + other.gradient, np.add(self.squares, other.squares))

    def __sizeof__(self) -> int:
        return self.gradient.parts.nbytes


class Source(Protocol):
    def moments(self) -> Moments:
        """Read the rows once."""

    def residuals(self, Z: DD, exponents: Integers, targets: Integers | None) -> Residuals:
        """Sum up r = [1, X]·Z − y[:, targets]."""


class Chunked(Source, Protocol):
    """A source whose rows lie elsewhere, in chunks."""

    def sum(
        self,
        function: Callable[[Any], Any],
        add: Callable[[Any, Any], Any],
        *,
        is_light: bool = True,
    ) -> Any:
        """Add up the function of each chunk's `LocalRows`. A light one is cheap to send."""
