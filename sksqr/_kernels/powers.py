"""Scaling by powers of two, which is exact."""

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.jit import Floats


def ldexp(values: ArrayLike, exponents: ArrayLike) -> Floats:
    """Return values·2**exponents, for exponents of any integer type that lie within ±2³¹.

    NumPy vectorises only int32 exponents, and NumPy 1.26 on Windows takes no wider ones.
    """
    narrow = np.asarray(exponents, np.int32)
    result: Floats = np.ldexp(values, narrow)  # noqa: TID251
    return result


def unscaled(values: Floats, exponents: ArrayLike, name: str) -> Floats:
    """Return values·2**exponents, or say that float64 cannot hold the result called `name`."""
    with np.errstate(over="ignore"):
        result = ldexp(values, exponents)
    if not np.isfinite(result).all():
        raise ValueError(f"{name} would overflow float64. Rescale the data.")
    return result
