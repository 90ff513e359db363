"""The driver's arithmetic on a dense Gram matrix, which it centres if there is a column of ones."""

from dataclasses import dataclass

import numpy as np

from .._kernels.dd import DD, FEW_TERMS, as_slice, less_outer, submatrix
from .._kernels.norms import column_squares
from .._kernels.plain_cholesky import inverse_cholesky
from .._kernels.powers import ldexp, powers_of_two
from .._kernels.product import Strips, negligible
from .._kernels.triangles import congruent, multiply_in_place
from .._rows.gram import Gram, LinearMap
from .._rows.moments import exponents_of
from .._runtime.jit import Floats, Integers
from .._runtime.lazy import cached_property


def embedded(V: DD, columns: Integers, width: int) -> DD:
    """Give combinations of some of A's columns a row for every column."""
    if len(columns) == width and isinstance(as_slice(columns), slice):
        return V
    full = DD.zeros(width, V.shape[1])
    full[columns] = V
    return full


def column_means(gram: Gram[DD]) -> Floats:
    """Return the means of X's columns, in the caller's units."""
    exponents = gram.exponents[gram.features] - gram.exponents[0]
    return ldexp(gram.means.hi[0, gram.features], exponents)


def centred(gram: Gram[DD], left: Integers, right: Integers) -> DD:
    """Return a block of G. If A has ones, it is that of the columns less their means."""
    block = gram.G.submatrix(left, right)
    if not gram.ones:
        return block
    return less_outer(block, gram.G[:1, as_slice(left)], gram.means[:, as_slice(right)])


@dataclass(frozen=True)
class DenseTriangles:
    """See `driver.Triangles`. The columns are in A's order, so that any ones come first."""

    gram: Gram[DD]
    columns: Integers

    @cached_property
    def _G(self) -> Strips:
        return Strips(self.gram.G.submatrix(self.columns, self.columns).parts)

    def first_inverse(self, shifts: Floats) -> tuple[DD, Floats] | None:
        """With ones in front, the inverse also takes the means out."""
        gram, ones, n = self.gram, self.gram.ones, len(self.columns)
        features = self.columns[ones:]
        G = (
            centred(gram, features, features).hi
            if ones
            else submatrix(gram.G.hi, features, features)
        )
        T = DD.zeros(n, n)
        if inverse_cholesky(G, shifts[ones:], out=T.hi[ones:, ones:]) is None:
            return None
        if ones:
            T.hi[0, 0] = gram.G.hi[0, 0] ** -0.5
            T[:1, 1:] = -(gram.means[:, as_slice(features)] @ T[1:, 1:])
        return T, T.hi

    def gram_of_product(self, T: DD, shortest: float) -> Floats:
        if len(self.columns) ** 3 <= FEW_TERMS:
            G = self.gram.G.submatrix(self.columns, self.columns)
            return T.T.times(G.T.times(T, upper=True), upper=True).hi
        slack = shortest * negligible(len(self.columns))
        # Tᵀ magnifies the errors in G·T. Above its diagonal G·T is small, if T is nearly right.
        growth = column_squares(T.hi, self.gram.norms[self.columns] ** 2).max(initial=1.0) ** 0.5
        return congruent(self._G, T, slack / growth, slack)

    def mended(self, H: Floats, T: DD, hard: Integers, by_rows: LinearMap) -> Floats:
        GT = by_rows(embedded(T[:, hard], self.columns, self.gram.width))[self.columns]
        H[:, hard] = exact = (T.T @ GT).hi
        H[hard] = exact.T
        return np.triu(H)

    def divided(self, T: DD, H: Floats, shifts: Floats) -> tuple[DD, Floats] | None:
        exponents = exponents_of(H.diagonal()) // 2
        if (Z_inverse := inverse_cholesky(H, shifts, out=H)) is None:
            return None
        right = Z_inverse
        if np.count_nonzero(exponents):
            # The product needs operands of like size, as they are if H's diagonal is near 1.
            scale = powers_of_two(-exponents)
            T.parts *= scale
            right = Z_inverse / scale[:, None]
        multiply_in_place(T, right, negligible(len(H)))
        return T, Z_inverse

    def rounded(self, T: DD) -> Floats:
        return T.hi

    def diagonal(self, H: Floats) -> Floats:
        return H.diagonal()

    def column_squares(self, H: Floats, weights: Floats) -> Floats:
        return column_squares(H, weights)
