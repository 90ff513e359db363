"""The step along the null space to least norm, as far as it leaves the fit as it is."""

from dataclasses import replace

import numpy as np
from scipy.linalg import blas

from .._cholesky_qr.cholesky import cholesky, inverted, solve_by_inverse
from .._kernels import csr, null_vectors
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.csr import SparseDD
from .._kernels.dd import DD, column_dots
from .._kernels.echelon import PivotRule
from .._kernels.norms import column_squares
from .._kernels.powers import ldexp, powers_of_two
from .._rows.gram import WORST_NOISE, LinearMap
from .._rows.moments import exponents_of
from .._runtime.jit import Floats, Integers
from .._sparse.definite import MOST_LONG_ROWS, definite_inverse
from .columns import column_norms
from .null_space import INVISIBLE, NullSpace
from .problem import Problem
from .refinement import ITERATED_ERROR, refined_solve

# The rounding of a step's coefficients may move the fitted values by ten digits' worth of y's
# spread, or in any case by this many times the rounding that the basic solution has itself.
_MODEST = 100
# A vector that is null only up to the data's rounding may move them by this share of y's spread,
# or by this share of the residuals, which leaves R² as it is to five digits.
_SHARE_OF_SPREAD, _SHARE_OF_RESIDUALS = 1e-6, 1e-4
# Up to this ‖B‖_F², I + B·Bᵀ is conditioned well enough to be solved in doubles and refined.
_LARGEST_SQUARES = 2.0**40
# Past that, a vector frees another column if its entry of B exceeds this power of two.
_LARGEST_ENTRY_EXPONENT = 4.0
_MOST_EXCHANGES = 20  # One nearly always suffices, but back substitution can let entries grow.
_ABSENT = -(2**15)  # Stands for the exponent of zero.
_SMALL = 200  # A dense system of this size takes about as long as setting up a sparse one.
_DENSE_SHARE = 0.05  # From this density on, dense products are the faster.


class LeastNorm:
    """Maps V to the V − Nᵀz of least norm in the caller's units, where the ones do not count.

    With B the null vectors without their free columns, and x the rest of V once it is zero in
    those, z minimises ‖x − Bᵀz‖² + ‖z‖². If the ones are free, their z is left out of the last
    term.
    """

    def __init__(self, null: NullSpace, ones: int, exponents: Integers) -> None:
        self.given, self.ones, self.exponents = null, ones, exponents
        # The vector of an empty column asks for a zero that every solution has already.
        null = null[null.vectors.lengths > 1]
        # z = (I + B·Bᵀ)⁻¹·B·x takes a row for each vector, and z = B·(I + Bᵀ·B)⁻¹·x one for each
        # column that they use. Free ones put a zero in I, which only the first form allows. So they
        # stay free only if their vector is so long that the first form is the smaller one.
        N, is_ones = null.vectors, null.free < ones
        ones_may_stay_free = (N.lengths[is_ones] > 2 * len(null) + MOST_LONG_ROWS).all()
        if not (ones_may_stay_free and self._try_basis(null)):
            # Free the columns with the largest entries in the caller's units, and never the ones.
            biases = np.where(np.arange(N.width) < ones, -np.inf, -exponents)
            for _ in range(_MOST_EXCHANGES):
                null = null.rebased(PivotRule(biases, _LARGEST_ENTRY_EXPONENT))
                if self._try_basis(null):
                    break
        if len(self.basic):
            is_tall = self.B.height > self.B.width
            counts = np.ones(self.B.width) if is_tall else np.where(self.free < ones, 0.0, 1.0)
            self.solve = _solver(self.B.T if is_tall else self.B, counts)

    def _try_basis(self, null: NullSpace) -> bool:
        """Adopt these vectors and their B. Return whether B is small enough to solve with."""
        self.null, N, self.free = null, null.vectors, null.free
        places, basic = np.zeros(N.width, np.uint32), np.empty(N.width, np.int64)
        self.basic = basic[
            : null_vectors.find_basic(N.columns, self.free, self.ones, places, basic)
        ]
        squares, out = np.empty(len(null)), csr.room_for(len(null), len(N.hi))
        units = powers_of_two(self.exponents)
        null_vectors.basic_part(*N.arrays, self.free, places, units, squares, *out)
        self.B, self.units = csr.filled(*out, len(self.basic)), self.exponents[self.free]
        is_visible = (squares[self.free < self.ones] > 1 / _LARGEST_SQUARES).all()
        return bool(squares.sum() <= _LARGEST_SQUARES and is_visible)

    def __call__(self, V: DD) -> DD:
        V = self.null.cleared(V)
        if not len(self.basic):
            return V
        x, B = DD(V.parts.take(self.basic, axis=1)), self.B
        exponents = -self.exponents[self.basic, None]
        units = (exponents_of(x.hi) + exponents).max(axis=0, where=x.hi != 0, initial=_ABSENT)
        x = DD(ldexp(x.parts, exponents - units))
        z = self.solve(B.times(x)) if B.height <= B.width else B.times(self.solve(x))
        return V - self.null.vectors.T.times(DD(ldexp(z.parts, self.units[:, None] + units)))


def harmless_step(step: LeastNorm, problem: Problem, basic: DD) -> tuple[LeastNorm, DD]:
    """Return the step without the vectors along which it would cost fit, and where that leads.

    Those vectors' free columns keep the zeros of the basic solution.
    """
    count = 1
    while True:
        null, least = step.given, step(basic)
        costs = _costs(null, problem, basic, least)
        if not (n_costly := np.count_nonzero(costs > 1)):
            return step, least
        # One costly vector can lengthen the steps along others, so the worst go first.
        rest = np.sort(np.argsort(-costs, kind="stable")[min(count, n_costly) :])
        step, count = LeastNorm(null.take(rest), step.ones, step.exponents), 2 * count


def _costs(null: NullSpace, problem: Problem, basic: DD, least: DD) -> Floats:
    """Return how far a step moves the fit, as a share of what it may, by the vectors to blame."""
    gram, costs = problem.gram, np.zeros(len(null))
    lengths = np.abs(least.hi[null.free] - basic.hi[null.free]) * null.growths[:, None]
    squares = gram.targets.squares.hi[problem.targets]
    if gram.ones:
        squares = np.maximum(squares - np.square(problem.cross.hi[0] / gram.norms[0]), 0.0)
    spreads = np.sqrt(squares)
    own = _MODEST * UNIT_ROUNDOFF * np.hypot(column_norms(basic.hi), 1.0)

    def blame(excess: Floats, parts: Floats) -> None:
        if (excess > 1).any():
            shares = parts / np.maximum(parts.max(axis=0), np.finfo(float).tiny)
            np.maximum(costs, (shares * excess).max(axis=1), out=costs)

    # Under a penalty, however small, the coefficients are identified, and must be given.
    if len(null) and not np.count_nonzero(gram.penalty):
        rounding = UNIT_ROUNDOFF * column_norms(least.hi)
        blame(rounding / np.maximum(own, ITERATED_ERROR * spreads), lengths)
    if null.ratios.max(initial=0.0) > INVISIBLE:
        step = least - basic
        change = np.abs(column_dots(step, gram.times(step))) - WORST_NOISE * column_dots(step, step)
        residuals = np.sqrt(problem.squares(basic, problem.gradient(basic)))
        allowed = np.max([own, _SHARE_OF_SPREAD * spreads, _SHARE_OF_RESIDUALS * residuals], axis=0)
        blame(np.sqrt(np.maximum(change, 0.0)) / allowed, lengths * null.ratios[:, None])
    return costs


def _outer(A: Floats) -> Floats:
    """Return at least the upper half of A·Aᵀ. BLAS would wake its threads for a few long rows."""
    if len(A) < 8:
        return np.asarray(np.einsum("ik,jk->ij", A, A))
    # SciPy's BLAS, for the reason that `solve_by_inverse` gives.
    return np.asarray(blas.dsyrk(1.0, A.T, trans=True, lower=True).T)


def _solver(B: SparseDD, counts: Floats) -> LinearMap:
    """Return the map by (diag(counts) + B·Bᵀ)⁻¹, where each count is 0 or 1."""
    is_dense = len(B.hi) > _DENSE_SHARE * B.height * B.width or B.height * B.width < _SMALL**2
    if B.height > _SMALL and not is_dense:
        return definite_inverse(replace(B).T, counts)  # A fresh B, which will not keep its T.
    H = _outer(B.dense().hi) if is_dense else (B.rounded() @ B.T.rounded()).toarray()
    H.flat[:: len(H) + 1] += counts
    R = cholesky(H)
    assert R is not None  # It is definite, and its entries are modest.
    T = inverted(R)
    contraction = 10 * UNIT_ROUNDOFF * float(column_squares(T, H.diagonal()).sum())

    def times(z: DD) -> DD:
        return z.scaled(counts[:, None]) + B.times(B.T.times(z))

    def solve_plainly(right: DD) -> DD:
        return DD.of(solve_by_inverse(T, right.hi))

    # A step leaves an error of `contraction` times itself.
    return lambda right: refined_solve(
        times, solve_plainly, right, UNIT_ROUNDOFF**1.5 / contraction
    )[0]
