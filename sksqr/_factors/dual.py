"""Least norm for wide X, through a factor of K = X·Xᵀ instead of XᵀX.

XᵀX then has n − m or more null vectors, often dense, and finding them would be all the cost. K has
the same rank, and a solution Xᵀ·z has least norm without any of them.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.powers import powers_of_two
from .._rows.gram import NOISE, Gram, LinearMap, Targets
from .._rows.moments import exponents_of
from .._runtime.jit import Floats, Integers, Mask
from .._solve.centring import (
    callers_units,
    column_sums,
    inner_products,
    with_intercept,
    without_ones,
)
from .._solve.columns import column_norms, unit_vectors
from .._solve.explicit import ExplicitFactor
from .._solve.factor import Factor
from .._solve.implicit import ImplicitFactor
from .._solve.null_space import NullSpace
from .._solve.options import Options
from .._solve.problem import Problem
from .._solve.refinement import USUAL_ACCURACY, ErrorBound, Refined, Status, to_last_digit
from .._sparse.definite import MOST_LONG_ROWS
from .._sparse.elimination import probes
from .._sparse.ordering import minimum_degree
from .._sparse.structure import count_affordable
from .elimination.factor import eliminated
from .iteration.factor import IterativeFactor

# Relative to the largest column's squared norm. Less is lost in Woodbury's form.
_LEAST_PENALTY = 1e-20
# A solve errs by about NOISE·κ³, so up to this κ each step of refinement gains six digits.
_EXACT_CONDITION = 1e8
_FEW_ROWS = 1000  # Up to here even a dense K is quick to factor.


@dataclass(frozen=True, kw_only=True)
class DualFactor(ImplicitFactor):
    """Solves for all columns to the last digit. It knows the rank, but has no null vector."""

    inverse: "_DualInverse"
    bound: ErrorBound
    rank_of_A: int

    @property
    def method(self) -> str:
        return "elimination"

    def solve(self, B: DD) -> DD:
        return self.inverse.solve(B)

    @property
    def work(self) -> float:
        return float(self.inverse.work)

    def refined(
        self,
        problem: Problem,
        first: DD,
        status: Status,
        step: LinearMap | None = None,
        precise: bool = True,
    ) -> Refined:
        return to_last_digit(problem, self.solve, self.bound, self.amplification, first, precise)

    @property
    def rank(self) -> int:
        return self.rank_of_A


def dense_columns(counts: Integers, m: int) -> Mask:
    """Mark the columns to keep out of K, given their entries. Each would fill a large block."""
    is_dense: Mask = counts > 10 * math.sqrt(m)
    return is_dense & (m > _FEW_ROWS and np.count_nonzero(is_dense) <= MOST_LONG_ROWS)


def by_dual(
    gram: Gram[SparseDD], most_terms: float, may_be_inexact: bool, options: Options
) -> Factor | None:
    """Factor K + alpha·I, for a Gram matrix that has all its rows in U.

    Give None if that is too costly, or if it cannot reach the last digit and ten will not do.
    """
    X, scale, alpha = _in_callers_units(gram)
    # Beside a large column, all rows look alike to float32's tol. Then K needs float64's.
    tol = min(gram.tol, USUAL_ACCURACY)
    of_K = _eliminated(X, alpha, tol if alpha else gram.tol, most_terms, options)
    has_same_rank = of_K is not None and _has_same_rank(gram, X, scale, of_K)
    if of_K is not None and not has_same_rank and of_K.gram.tol > tol:
        of_K = _eliminated(X, alpha, tol, most_terms, options)
    if of_K is None:
        return None
    units = powers_of_two(-of_K.gram.exponents)[:, None]

    def solve_K(B: DD) -> DD:
        """Return K⁺·B, for a B in K's range."""
        Z = of_K.solve(B.scaled(units))
        return (of_K.least_norm(Z) if len(of_K.null) else Z).scaled(units)

    # The columns of X have norms below 1, and this bounds 1/σ for its least non-zero σ.
    condition = float((of_K.bound.sensitivities * units[:, 0]).max(initial=1.0))
    outside = None  # The part of the ones that X's columns do not span, if there is any.
    if gram.ones and len(of_K.null):
        ones = _ones(gram)
        filled = ones.scaled((of_K.gram.norms[:, None] > 0) / units)  # Without X's empty rows.
        rest = ones - of_K.least_norm(filled).scaled(units)
        if (size := float(column_norms(rest.hi)[0])) > max(gram.tol, NOISE * condition**2):
            outside, condition = rest, condition / size
    inverse = _DualInverse(gram, X, scale, alpha, solve_K, of_K.work, outside)
    if options.alpha or condition > _EXACT_CONDITION or not has_same_rank:
        return _to_ten_digits(gram, inverse, options) if may_be_inexact else None
    sensitivities = condition * scale
    sensitivities[: gram.ones] = condition * math.sqrt(gram.n_rows)  # A bound on the means' norm.
    return DualFactor(
        gram=gram,
        inverse=inverse,
        T=DD.zeros(gram.width, 0),
        kept=np.ones(gram.width, np.bool_),
        null=NullSpace.empty(gram),
        amplification=condition,
        bound=ErrorBound(sensitivities, 10 * NOISE * condition**2),
        rank_of_A=of_K.rank + (outside is not None),
    )


def _eliminated(
    X: SparseDD, alpha: float, tol: float, most_terms: float, options: Options
) -> ExplicitFactor | None:
    """Factor K + alpha·I as the Gram matrix of Xᵀ, whose long rows are X's dense columns."""
    across = X.T
    is_dense = dense_columns(across.lengths, X.height) & (not alpha)
    if float(across.lengths[~is_dense].max(initial=0)) ** 3 / 6 > most_terms:
        return None  # One column alone fills in too large a block.
    exponents = exponents_of(norms := np.sqrt(X.row_sums(X.hi**2) + alpha))
    units, U = powers_of_two(-exponents), across.take(np.flatnonzero(is_dense))
    penalty = alpha * units * units
    G = across.take(np.flatnonzero(~is_dense)).gram().mirrored(units, penalty)[0]
    counts = count_affordable(G, minimum_degree(G, 1, options.log).order, most_terms)
    if counts.terms > most_terms:
        return None
    U, targets = U.scaled(units[U.columns]), Targets.none(X.height)
    K = Gram(G, U, norms * units, penalty, exponents, 0, X.width, tol, targets)
    return eliminated(Problem(K), counts, options)


class _DualInverse:
    """The pseudoinverse of XᵀX is Xᵀ·K⁺·K⁺·X.

    Under a penalty, the inverse is (I − Xᵀ·(K + alpha·I)⁻¹·X) / alpha, by Woodbury's identity.

    With the ones e, the centred X takes X's place. Its K⁺ is Πᵀ·K⁺·Π, for the oblique projection
    Π = I − e·hᵀ/(hᵀe). There h is the part of e `outside` X's range, or K⁺·e if there is none.
    """

    def __init__(
        self,
        gram: Gram[SparseDD],
        X: SparseDD,
        scale: Floats,
        alpha: float,
        solve_K: LinearMap,
        work: float,
        outside: DD | None = None,
    ) -> None:
        self.X, self.scale, self.alpha, self.solve_K = X, scale[:, None], alpha, solve_K
        self.work, self.sums = work, column_sums(gram)
        if gram.ones:
            self.e = _ones(gram)
            h = solve_K(self.e) if outside is None else outside
            self.h = h / inner_products(h, self.e)

    def solve(self, B: DD) -> DD:
        return with_intercept(self.sums, B, self._solve_centred(without_ones(self.sums, B)))

    def iterate(self, B: DD, limit: int | None) -> tuple[DD, Status]:
        """Where a solve is rough, it serves as one step of an iteration."""
        return self.solve(B), Status(n_steps=1)

    def amplification(self) -> float:
        """Estimate κ for X's columns scaled to norm 1, from its pseudoinverse on a random y."""
        y = DD.of(probes(self.X.height)[:, :1])
        return float(column_norms(self.X.T.times(self._solve_centred_K(y)).hi * self.scale)[0])

    def _solve_centred(self, B: DD) -> DD:
        B = B.scaled(self.scale)
        Z = self._solve_centred_K(self.X.times(B))
        if self.alpha:
            return ((B - self.X.T.times(Z)) / DD.of(np.array([[self.alpha]]))).scaled(self.scale)
        return self.X.T.times(self._solve_centred_K(Z)).scaled(self.scale)

    def _solve_centred_K(self, B: DD) -> DD:
        if self.sums is None:
            return self.solve_K(B)
        Z = self.solve_K(B - self.e * inner_products(self.h, B))
        return Z - self.h * inner_products(self.e, Z)


def _ones(gram: Gram[SparseDD]) -> DD:
    """Return A's column of ones, with the roots of the weights in it."""
    return gram.U.times(unit_vectors(gram.width, np.array([0])))


def _in_callers_units(gram: Gram[SparseDD]) -> tuple[SparseDD, Floats, float]:
    """Return X without the ones, the scale that took its columns there, and alpha."""
    scale = callers_units(gram)
    X, alpha = gram.U.where(scale[gram.U.columns] > 0), float((gram.penalty * scale * scale).max())
    return X.scaled(scale[X.columns]), scale, alpha if alpha >= _LEAST_PENALTY else 0.0


def _has_same_rank(gram: Gram[SparseDD], X: SparseDD, scale: Floats, of_K: Factor) -> bool:
    """Whether the rows that K found dependent are so in every column, however small its units."""
    if not (N := of_K.null.directions).height:
        return True
    v = (N.T.rounded() @ probes(N.height)[:, :1]) * powers_of_two(-of_K.gram.exponents)[:, None]
    image = np.abs(X.T.times(DD.of(v)).hi[:, 0])
    return bool((image <= gram.tol * scale * gram.norms * column_norms(v)).all())


def _to_ten_digits(gram: Gram[SparseDD], inverse: _DualInverse, options: Options) -> Factor:
    unknowns = np.ones(gram.width, np.bool_)
    return IterativeFactor.of(gram, inverse, unknowns, options, inverse.amplification())
