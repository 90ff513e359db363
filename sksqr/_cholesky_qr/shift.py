"""The rules that choose the shift s."""

import math
import sys
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._kernels.loading import COUNT, GREATEST, LEAST
from .._kernels.powers import powers_of_two
from .._rows.gram import WORST_NOISE, Gram
from .._rows.moments import Statistics, largest_entries
from .._runtime.jit import Floats, Mask
from .dense import column_means
from .lanczos import largest_eigenvalue

RuleName: TypeAlias = Literal["min", "nnz", "column", "norm2", "frobenius"]
Rule: TypeAlias = RuleName | float
RULES: tuple[RuleName, ...] = get_args(RuleName)

# With the largest column norm between 2**-400 and 2**400, every rule's s is a normal double.
_SAFE_EXPONENT = 400


class Sizes(NamedTuple):
    """What the rules need to know of X / 2**unit."""

    m: float  # Rows; under weights, their sum.
    k: float  # True non-zeros, each counted as often as its row's weight.
    c: float  # The largest magnitude of an entry.
    column_squares: Floats  # Each column's squared norm.
    norm_squared: Callable[[], float]  # ‖X‖₂², which only one rule pays for.
    uncentred_bound: float = math.inf  # X's own k·c². Centring only shortens the columns.
    unit: int = 0  # It is 0 unless s would overflow or underflow.

    def unit_for(self, rule: Rule) -> int:
        """A number is the shift for X itself."""
        return self.unit if isinstance(rule, str) else 0


def shift_for(rule: Rule, sizes: Sizes) -> float:
    """Return s. The rules differ only in how they bound ‖X‖_F²."""
    if not isinstance(rule, str):
        return float(rule)
    m, k, c, squares, norm_squared, uncentred_bound, _ = sizes
    n = len(squares)
    bounds: dict[str, Callable[[], float]] = {
        "min": lambda: min(bounds["nnz"](), bounds["column"](), uncentred_bound),
        "nnz": lambda: k * c * c,
        "column": lambda: n * squares.max(),
        "norm2": lambda: n * norm_squared(),
        "frobenius": squares.sum,
    }
    return safe_shift(m, n, float(bounds[rule]()))


def safe_shift(m: float, n: int, bound: float) -> float:
    """Return an s that outweighs the rounding in XᵀX and its factor, if ‖X‖_F² ≤ bound."""
    # Under huge weights m is huge too. The largest double then still outweighs all of XᵀX.
    return min(11 * (m + n + 1) * UNIT_ROUNDOFF * bound, sys.float_info.max)


def sizes_of(gram: Gram[Any], statistics: Statistics, *, centred: bool = False) -> Sizes:
    """Return the sizes of X without the penalty. Only a dense Gram matrix can be `centred`."""
    features = gram.features
    exponents, is_filled = gram.exponents[features], gram.norms[features] > 0
    squares = _diagonal(gram)
    if np.count_nonzero(gram.penalty):
        squares -= DD.of(gram.penalty)
    if centred:
        noise = WORST_NOISE * squares.hi  # All that is left of a constant column.
        squares -= gram.G[0] * gram.means[0]
        is_filled &= (squares.hi > noise)[features]

    largest = int(exponents[is_filled].max()) if np.count_nonzero(is_filled) else 0
    unit = largest if abs(largest) > _SAFE_EXPONENT else 0
    scale = np.zeros(gram.width)  # To the caller's units, over 2**largest.
    scale[features] = is_filled * powers_of_two(is_filled * (exponents - largest))
    to_unit = math.ldexp(1.0, 2 * (largest - unit))

    def times(v: Floats) -> Floats:
        V = DD.of((scale * v)[:, None])
        GV = gram.times(V) - V * DD.of(gram.penalty[:, None])
        if centred:
            GV -= gram.means.T * GV[:1]
        return scale * GV.hi[:, 0]

    survey = statistics.survey[:, statistics.features]
    own_k, own_c = float(survey[COUNT].sum()), float(largest_entries(survey).max())
    k, c = _centred_sizes(statistics, column_means(gram), is_filled) if centred else (own_k, own_c)
    own_c *= math.ldexp(1.0, -unit)  # It may be a constant column's, and overflow.
    return Sizes(
        m=statistics.total_weight,
        k=k,
        c=math.ldexp(c, -unit),
        column_squares=(np.maximum(squares.hi, 0) * scale**2 * to_unit)[features],
        norm_squared=lambda: largest_eigenvalue(times, np.ones(gram.width)) * to_unit,
        uncentred_bound=own_k * own_c * own_c,
        unit=unit,
    )


def _diagonal(gram: Gram[Any]) -> DD:
    if isinstance(gram.G, DD):
        return DD(gram.G.parts.diagonal(0, 1, 2))
    diagonal: DD = gram.G.diagonal()
    return diagonal + gram.U.gram(full_rows=0).diagonal() if gram.U.height else diagonal


def _centred_sizes(statistics: Statistics, means: Floats, varies: Mask) -> tuple[float, float]:
    """Return k and c for X less these means. A centred column is full, unless it was constant."""
    survey = statistics.survey[:, statistics.features]
    # A sparse column's zeros are not in the survey.
    zero = np.where(statistics.is_full[statistics.features], np.nan, 0.0)
    least, greatest = np.fmin(survey[LEAST], zero), np.fmax(survey[GREATEST], zero)
    k = statistics.total_weight * int(np.count_nonzero(varies))
    return k, float(np.maximum(greatest - means, means - least).max(where=varies, initial=0.0))
