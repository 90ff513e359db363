"""The variances of coefficients and of fitted means, for errors of variance 1."""

from dataclasses import dataclass

import numpy as np

from .._dense.factorisation import _PLAIN_AMPLIFICATION as PLAIN_AMPLIFICATION
from .._kernels.csr import NONE, SparseDD
from .._kernels.dd import DD
from .._kernels.loading import empty_survey
from .._rows.blocks import Block, SparseBlock
from .._rows.moments import powers_of_two
from .._rows.reader import Matrix, Reader
from .._rows.routes import Multiplier
from .._rows.sparse_moments import entries_of
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._sparse.definite import SparseInverse
from .._sparse.inverse import SelectedInverse
from .null_space import NullSpace


@dataclass(frozen=True)
class Variances:
    """Forms aᵀG⁻a, for G⁻ = leading⁻¹ + T·Tᵀ in scaled units.

    With a `null` space, an a that is not orthogonal to it has no unique fit, and gets NaN.
    """

    leading: SparseInverse | None
    T: DD
    kept: Mask
    null: NullSpace | None
    exponents: Integers
    norms: Floats

    @cached_property
    def _selected(self) -> SelectedInverse:
        assert self.leading is not None
        return SelectedInverse(self.leading.triangle)

    @cached_property
    def _directions(self) -> SparseDD | None:
        """The null vectors, at length 1."""
        if self.null is None or not len(self.null):
            return None
        N = self.null.vectors
        lengths = np.sqrt(N.row_sums(N.hi**2)).repeat(N.lengths)
        return SparseDD(N.starts, N.columns, N.hi / lengths, NONE, N.width)

    @cached_property
    def of_columns(self) -> Floats:
        """√diag(G⁻); NaN for a column that is dropped, or that a null vector moves."""
        squares = np.einsum("ij,ij->i", self.T.hi, self.T.hi)
        if self.leading is not None:
            diagonal = self._selected.diagonal()
            if self.leading.U.height:
                diagonal -= self.leading.lost(self.leading.images)
            squares += diagonal.hi
        spreads: Floats = np.where(self.kept, np.sqrt(np.abs(squares)), np.nan)
        if self.null is not None:
            spreads[is_moved(self.null, spreads)] = np.nan
        return spreads

    def of_rows(self, X: Matrix) -> Floats:
        """Return √(aᵀG⁻a) for each row a of [1, X]."""
        reader = Reader(X, ones=len(self.exponents) - X.shape[1])
        scale, spreads = powers_of_two(-self.exponents), np.empty(reader.n_rows)
        N = self._directions
        across = None if N is None else N.T.rounded()
        widest = 0 if N is None else int(N.T.lengths.max())
        for rows in reader.slices(range(reader.n_rows), self.T.shape[1] + widest):
            block = reader.block(rows, scale, empty_survey(reader.width))
            spreads[rows] = norms = np.sqrt(np.abs(self._squares(block)))
            if self.null is not None and across is not None:
                # Rounding, in the row and in the null vectors, leaves a part of up to about tol.
                A = block.matrix()
                outside = abs(A @ across).max(axis=1)
                outside = outside.toarray().ravel() if isinstance(block, SparseBlock) else outside
                lengths = np.sqrt((A**2).sum(axis=1))
                spreads[rows][outside > 10 * self.null.tol * (lengths + norms)] = np.nan
        return spreads

    @cached_property
    def _multiplier(self) -> Multiplier:
        amplifications = np.sqrt(self.norms**2 @ self.T.hi**2)
        return Multiplier(self.T, amplifications > PLAIN_AMPLIFICATION)

    def _squares(self, block: Block) -> Floats:
        products = np.empty((len(block.starts) - 1, self.T.shape[1]))
        if self.T.shape[1]:
            self._multiplier.apply(block, products)
        squares: Floats = np.einsum("ij,ij->i", products, products)
        if self.leading is None:
            return squares
        A = entries_of(block)
        forms = self._selected.quadratic_forms(A)
        if self.leading.U.height:
            forms -= self.leading.lost(A.times(self.leading.images))
        return squares + forms.hi


def is_moved(null: NullSpace, spreads: Floats) -> Mask:
    """Mark the columns that a null vector moves by more than the data's rounding explains.

    `spreads` is √diag(G⁻), or NaN where that is not known.
    """
    N = null.vectors
    entries = np.abs(N.hi) / np.sqrt(N.row_sums(N.hi**2)).repeat(N.lengths)
    moved = np.zeros(N.width, np.bool_)
    moved[N.columns[entries > np.fmin(null.tol * spreads, null.tol**0.5)[N.columns]]] = True
    return moved
