"""What one penalty gives, by either method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels.powers import ldexp
from ..._runtime.jit import Floats, Integers

# Errors below this share of their target are the arithmetic's noise. Taken for zero, they let all
# the penalties tie for a constant target, as they should.
_NEGLIGIBLE = 1e-24


class Trial(NamedTuple):
    """In the caller's units, with a column for each target.

    A row's error is its residual in the fit without it, times the root of its weight.
    """

    # Gives the fit to all the rows, for the columns of [1, X]. Only a chosen penalty needs it.
    coefficients: Callable[[], Floats]
    norms: Floats  # Of the errors.
    n_rows: int  # With those of weight 0, whose errors are 0.
    errors: Floats | None  # Row by row, if they were asked for.
    uncertainty: float  # An estimate of the largest relative error in them.


def error_norms(squares: Floats, exponents: Integers) -> Floats:
    """Turn sums of squared errors, for targets scaled to a norm of 1, into `Trial.norms`."""
    norms = np.sqrt(squares)
    with np.errstate(over="ignore"):
        return ldexp(np.where(norms < _NEGLIGIBLE, 0.0, norms), exponents)


def check_enough_rows(n_rows: int, ones: int) -> None:
    """An intercept is not penalised, so a fit without one row needs another row to go by."""
    if n_rows <= ones:
        raise ValueError(
            f"Leave-one-out needs {ones + 1} or more rows whose sample_weight is not zero, but got "
            f"{n_rows} sample{'' if n_rows == 1 else 's'}."
        )
