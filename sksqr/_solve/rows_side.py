"""Least norm for wide X, through a factor of X·Xᵀ instead of XᵀX."""

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._rows.moments import powers_of_two
from .._rows.sparse_moments import SparseMoments
from .._sparse.gram import SparseGram
from .._sparse.ordering import minimum_degree
from .._sparse.structure import count_affordable
from .eliminated import sparse_factor
from .factor import Factor, Settings
from .iterated import beside_ones, callers_units
from .least_norm import LeastNorm
from .refinement import Problems

# Relative to the largest column's squared norm. Less is lost in Woodbury's form.
_LEAST_PENALTY = 1e-20


class _RowsSide:
    """With K = X·Xᵀ, the pseudoinverse of XᵀX is Xᵀ·K⁺·K⁺·X.

    Under a penalty, the inverse is (I − Xᵀ·(K + alpha·I)⁻¹·X) / alpha.
    """

    def __init__(self, gram: SparseGram, settings: Settings) -> None:
        scale = callers_units(gram)
        self.scale = scale[:, None]
        X = gram.U.where(scale[gram.U.columns] > 0)
        self.X = X = X.scaled(scale[X.columns])
        alpha = float((gram.penalty * scale * scale).max())
        self.alpha = alpha * (alpha >= _LEAST_PENALTY)
        m = X.height
        moments = SparseMoments(
            upper=X.T.gram(),
            long_rows=SparseDD.empty(0, m),
            **gram.moments.summary(
                exponents=np.zeros(m, np.int64), n_rows=X.width, ones=0, n_features=m
            ),
        )
        K = SparseGram(moments, self.alpha)
        counts = count_affordable(K.G, minimum_degree(K.G, np.inf, settings.log).order)
        self.factor = sparse_factor(Problems(K, None), counts, settings._replace(alpha=self.alpha))
        self.least_norm = LeastNorm(self.factor.null, 0, K.exponents)
        self.units = powers_of_two(-K.exponents)[:, None]

    def solve(self, B: DD) -> DD:
        B = B.scaled(self.scale)
        z = self.factor.solve(self.X.times(B).scaled(self.units))
        if self.alpha:
            x = (B - self.X.T.times(z.scaled(self.units))) / DD.of(np.array([[self.alpha]]))
        else:
            z = self.factor.solve(self.least_norm(z).scaled(self.units).scaled(self.units))
            x = self.X.T.times(z.scaled(self.units))
        return x.scaled(self.scale)


def from_the_rows_side(gram: SparseGram, settings: Settings) -> Factor:
    """Return a stand-in for the factor of a Gram matrix that has all its rows in U."""
    settings.log.say(f"factoring X·Xᵀ, of size {gram.U.height:,}")
    solver = _RowsSide(gram, settings)
    return beside_ones(gram, solver, settings)
