"""Double-double operations on doubles or lanes, for use inside kernels.

A double-double is a pair (hi, lo) that stands for hi + lo. Each operation errs by a few u² times
the size of its operands, with u = 2⁻⁵³. See Joldes, Muller and Popescu, "Tight and rigorous error
bounds for basic building blocks of double-word arithmetic" (2017).
"""

import math
from typing import Any, TypeAlias

from .._runtime.jit import helper
from .lanes import fma

Value: TypeAlias = Any  # A double, or lanes.
Pair: TypeAlias = tuple[Value, Value]

UNIT_ROUNDOFF = 2.0**-53


@helper
def renormalise(hi: Value, lo: Value) -> Pair:
    """Move into hi all of lo that fits. Exact when |hi| ≥ |lo| (Dekker's fast two-sum)."""
    total = hi + lo
    return total, lo - (total - hi)


@helper
def add(a: Value, a_lo: Value, b: Value, b_lo: Value) -> Pair:
    """Return a + b (Knuth's two-sum on the high parts)."""
    total = a + b
    taken = total - a
    return renormalise(total, ((a - (total - taken)) + (b - taken)) + (a_lo + b_lo))


@helper
def add_product(hi: Value, lo: Value, a: Value, b: Value, small: Value) -> Pair:
    """Return (hi, lo) + a·b + small, where `small` holds the products with low parts."""
    hi, lo = add_product_loosely(hi, lo, a, b, small)
    return renormalise(hi, lo)


@helper
def add_product_loosely(hi: Value, lo: Value, a: Value, b: Value, small: Value) -> Pair:
    """Do the same, but let lo grow. In a short sum, the next term can then start much sooner."""
    total = hi + a * b  # Not fused: under cancellation the two-sum needs a rounded product.
    taken = total - hi
    return total, lo + ((small + fma(a, b, -taken)) + (hi - (total - taken)))


@helper
def add_product_to_anchored(
    hi: Value, lo: Value, a: Value, a_lo: Value, b: Value, b_lo: Value
) -> Pair:
    """Do the same in fewer steps, for a hi of at least twice the size of a·b. See `product`."""
    total = fma(a, b, hi)
    return total, lo + fma(a, b_lo, fma(a_lo, b, fma(a, b, hi - total)))


@helper
def multiply(a: Value, a_lo: Value, b: Value, b_lo: Value) -> Pair:
    """Return a·b."""
    product = a * b
    return renormalise(product, fma(a, b_lo, fma(a_lo, b, fma(a, b, -product))))


@helper
def reciprocal(a: float, a_lo: float) -> Pair:
    """Return 1/a, by one Newton step from the plain quotient."""
    guess = 1.0 / a
    return renormalise(guess, guess * (fma(-a, guess, 1.0) - a_lo * guess))


@helper
def square_root(a: float, a_lo: float) -> Pair:
    """Return √a, by one Newton step from the plain root."""
    guess = math.sqrt(a)
    return renormalise(guess, (fma(-guess, guess, a) + a_lo) / (2.0 * guess))
