"""Least norm for wide X, through a factor of X·Xᵀ instead of XᵀX."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._rows import Source
from .._rows.gram import Gram, LinearMap
from .._rows.moments import exponents_of, powers_of_two
from .._sparse.ordering import minimum_degree
from .._sparse.structure import count_affordable
from .core import with_core
from .direct import by_elimination
from .factor import Factor
from .iteration.factor import IterativeFactor
from .iteration.unpreconditioned import callers_units
from .options import Options
from .problem import Problem

# Relative to the largest column's squared norm. Less is lost in Woodbury's form.
_LEAST_PENALTY = 1e-20
# Woodbury's form errs by about u·κ², so up to this κ a step in plain doubles gains four digits.
_PLAIN_CONDITION = 1e6
_MOST_PLAIN_ROWS = 5000  # A dense factor of this size takes about a second.


class _DualInverse:
    """With K = X·Xᵀ, the pseudoinverse of XᵀX is Xᵀ·K⁺·K⁺·X.

    Under a penalty, the inverse is (I − Xᵀ·(K + alpha·I)⁻¹·X) / alpha.
    """

    def __init__(self, gram: Gram[SparseDD], options: Options) -> None:
        scale = callers_units(gram)
        self.scale = scale[:, None]
        X = gram.U.where(scale[gram.U.columns] > 0)
        self.X = X = X.scaled(scale[X.columns])
        alpha = float((gram.penalty * scale * scale).max())
        self.alpha = alpha if alpha >= _LEAST_PENALTY else 0.0
        self.work = float(X.height) ** 2
        if X.height <= _MOST_PLAIN_ROWS and np.square(X.hi).sum() < _PLAIN_CONDITION * alpha:
            self.inverse = _plain_inverse(X, alpha)
        else:
            self.inverse = _eliminated_inverse(X, gram.tol, replace(options, alpha=self.alpha))

    def solve(self, B: DD) -> DD:
        B = B.scaled(self.scale)
        x = self.X.T.times(self.inverse(self.X.times(B)))
        return ((B - x) / DD.of(np.array([[self.alpha]])) if self.alpha else x).scaled(self.scale)


def _plain_inverse(X: SparseDD, alpha: float) -> LinearMap:
    """Return the map by (K + alpha·I)⁻¹, in plain doubles."""
    A = X.rounded()
    K = (A @ A.T).toarray()
    K.flat[:: len(K) + 1] += alpha
    R = cho_factor(K.T, overwrite_a=True, check_finite=False)
    return lambda B: DD.of(cho_solve(R, B.hi, check_finite=False))


def _eliminated_inverse(X: SparseDD, tol: float, options: Options) -> LinearMap:
    """Return the same in double-double, or with no penalty the map by K⁺·K⁺."""
    upper = X.T.gram()
    norms = np.sqrt(upper.diagonal().hi + options.alpha)
    exponents = exponents_of(norms)
    units = powers_of_two(-exponents)
    penalty = options.alpha * units * units
    K = Gram.of_matrix(upper.mirrored(units, penalty)[0], norms * units, X.width, tol)
    K = replace(K, exponents=exponents, penalty=penalty)
    counts = count_affordable(K.G, minimum_degree(K.G, np.inf, options.log).order)
    factor, units = by_elimination(K, counts, None, options), units[:, None]

    def inverse(B: DD) -> DD:
        z = factor.solve(B.scaled(units))
        if not options.alpha:
            z = factor.solve(factor.least_norm(z).scaled(units).scaled(units))
        return z.scaled(units)

    return inverse


def by_dual(gram: Gram[SparseDD], rows: Source | None, options: Options) -> Factor:
    """Return a stand-in for the factor of a Gram matrix that has all its rows in U."""
    options.log.say(f"factoring X·Xᵀ, of size {gram.U.height:,}")
    unknowns = np.arange(gram.width) >= gram.ones
    factor = IterativeFactor.of(gram, _DualInverse(gram, options), unknowns, None)
    return with_core(factor, Problem(gram), np.arange(gram.ones), options)
