"""The inner step of the sparse factor, in the form for either set of registers."""

from fractions import Fraction

import numba
import numpy as np
import pytest

from sksqr._kernels.lanes import load_joined, store
from sksqr._runtime.jit import helper
from sksqr._sparse import strips


@pytest.mark.parametrize("has_registers", [False, True])
def test_a_strips_terms_are_right_to_32_digits(monkeypatch, rng, has_registers):
    monkeypatch.setattr(strips, "_HAS_REGISTERS", has_registers)
    plus_strip = helper(strips.plus_strip.py_func)

    @numba.njit
    def add(sums, L, b, is_anchored):
        pair = load_joined(sums, (0, 0)), load_joined(sums, (1, 0))
        vectors = load_joined(b, (0, 0)), load_joined(b, (1, 0))
        hi, lo = plus_strip(pair, L, 0, vectors, is_anchored)
        store(sums, (0, 0), hi)
        store(sums, (1, 0), lo)

    exactly = np.vectorize(lambda hi, lo: Fraction(hi) + Fraction(lo))
    a, b = (rng.uniform(-1, 1, (2, size)) * [[1], [2.0**-55]] for size in (4, 16))
    right = 3 + exactly(*a).repeat(4) * exactly(*b)
    for is_anchored in strips.ANCHORED, strips.LOOSE:
        sums = np.array([[3.0] * 16, [0.0] * 16])
        add(sums, a.ravel(), b, is_anchored)
        assert np.abs(exactly(*sums) - right).max() < 1e-31
