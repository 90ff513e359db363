"""Scaling by powers of two, which is exact."""

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.jit import Floats, Integers

MAX_EXPONENT = 1022  # Both 2**e and 2**-e are normal doubles up to here.
# Without AVX-512 a product is ten times as fast as `ldexp`. This many entries repay making a power.
_LEAST_SHARING = 100


def ldexp(values: ArrayLike, exponents: ArrayLike) -> Floats:
    """Return values·2**exponents, for exponents of any integer type that lie within ±2³¹.

    NumPy vectorises only int32 exponents, and NumPy 1.26 on Windows takes no wider ones.
    """
    narrow = np.asarray(exponents, np.int32)
    result: Floats = np.ldexp(values, narrow)  # noqa: TID251
    return result


with np.errstate(over="ignore", under="ignore"):
    _POWERS = ldexp(1.0, np.r_[0:4097, -4096:0])  # A negative index counts from the end.


def powers_of_two(exponents: Integers) -> Floats:
    """Return 2**exponents, for exponents within ±4096. `ldexp` takes several times as long."""
    return _POWERS[exponents]


def is_finite(values: Floats) -> bool:
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def unscaled(values: Floats, exponents: Integers, name: str) -> Floats:
    """Return values·2**exponents, or say that float64 cannot hold the result called `name`."""
    is_shared = _LEAST_SHARING * exponents.size < values.size
    is_product = is_shared and np.abs(exponents).max() <= MAX_EXPONENT
    with np.errstate(over="ignore"):
        result = values * powers_of_two(exponents) if is_product else ldexp(values, exponents)
    if not is_finite(result):
        raise ValueError(f"{name} would overflow float64. Rescale the data.")
    return result
