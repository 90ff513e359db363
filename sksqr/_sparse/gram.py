"""The Gram matrix as sparse elimination sees it: scaled and penalised."""

from dataclasses import replace

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.powers import ldexp
from .._rows.moments import Products, exponents_of, powers_of_two
from .._rows.sparse_moments import SparseMoments


class SparseGram:
    """G + UᵀU = Aᵀ·diag(weights)·A + alpha·I, for A = [1, X] and its long rows U.

    As in the dense `Gram`, only X's columns are penalised, and column j is divided by
    2**exponents[j].
    """

    def __init__(self, moments: SparseMoments, alpha: float = 0.0) -> None:
        n, squares = moments.n_design, moments.squares()
        exponents = moments.normalising_exponents(squares.hi)
        self.penalty = np.zeros(n)
        if alpha:
            # One power of two more keeps the norms below 1 with the penalty in them.
            least, features = exponents_of(np.sqrt(alpha)), moments.features
            own = np.where(squares.hi[features] > 0, exponents[features], least)
            exponents[features] = np.maximum(own, least) + 1
            self.penalty[features] = ldexp(alpha, -2 * exponents[features])
        scale = powers_of_two(np.where(squares.hi > 0, moments.exponents - exponents, 0))
        squares = squares.scaled(scale).scaled(scale)
        self.G, cross = moments.upper.mirrored(scale, self.penalty)
        self.U = SparseDD.empty(0, n)
        if (U := moments.long_rows).height:
            U = U.scaled(scale[U.columns])
            self.U, Y = replace(U.where(U.columns < n), width=n), U.where(U.columns >= n)
            cross += self.U.T.times(replace(Y, columns=Y.columns - n, width=U.width - n).dense())
        self.exponents = exponents[:n]
        self.norms = np.sqrt(squares.hi[:n] + self.penalty)
        statistics = moments.statistics(exponents=exponents)
        self.moments = Products(cross=cross.parts, squares=squares.parts[:, n:], **statistics)

    def times(self, V: DD) -> DD:
        """Return (G + UᵀU)·V."""
        GV = self.G.times(V)
        return GV + self.U.T.times(self.U.times(V)) if self.U.height else GV
