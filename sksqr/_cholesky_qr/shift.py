"""The rules that choose the shift s."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import eigvalsh

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._kernels.loading import COUNT, GREATEST, LEAST
from .._rows.gram import Gram
from .._rows.moments import Statistics, largest_entries, powers_of_two
from .._runtime.jit import Floats

RULES = ("min", "nnz", "column", "norm2", "frobenius")

Rule: TypeAlias = str | float

# With the largest column norm between 2**-400 and 2**400, every rule's s is a normal double.
_SAFE_EXPONENT = 400


class Entries(NamedTuple):
    """What the rules need to know of X that its Gram matrix does not tell."""

    m: float  # Rows; under weights, their sum.
    k: float  # True non-zeros, each counted as often as its row's weight.
    c: float  # The largest magnitude of an entry.


class Sizes(NamedTuple):
    """All that the rules need to know of X."""

    entries: Entries
    column_squares: Floats  # Each column's squared norm.
    norm_squared: Callable[[], float]  # ‖X‖₂², which only one rule pays for.


def shift_for(rule: Rule, sizes: Sizes) -> float:
    """Return s. The rules differ only in how they bound ‖X‖_F²."""
    if not isinstance(rule, str):
        return float(rule)
    (m, k, c), squares, norm_squared = sizes
    n = len(squares)
    bounds: dict[str, Callable[[], float]] = {
        "min": lambda: min(bounds["nnz"](), bounds["column"]()),
        "nnz": lambda: k * c * c,
        "column": lambda: n * squares.max(),
        "norm2": lambda: n * norm_squared(),
        "frobenius": squares.sum,
    }
    return safe_shift(m, n, float(bounds[rule]()))


def safe_shift(m: float, n: int, bound: float) -> float:
    """Return an s that outweighs the rounding in XᵀX and its factor, if ‖X‖_F² ≤ bound."""
    return 11 * (m + n + 1) * UNIT_ROUNDOFF * bound


def entries_of(statistics: Statistics, means: Floats | None) -> Entries:
    """Describe X, less these means. A centred column counts as full, unless it was constant."""
    survey, m = statistics.survey[:, statistics.features], statistics.total_weight
    if means is None:
        return Entries(m, float(survey[COUNT].sum()), float(largest_entries(survey).max()))
    # A sparse column's zeros are not in the survey.
    zero = np.where(survey[COUNT] < m * (1 - math.sqrt(UNIT_ROUNDOFF)), 0.0, np.nan)
    least, greatest = np.fmin(survey[LEAST], zero), np.fmax(survey[GREATEST], zero)
    k = m * np.count_nonzero(least < greatest)
    return Entries(m, k, float(np.maximum(greatest - means, means - least).max()))


def sizes_of(gram: Gram[DD], G: Floats, entries: Entries) -> tuple[Sizes, int]:
    """Return the sizes of X / 2**e, and e, which is 0 unless s would overflow or underflow.

    G is the block of `gram` for X's columns, centred if need be. The sizes leave out its penalty.
    """
    penalty, exponents = gram.penalty[gram.features], gram.exponents[gram.features]
    is_filled = gram.norms[gram.features] > 0
    largest = int(exponents[is_filled].max()) if np.count_nonzero(is_filled) else 0
    unit = largest if abs(largest) > _SAFE_EXPONENT else 0
    scale = powers_of_two(is_filled * (exponents - unit))

    def norm_squared() -> float:
        unscaled = (G - np.diag(penalty)) * np.outer(scale, scale)
        return max(0.0, float(eigvalsh(unscaled, subset_by_index=[len(G) - 1] * 2)[0]))

    squares = np.maximum(G.diagonal() - penalty, 0) * scale**2
    return Sizes(entries._replace(c=math.ldexp(entries.c, -unit)), squares, norm_squared), unit
