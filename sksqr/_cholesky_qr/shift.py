"""The rules that choose the shift s."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.loading import COUNT, GREATEST, LEAST
from .._rows.moments import largest_entries
from .._runtime.jit import Floats

RULES = ("min", "nnz", "column", "norm2", "frobenius")

Rule: TypeAlias = str | float

# With the largest column norm between 2**-400 and 2**400, every rule's s is a normal double.
_SAFE_EXPONENT = 400


class Sizes(NamedTuple):
    """What the rules need to know of X."""

    m: float  # Rows; under weights, their sum.
    k: float  # True non-zeros, each counted as often as its row's weight.
    c: float  # The largest magnitude of an entry.
    column_squares: Floats  # Each column's squared norm.
    norm_squared: Callable[[], float]  # ‖X‖₂², which only one rule pays for.


def shift_for(rule: Rule, sizes: Sizes) -> float:
    """Return s. The rules differ only in how they bound ‖X‖_F²."""
    if not isinstance(rule, str):
        return float(rule)
    m, k, c, squares, norm_squared = sizes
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


def entry_sizes(survey: Floats, m: float, means: Floats | None) -> tuple[float, float]:
    """Return k and c. A centred column counts as full, unless it was constant."""
    if means is None:
        return float(survey[COUNT].sum()), float(largest_entries(survey).max())
    # A sparse column's zeros are not in the survey.
    zero = np.where(survey[COUNT] < m * (1 - math.sqrt(UNIT_ROUNDOFF)), 0.0, np.nan)
    least, greatest = np.fmin(survey[LEAST], zero), np.fmax(survey[GREATEST], zero)
    k = m * np.count_nonzero(least < greatest)
    return k, float(np.maximum(greatest - means, means - least).max())


def unit_exponent(largest_exponent: int) -> int:
    """Return e such that s is taken for X / 2**e: zero, unless s would overflow or underflow."""
    return largest_exponent if abs(largest_exponent) > _SAFE_EXPONENT else 0
