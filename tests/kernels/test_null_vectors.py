"""The kernels over sparse null vectors, against dense NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksqr._kernels import csr, null_vectors
from sksqr._kernels.csr import NONE, SparseDD
from sksqr._kernels.dd import DD

from .test_csr import with_pattern


def vectors(rng, count, width):
    """Return rows that are 1 in their free columns, the first of them nowhere else."""
    free, pattern = rng.permutation(width)[:count], rng.random((count, width)) < 0.3
    pattern[:, free], pattern[:1] = False, False
    N = with_pattern(rng, pattern)
    N.hi[np.arange(count), free] = 1.0
    return N, free.astype(np.int64)


@pytest.mark.parametrize("count", [0, 1, 6])
def test_growths_and_shares(rng, count):
    (dense, free), norms = vectors(rng, count, 25), rng.random(25)
    norms[free[:1]] = 0.0  # An empty column.
    N, parts = SparseDD.of(dense), np.abs(dense.hi) * norms
    growths, shares = np.full(count, np.nan), np.full(len(N.hi), np.nan)
    null_vectors.measure(N.starts, N.columns, N.hi, norms, growths, shares)
    assert_allclose(growths, np.linalg.norm(parts, axis=1), rtol=1e-15)
    right = np.ones(parts.shape)
    right[1:] = parts[1:] / np.linalg.norm(parts[1:], axis=1, keepdims=True)
    assert_allclose(shares, right[dense.hi != 0], rtol=1e-15)


@pytest.mark.parametrize("has_lo", [False, True])
@pytest.mark.parametrize("least_exponent", [-1022, -20, 982])
@pytest.mark.parametrize(("count", "ones"), [(0, 0), (1, 1), (6, 0), (6, 1), (25, 1)])
def test_the_basic_part_in_other_units(rng, count, ones, least_exponent, has_lo):
    dense, free = vectors(rng, count, 25)
    dense = dense if has_lo else DD.of(dense.hi)
    N = SparseDD.of(dense) if has_lo else replace(SparseDD.of(dense), lo=NONE)
    places, basic = np.zeros(25, np.uint32), np.full(25, -1, np.int64)
    basic = basic[: null_vectors.find_basic(N.columns, free, ones, places, basic)]
    used = np.flatnonzero(dense.hi.any(axis=0))
    assert np.array_equal(basic, np.setdiff1d(used[used >= ones], free))

    exponents = least_exponent + rng.integers(41, size=25)
    squares, out = np.full(count, np.nan), csr.room_for(count, len(N.hi))
    null_vectors.basic_part(*N.arrays, free, places, 2.0**exponents, squares, *out)
    right = dense.parts[:, :, basic] * 2.0 ** (exponents[free, None] - exponents[basic])
    assert np.array_equal(csr.filled(*out, len(basic)).dense().parts, right)
    assert_allclose(squares, np.square(right[0]).sum(axis=1), rtol=1e-14)
