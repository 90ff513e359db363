"""Least norm for wide X, through a factor of X·Xᵀ instead of XᵀX."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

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
from .refinement import Problems, Solve

# Relative to the largest column's squared norm. Less is lost in Woodbury's form.
_LEAST_PENALTY = 1e-20
# Woodbury's form errs by about u·κ², so up to this κ a step in plain doubles gains four digits.
_PLAIN_CONDITION = 1e6
_MOST_PLAIN_ROWS = 5000  # A dense factor of this size takes about a second.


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
        if X.height <= _MOST_PLAIN_ROWS and np.square(X.hi).sum() < _PLAIN_CONDITION * alpha:
            self.inverse = _plain_inverse(X, alpha)
        else:
            self.inverse = _eliminated_inverse(X, gram, settings._replace(alpha=self.alpha))

    def solve(self, B: DD) -> DD:
        B = B.scaled(self.scale)
        x = self.X.T.times(self.inverse(self.X.times(B)))
        return ((B - x) / DD.of(np.array([[self.alpha]])) if self.alpha else x).scaled(self.scale)


def _plain_inverse(X: SparseDD, alpha: float) -> Solve:
    """Return the map by (K + alpha·I)⁻¹, in plain doubles."""
    A = X.rounded()
    K = (A @ A.T).toarray()
    K.flat[:: len(K) + 1] += alpha
    R = cho_factor(K.T, overwrite_a=True, check_finite=False)
    return lambda B: DD.of(cho_solve(R, B.hi, check_finite=False))


def _eliminated_inverse(X: SparseDD, gram: SparseGram, settings: Settings) -> Solve:
    """Return the same in double-double, or with no penalty the map by K⁺·K⁺."""
    m = X.height
    moments = SparseMoments(
        upper=X.T.gram(),
        long_rows=SparseDD.empty(0, m),
        **gram.moments.statistics(
            exponents=np.zeros(m, np.int64), n_rows=X.width, ones=0, n_features=m
        ),
    )
    K = SparseGram(moments, settings.alpha)
    counts = count_affordable(K.G, minimum_degree(K.G, np.inf, settings.log).order)
    factor = sparse_factor(Problems(K, None), counts, settings)
    least_norm, units = LeastNorm(factor.null, 0, K.exponents), powers_of_two(-K.exponents)[:, None]

    def inverse(B: DD) -> DD:
        z = factor.solve(B.scaled(units))
        if not settings.alpha:
            z = factor.solve(least_norm(z).scaled(units).scaled(units))
        return z.scaled(units)

    return inverse


def from_the_rows_side(gram: SparseGram, settings: Settings) -> Factor:
    """Return a stand-in for the factor of a Gram matrix that has all its rows in U."""
    settings.log.say(f"factoring X·Xᵀ, of size {gram.U.height:,}")
    solver = _RowsSide(gram, settings)
    return beside_ones(gram, solver, settings)
