"""Leave-one-out errors from the inverse of M = X·Xᵀ + alpha·W⁻¹, for wide X with weights W.

The coefficients are Xᵀc with c = M⁻¹y, and without row i the fit misses that row by cᵢ / M⁻¹ᵢᵢ.
Nothing cancels in that quotient, however small alpha is.

An intercept puts P = M⁻¹ − M⁻¹11ᵀM⁻¹ / (1ᵀM⁻¹1) in the place of M⁻¹. Adding a multiple of 11ᵀ to M
does not change P, and keeps that difference from cancelling when X is centred.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._cholesky_qr.cholesky import cholesky, inverted, solve_by_inverse
from ..._factors.elimination.factor import eliminated
from ..._kernels.arithmetic import UNIT_ROUNDOFF
from ..._kernels.csr import SparseDD
from ..._kernels.dd import DD
from ..._kernels.powers import ldexp, powers_of_two, unscaled
from ..._rows.gram import LEAST_TOL, NOISE, Gram, LinearMap
from ..._rows.local import LocalRows
from ..._rows.moments import Moments, exponents_of
from ..._rows.reader import Reader
from ..._rows.routes import Multiplier
from ..._runtime import memory, threads
from ..._runtime.jit import Floats, Integers
from ..._solve.columns import column_norms
from ..._solve.options import Options
from ..._solve.problem import Problem, column_exponents
from ..._solve.refinement import ITERATED_ERROR, refined_solve
from ..._sparse.elimination import probes
from ..._sparse.structure import count_affordable
from .trial import Trial, error_norms

_PLAIN_SPEED = 10  # LAPACK is this much faster than double-double, and usually enough.
_BYTES_PER_ENTRY = 80  # Of X·Xᵀ, at the peak. Elimination checks its own needs.

# Double-double is not used to improve on this uncertainty,
_PLAIN_ERROR = 1e-13
_QUICK_ROWS = 2000  # or past this many rows, where it takes seconds, on an iteration's ten digits.
_REFINED = 1e-16  # A step of refinement this small leaves an error that no coefficient shows.


class _Inverse(NamedTuple):
    solve: LinearMap
    diagonal: Floats
    uncertainty: float  # The largest relative error of the diagonal.


class _Solved(NamedTuple):
    """In the units of a scaled M."""

    C: DD  # c, with a column for each target.
    intercepts: Floats  # One row, or none.
    diagonal: Floats  # Of P, or of M⁻¹ if there is no intercept.
    uncertainty: float
    penalty: Floats  # The diagonal of alpha·W⁻¹.
    exponents: Integers  # Row and column i of M are divided by 2**exponents[i].
    unit: int  # With an intercept, M has taken in 4**unit·11ᵀ, about its median diagonal entry.


@dataclass(frozen=True)
class Dual:
    """X·Xᵀ for the rows of positive weight, formed once for all the penalties."""

    reader: Reader
    chosen: Integers  # Those rows.
    transpose: LocalRows
    moments: Moments  # Of the transpose.
    options: Options

    @classmethod
    def of(cls, reader: Reader, options: Options) -> "Dual":
        X, chosen = reader.X, np.arange(reader.n_rows)
        # This refuses NaN by the name of its column, which the transpose would not know.
        reader.without_targets().map(lambda *_: None, np.zeros(reader.width, np.int64), 1)
        if reader.weights is not None and not reader.weights.all():
            chosen = np.flatnonzero(reader.weights)
            X = X[chosen]
        options.log.say(f"forming X·Xᵀ, of size {len(chosen):,}")
        transpose = LocalRows(Reader(sparse.csr_array(X.T) if reader.is_sparse else X.T))
        return cls(reader, chosen, transpose, transpose.moments(), options)

    @staticmethod
    def work(reader: Reader) -> float:
        """Return the cost of one penalty in double-double multiply-adds, or else infinity."""
        m = reader.n_weighted_rows
        is_wide = m <= reader.ones + reader.n_features
        has_room = is_wide and _BYTES_PER_ENTRY * m * m < memory.available()
        return m**3 / 2 / _PLAIN_SPEED if has_room else math.inf

    def trial(self, alpha: float, keeps_errors: bool) -> Trial:
        y, n_rows = self.reader.y[self.chosen], self.reader.n_rows
        units = column_exponents(y)
        found = self._solve(alpha, ldexp(y, -units))
        roots = np.sqrt(self._weights)
        heaviest = exponents_of(roots.max())
        scale = ldexp(roots, found.exponents - found.unit - heaviest) / found.diagonal
        errors = np.zeros((n_rows, len(units)))
        errors[self.chosen] = found.C.hi * scale[:, None]
        return Trial(
            coefficients=functools.partial(self._coefficients, found, units),
            norms=error_norms(column_norms(errors) ** 2, units + heaviest),
            n_rows=n_rows,
            errors=ldexp(errors, units + heaviest) if keeps_errors else None,
            uncertainty=found.uncertainty,
        )

    def leverages(self, alpha: float) -> Floats | None:
        """Return h = 1 − alpha·Pᵢᵢ / wᵢ for every row, or None if that would lack ten digits."""
        found = self._solve(alpha, np.empty((len(self.chosen), 0)))
        h = np.zeros(self.reader.n_rows)
        h[self.chosen] = np.maximum(1 - found.penalty * found.diagonal, 0.0)
        return h if found.uncertainty <= ITERATED_ERROR else None

    def _coefficients(self, found: _Solved, units: Integers) -> Floats:
        multiplier = Multiplier(found.C, np.ones(len(units), np.bool_))
        slopes = self.transpose.times(multiplier, found.exponents, np.float64)
        intercepts = unscaled(found.intercepts, units, "A coefficient")
        return np.vstack([intercepts, unscaled(slopes, units - found.unit, "A coefficient")])

    @property
    def _weights(self) -> Floats:
        weights = self.reader.weights
        return np.ones(len(self.chosen)) if weights is None else weights[self.chosen]

    def _solve(self, alpha: float, y: Floats) -> _Solved:
        M, penalty, exponents, unit = self._matrix(alpha)
        solve, diagonal, uncertainty = _plain_inverse(M) or _exact_inverse(M, self.options)
        # In M's units the ones are a vector of powers of two, and each target takes the same.
        ones = powers_of_two(unit - exponents)[:, None]
        B = DD.of(np.hstack([ones, ones * y]))
        solved, _ = refined_solve(M.times, solve, B, _REFINED)
        of_ones, C, intercepts = solved[:, :1], solved[:, 1:], np.empty((0, y.shape[1]))
        if self.reader.ones:
            sums = B[:, :1].T @ solved
            means = sums[:, 1:] / sums[:, :1]
            C, intercepts = C - of_ones * means, means.hi
            whole, diagonal = diagonal, diagonal - of_ones.hi[:, 0] ** 2 / sums.hi[0, 0]
            if (diagonal > 0).all():  # The difference cancels if the ones dominate a row of M.
                lost = 10 * UNIT_ROUNDOFF * float((whole / diagonal).max())
                uncertainty = max(uncertainty, lost)
        if not (diagonal > 0).all():
            diagonal, uncertainty = np.ones(len(diagonal)), math.inf
        return _Solved(C, intercepts, diagonal, uncertainty, penalty, exponents, unit)

    def _matrix(self, alpha: float) -> tuple[DD, Floats, Integers, int]:
        """Return M with a diagonal of about 1, and then the last three fields of `_Solved`."""
        K, own = DD(self.moments.gram), self.moments.exponents
        (fraction, power), (fractions, powers) = math.frexp(alpha), np.frexp(self._weights)
        of_penalty = (power - powers.astype(np.int64)) // 2 + 1
        exponents = np.where(K.hi.diagonal() > 0, np.maximum(own, of_penalty), of_penalty)
        unit = int(np.median(exponents)) - 1
        exponents = np.maximum(exponents, unit) + 1
        scale = powers_of_two(np.minimum(own - exponents, 0))
        M, places = K.scaled(np.outer(scale, scale)), np.diag_indices(len(scale))
        penalty = ldexp(fraction / fractions, power - powers - 2 * exponents)
        M[places] += DD.of(penalty)
        if self.reader.ones:
            ones = powers_of_two(unit - exponents)
            M += DD.of(np.outer(ones, ones))
        return M, penalty, exponents, unit


def _plain_inverse(M: DD) -> _Inverse | None:
    """Invert in plain doubles, or return None if they lose too many digits."""
    if (R := threads.interruptibly(lambda: cholesky(M.hi))) is None:
        return None
    T = threads.interruptibly(lambda: inverted(R))

    def solve(B: DD) -> DD:
        return DD.of(solve_by_inverse(T, B.hi))

    inverse = _with_uncertainty(M, solve, column_norms(T.T) ** 2, UNIT_ROUNDOFF)
    most = _PLAIN_ERROR if len(T) <= _QUICK_ROWS else ITERATED_ERROR
    return inverse if inverse.uncertainty <= most else None


def _exact_inverse(M: DD, options: Options) -> _Inverse:
    """Invert in double-double, by elimination in the order of the rows."""
    m = M.shape[0]
    upper = SparseDD.of(DD(np.triu(M.parts)))
    G = upper.mirrored(np.ones(m), np.zeros(m))[0]
    gram = Gram.of_matrix(G, np.sqrt(M.hi.diagonal()), m, LEAST_TOL)
    counts = count_affordable(G, np.arange(m, dtype=np.uint32))
    factor = eliminated(Problem(gram), counts, options)
    diagonal = factor.inverse_diagonal(np.arange(m))
    if not factor.kept.all():
        return _Inverse(factor.solve, diagonal, math.inf)
    return _with_uncertainty(M, factor.solve, diagonal, NOISE)


def _with_uncertainty(M: DD, solve: LinearMap, diagonal: Floats, noise: float) -> _Inverse:
    """A change of `noise` in M moves M⁻¹ᵢᵢ by about noise·‖D·M⁻¹eᵢ‖², which probes estimate."""
    images = solve(DD.of(np.sqrt(M.hi.diagonal())[:, None] * probes(len(diagonal)))).hi
    return _Inverse(
        solve, diagonal, noise * float((np.square(images).mean(axis=1) / diagonal).max())
    )
