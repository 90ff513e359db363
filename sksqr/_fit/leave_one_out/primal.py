"""Leave-one-out errors from a factor of XᵀX + alpha·I.

Without row i, the fit misses that row by r / (1 − h), for the residual r and the leverage h that it
has in the fit to all the rows. Under a tiny penalty both can be as small as the penalty itself, so
both are found in double-double.
"""

import functools
import operator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..._kernels.arithmetic import UNIT_ROUNDOFF
from ..._kernels.dd import DD
from ..._kernels.powers import ldexp
from ..._rows import Chunked
from ..._rows.blocks import Operand, split_roots
from ..._rows.local import LocalRows
from ..._rows.reader import Span
from ..._rows.routes import for_compensated
from ..._runtime import threads
from ..._runtime.jit import Floats
from ..._runtime.lazy import cached_property
from ..._solve.factor import Factor
from ..._solve.null_vectors import with_null_vectors
from ..._solve.options import Options
from ..._solve.problem import Problem
from ..._sparse.elimination import probes
from ..data import Data
from ..plan import Attempt
from ..solution import solve, with_all_digits
from ..variances import Leverage
from .trial import Trial, error_norms

_ROUNDING = 4 * UNIT_ROUNDOFF**2  # Of a short sum in double-double.
_WORK_PER_ENTRY = 30  # In the multiply-adds of `threads.thread_count`.
_ROWS_PER_BLOCK = 2**15  # Their residuals and leverages then stay in the cache.


@dataclass(frozen=True)
class Primal:
    """An attempt to factor XᵀX, which is formed and ordered once for all the penalties."""

    data: Data
    attempt: Attempt
    options: Options

    def trial(self, alpha: float, keeps_errors: bool) -> Trial | None:
        """Return None if the factor would pass the attempt's budget."""
        options = replace(self.options, alpha=alpha)
        if (factor := self._factor(options)) is None:
            return None
        problem = Problem(
            factor.gram, self.data.rows, np.arange(len(factor.gram.targets.exponents))
        )
        Z, lost = (
            with_all_digits(factor, problem, factor.solve(problem.cross)),
            _lost_penalty(factor),
        )
        errors = _Errors(Leverage(factor, near_one=True), Z, lost, keeps_errors)
        if isinstance(self.data.rows, LocalRows):
            sums = errors(self.data.rows)
        else:
            sums = cast(Chunked, self.data.rows).sum(errors, operator.add, is_light=False)
        units = factor.gram.targets.exponents
        return Trial(
            coefficients=functools.partial(self._coefficients, options),
            norms=error_norms(sums.squares, units),
            n_rows=sums.n_rows,
            errors=ldexp(np.concatenate(sums.pieces), units) if keeps_errors else None,
            uncertainty=sums.uncertainty,
        )

    def _coefficients(self, options: Options) -> Floats:
        """Factor again, which is cheaper than solving for every penalty or keeping the factors."""
        factor, moments = (
            cast(Factor, self._factor(options)),
            self.data.moments(self.attempt.layout),
        )
        problem = Problem(factor.gram, self.data.rows, np.arange(moments.n_targets))
        solution = solve(factor, problem, moments, options)
        solution.warn()
        return solution.coefficients

    def _factor(self, options: Options) -> Factor | None:
        factor = self.data.factor(self.attempt, options)
        return factor and with_null_vectors(factor, self.data.rows)


def _lost_penalty(factor: Factor) -> Floats | None:
    """Return V for which ‖aᵀV‖² estimates what dropped columns would add to a row's aᵀG⁻a.

    A column is dropped if its penalty is lost in rounding. With it, z = G⁻a could move along a null
    vector, and so save at most the penalty that z pays on that vector's columns.
    """
    if not len(factor.null):
        return None
    gram, columns = factor.gram, factor.null.vectors.columns
    roots, random = np.zeros(gram.width), probes(gram.width)
    roots[columns] = np.sqrt(gram.penalty[columns] / random.shape[1])
    return factor.solve(DD.of(roots[:, None] * random)).hi


@dataclass(frozen=True)
class _Sums:
    """Of the errors of some rows, in scaled units. They add in the order of the rows."""

    n_rows: int
    squares: Floats
    uncertainty: float
    pieces: list[Floats]  # The errors themselves, if they are kept.

    def __add__(self, other: "_Sums") -> "_Sums":
        uncertainty = max(self.uncertainty, other.uncertainty)
        pieces = self.pieces + other.pieces
        return _Sums(self.n_rows + other.n_rows, self.squares + other.squares, uncertainty, pieces)


@dataclass(frozen=True)
class _Errors:
    """The pass over the rows, as a function of one chunk."""

    leverage: Leverage
    Z: DD
    lost_penalty: Floats | None
    keeps_errors: bool

    def __call__(self, rows: LocalRows) -> _Sums:
        reader = rows.reader.without_targets()
        of_span = functools.partial(self._of_span, rows.reader.y, Operand(self.Z))
        count = threads.thread_count(_WORK_PER_ENTRY * reader.entries)
        return reader.fold(of_span, self.leverage.factor.gram.exponents, count)[0]

    @cached_property
    def _rounding(self) -> float:
        """The error of a residual, relative to y. Large coefficients cancel in it."""
        return _ROUNDING * float(self.leverage.factor.gram.growths(self.Z.hi).max())

    def _of_span(self, y: Floats, Z: Operand, span: Span) -> _Sums:
        factor, weights, t = self.leverage.factor, span.reader.weights, y.shape[1]
        squares, uncertainty, pieces = np.zeros(t), 0.0, []
        for rows, block in span.blocks(max(t, factor.T.shape[1]), _ROWS_PER_BLOCK):
            targets, roots = y[rows], np.ones(1)
            if weights is not None:
                roots, taken = split_roots(block, weights[rows])
                targets = targets * taken[:, None]
            targets = ldexp(targets, -factor.gram.targets.exponents)
            fitted = for_compensated(block, t).times(Z)
            residuals = (targets - fitted.hi) - fitted.parts[1]
            _, rest, doubt = self.leverage.with_errors(block)
            if self.lost_penalty is not None:
                doubt += np.square(block.matrix() @ self.lost_penalty).sum(axis=1)
            rest = np.maximum(rest, doubt)  # What is left of a smaller 1 − h may be 0 or negative.
            errors = residuals * (roots / rest)[:, None]
            squares += np.einsum("ij,ij->j", errors, errors)
            uncertainty = max(uncertainty, float(((doubt + self._rounding) / rest).max()))
            if self.keeps_errors:
                pieces.append(errors)
        return _Sums(len(span.rows), squares, uncertainty, pieces)
