"""Inverses of sparse Gram matrices, with a few long rows kept out of the factor."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD, dots
from .._kernels.powers import powers_of_two
from .._rows.moments import exponents_of
from .._runtime import memory
from .._runtime.jit import Floats, Integers
from .._runtime.lazy import cached_property
from .._runtime.log import SILENT
from .cholesky import SparseCholesky
from .elimination import OPEN, probes
from .inverse import SelectedInverse
from .ordering import minimum_degree
from .structure import analyse, count_affordable

# A row of this many entries fills a block that takes as long to factor as a small problem in all.
LONG_ROW = 1000
MOST_LONG_ROWS = 200  # At any width. Each costs a solve, and a dense column of memory.
_MOST_LONG_ENTRIES = 2e7  # More rows may fill this many entries of such columns.


def most_long_rows(n: int) -> int:
    """Return how many long rows are cheaper to keep out of a Gram matrix of n columns."""
    return max(MOST_LONG_ROWS, min(n // 20, int(_MOST_LONG_ENTRIES / max(n, 1))))


def are_few_and_long(lengths: Integers | Floats, n: int) -> bool:
    """Whether it pays to keep the rows of over LONG_ROW entries out of the Gram matrix."""
    return 0 < int(np.count_nonzero(lengths > LONG_ROW)) <= most_long_rows(n)


@dataclass(frozen=True)
class SparseInverse:
    """(L·Lᵀ + UᵀU)⁻¹ over L's kept columns, for a few long rows U.

    By Woodbury's identity it is L⁻ᵀ·(I − W·(I + WᵀW)⁻¹·Wᵀ)·L⁻¹, with W = L⁻¹·Uᵀ.
    """

    cholesky: SparseCholesky
    U: SparseDD

    @cached_property
    def _woodbury(self) -> tuple[DD, Callable[[DD], DD]]:
        """W, and the map by (I + WᵀW)⁻¹."""
        count, n = self.U.height, self.U.width
        cause = f"X has {count} long rows and {n:,} columns, so the fit"
        memory.require(100.0 * count * n, cause, "Leave those rows out.")
        W = self.cholesky.solve(self.U.dense().T, backward=False)
        upper = SparseDD.of(DD(np.triu((W.T @ W).parts)))
        return W, _inverse(upper, np.ones(count), SparseDD.empty(0, count))

    @cached_property
    def _selected(self) -> SelectedInverse:
        return SelectedInverse(self.cholesky)

    @cached_property
    def _images(self) -> DD:
        """L⁻ᵀ·W"""
        return self.cholesky.solve(self._woodbury[0], forward=False)

    @cached_property
    def samples(self) -> DD:
        """Four random columns Z such that Z·Zᵀ is (L·Lᵀ)⁻¹ on average."""
        return self.cholesky.solve(DD.of(probes(self.U.width) / 2), forward=False)

    @property
    def work(self) -> float:
        """About the multiply-adds that a solve takes for one column."""
        return len(self.cholesky.values)

    def solve(self, B: DD) -> DD:
        if not self.U.height:
            return self.cholesky.solve(B)
        (W, inner), half = self._woodbury, self.cholesky.solve(B, backward=False)
        return self.cholesky.solve(half - W @ inner(W.T @ half), forward=False)

    def diagonal(self) -> DD:
        diagonal = self._selected.diagonal()
        return diagonal - self._correction(self._images) if self.U.height else diagonal

    def quadratic_forms(self, A: SparseDD) -> DD:
        """Return aᵀ(L·Lᵀ + UᵀU)⁻¹a for each row a of A."""
        forms = self._selected.quadratic_forms(A)
        return forms - self._correction(A.times(self._images)) if self.U.height else forms

    def forms_by_substitution(self, A: SparseDD) -> DD:
        """Return `quadratic_forms` slowly, without cancellation. There must be no long rows."""
        return self._selected.forms_by_substitution(A)

    def _correction(self, products: DD) -> DD:
        """Return by how much the long rows lower aᵀ(L·Lᵀ)⁻¹a, given the rows aᵀ·L⁻ᵀ·W."""
        return dots(products.T.parts, self._woodbury[1](products.T).parts)


def definite_inverse(A: SparseDD, diagonal: Floats) -> Callable[[DD], DD]:
    """Return the map by (AᵀA + diag(diagonal))⁻¹.

    A has sorted rows, and the sum is definite even without its long ones.
    """
    if not are_few_and_long(A.lengths, A.width):
        return _inverse(A.gram(), diagonal, SparseDD.empty(0, A.width))
    is_long = A.lengths > LONG_ROW
    short, long = A.take(np.flatnonzero(~is_long)), A.take(np.flatnonzero(is_long))
    return _inverse(short.gram(), diagonal, long)


def _inverse(upper: SparseDD, diagonal: Floats, U: SparseDD) -> Callable[[DD], DD]:
    """Return the map by the inverse of a symmetric matrix plus diag(diagonal) and UᵀU."""
    n, scale = upper.width, powers_of_two(-exponents_of(np.sqrt(upper.diagonal().hi + diagonal)))
    G, _ = upper.mirrored(scale, diagonal * scale * scale)
    structure = analyse(G, count_affordable(G, minimum_degree(G, math.inf, SILENT).order))
    L = SparseCholesky.of(G, np.ones(n), structure, np.full(n, OPEN, np.uint32), (0.0, 0.0), SILENT)
    inverse = SparseInverse(L, U.scaled(scale[U.columns]))
    return lambda B: inverse.solve(B.scaled(scale[:, None])).scaled(scale[:, None])
