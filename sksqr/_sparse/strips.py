"""The inner step of the factor and its solves, on a strip: four rows of a column of L.

A strip holds its four high words, and then its four low ones.
"""

import numpy as np

from .._kernels.arithmetic import Pair, Value, add_product_loosely, add_product_to_anchored
from .._kernels.lanes import WIDTH, fma, joined, load_each_spread, load_spread, parted
from .._runtime import target
from .._runtime.jit import Floats, helper

ANCHORED, LOOSE = np.True_, np.False_  # Numba would compile a helper anew for each Python literal.
_HAS_REGISTERS = target.has_avx512()  # For four sums at once. With fewer, the sums would spill.


@helper
def plus_strip(sums: Pair, L: Floats, at: int, b: Pair, is_anchored: np.bool_) -> Pair:
    """To each of four joined sums, add one of the strip's entries times its vector of b."""
    if _HAS_REGISTERS:
        a = load_each_spread(L, (at,)), load_each_spread(L, (at + WIDTH,))
        return _plus(sums[0], sums[1], a, b[0], b[1], is_anchored)
    hi, lo, x, x_lo = parted(sums[0]), parted(sums[1]), parted(b[0]), parted(b[1])
    h0, l0 = _plus(hi[0], lo[0], spread_entry(L, at), x[0], x_lo[0], is_anchored)
    h1, l1 = _plus(hi[1], lo[1], spread_entry(L, at + 1), x[1], x_lo[1], is_anchored)
    h2, l2 = _plus(hi[2], lo[2], spread_entry(L, at + 2), x[2], x_lo[2], is_anchored)
    h3, l3 = _plus(hi[3], lo[3], spread_entry(L, at + 3), x[3], x_lo[3], is_anchored)
    return joined(h0, h1, h2, h3), joined(l0, l1, l2, l3)


@helper
def spread_entry(L: Floats, at: int) -> Pair:
    """Return an entry's high and low words, each in all four lanes."""
    return load_spread(L, (at,)), load_spread(L, (at + WIDTH,))


@helper
def _plus(hi: Value, lo: Value, a: Pair, b: Value, b_lo: Value, is_anchored: np.bool_) -> Pair:
    if is_anchored:
        return add_product_to_anchored(hi, lo, a[0], a[1], b, b_lo)
    return add_product_loosely(hi, lo, a[0], b, fma(a[0], b_lo, a[1] * b))
