"""The variances of coefficients and of fitted means, for errors of variance 1."""

from dataclasses import dataclass

import numpy as np

from .._cholesky_qr.factorisation import PLAIN_AMPLIFICATION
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

    Under `min_norm`, an a that is not orthogonal to the null space has no unique fit, and gets NaN.
    """

    leading: SparseInverse | None
    T: DD
    kept: Mask
    null: NullSpace
    exponents: Integers
    min_norm: bool

    def prepared(self) -> "Variances":
        """Do now what `forms` does once, so that threads and workers do not each repeat it."""
        self.forms(SparseBlock(*SparseDD.empty(1, 0).arrays[:3], len(self.kept), None))
        return self

    @cached_property
    def _selected(self) -> SelectedInverse:
        assert self.leading is not None
        return SelectedInverse(self.leading.triangle)

    @cached_property
    def _directions(self) -> SparseDD:
        """The null vectors, at length 1."""
        N = self.null.vectors
        lengths = np.sqrt(N.row_sums(N.hi**2)).repeat(N.lengths)
        return SparseDD(N.starts, N.columns, N.hi / lengths, NONE, N.width)

    @cached_property
    def _spreads(self) -> Floats:
        """√diag(G⁻); NaN for a dropped column."""
        squares = np.einsum("ij,ij->i", self.T.hi, self.T.hi)
        if self.leading is not None:
            diagonal = self._selected.diagonal()
            if self.leading.U.height:
                diagonal -= self.leading.lost(self.leading.images)
            squares += diagonal.hi
        return np.where(self.kept, np.sqrt(np.abs(squares)), np.nan)

    @cached_property
    def is_identified(self) -> Mask:
        """Mark the columns that no null vector moves by more than the data's rounding explains."""
        N, tol, largest = self._directions, self.null.tol, np.zeros(len(self.kept))
        np.maximum.at(largest, N.columns, np.abs(N.hi))
        is_still: Mask = self.kept & (largest <= tol**0.5)
        return is_still & (largest <= tol * self._spreads) if largest[is_still].any() else is_still

    @cached_property
    def of_columns(self) -> Floats:
        """√diag(G⁻); NaN for a dropped column, and under least norm for any unidentified one."""
        return np.where(self.is_identified | (not self.min_norm), self._spreads, np.nan)

    def of_rows(self, X: Matrix) -> Floats:
        """Return √(aᵀG⁻a) for each row a of [1, X]."""
        reader = Reader(X, ones=len(self.exponents) - X.shape[1])
        scale, spreads = powers_of_two(-self.exponents), np.empty(reader.n_rows)
        across = self._directions.T if self.min_norm and len(self.null) else None
        widest = 0 if across is None else int(across.lengths.max())
        for rows in reader.slices(range(reader.n_rows), self.T.shape[1] + widest):
            block = reader.block(rows, scale, empty_survey(reader.width))
            of_leading, of_core = self.forms(block)
            spreads[rows] = norms = np.sqrt(np.abs(of_leading.hi + of_core))
            if across is not None:
                # Rounding, in the row and in the null vectors, leaves a part of up to about tol.
                A = block.matrix()
                outside = abs(A @ across.rounded()).max(axis=1)
                outside = outside.toarray().ravel() if isinstance(block, SparseBlock) else outside
                lengths = np.sqrt((A**2).sum(axis=1))
                spreads[rows][outside > 10 * self.null.tol * (lengths + norms)] = np.nan
        return spreads

    @cached_property
    def _multiplier(self) -> Multiplier:
        amplifications = np.sqrt(np.einsum("i,ij,ij->j", self.null.norms**2, self.T.hi, self.T.hi))
        return Multiplier(self.T, amplifications > PLAIN_AMPLIFICATION)

    def forms(self, block: Block) -> tuple[DD, Floats]:
        """Return the two terms of aᵀG⁻a for each row a. T's has only a double's digits."""
        products = np.empty((len(block.starts) - 1, self.T.shape[1]))
        if self.T.shape[1]:
            self._multiplier.apply(block, products)
        squares: Floats = np.einsum("ij,ij->i", products, products)
        if self.leading is None:
            return DD.zeros(len(squares)), squares
        A = entries_of(block)
        forms = self._selected.quadratic_forms(A)
        if self.leading.U.height:
            forms -= self.leading.lost(A.times(self.leading.images))
        return forms, squares
