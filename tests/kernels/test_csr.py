"""Sparse matrices of double-doubles, against exact fractions and SciPy."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from threadpoolctl import threadpool_limits

from sksqr import QRLeastSquares
from sksqr._kernels import csr, normal_product
from sksqr._kernels.csr import NONE, SparseDD
from sksqr._kernels.dd import DD
from sksqr._rows.gram import NOISE, WORST_NOISE
from sksqr._runtime import memory

import workloads
from ..helpers import U
from .test_arithmetic import error, exactly, random_dd
from .test_row_kernels import times
from exact import fractions


def with_pattern(rng, pattern):
    return DD(random_dd(rng, *pattern.shape).parts * pattern)


@pytest.mark.parametrize(("n_dense", "n_targets"), [(0, 5), (1, 0), (6, 0), (6, 15)])
@pytest.mark.parametrize("is_plain", [False, True])
def test_gram_matrix_with_dense_columns_anywhere(rng, n_dense, n_targets, is_plain):
    m, n = 200, 30 + n_dense
    shares = rng.permutation(np.r_[0, np.full(29, 0.05), rng.uniform(0.6, 1, n_dense)])
    pattern = rng.random((m, n)) < shares
    A, w = with_pattern(rng, pattern), np.ones(m) if is_plain else rng.random(m)
    A = DD.of(A.hi) if is_plain else A
    rows = replace(SparseDD.of(A), lo=NONE) if is_plain else SparseDD.of(A)
    G = rows.gram(NONE if is_plain else w, n - n_targets)

    is_wanted = np.triu(pattern.T @ pattern)
    is_wanted[n - n_targets :] &= np.eye(n, dtype=bool)[n - n_targets :]
    right = times(exactly(A).T * fractions(w), exactly(A)) * is_wanted
    norms = np.sqrt(right.diagonal().astype(float))
    assert (error(G.dense(), right) <= NOISE * np.outer(norms, norms)).all()
    assert np.array_equal(G.diagonal().hi, G.dense().hi.diagonal())
    assert len(G.hi) == is_wanted.sum()


def test_long_sums_with_dense_columns_do_not_drift():
    row, m = np.array([0.1, 0.3, 1 / 3]), 600_000
    A = np.zeros((m, 8))
    A[:, 6:], A[np.arange(m), np.arange(m) % 6] = row[1:], row[0]
    G = SparseDD.of(DD.of(A)).gram().dense()[5:, 6:]
    right = np.outer(fractions(row) * [Fraction(m, 6), m, m], fractions(row[1:]))
    assert (error(G, right) / right.astype(float))[np.triu_indices(3, -1, 2)].max() <= WORST_NOISE


@pytest.mark.parametrize("count", [1, 2, 5])
def test_total(rng, count):
    patterns = (rng.random((count, 20, 15)) < 0.3) & (rng.random((count, 20, 1)) < 0.7)
    terms = [with_pattern(rng, pattern) for pattern in patterns]
    found = csr.total([SparseDD.of(A) for A in terms])
    assert len(found.hi) == patterns.any(axis=0).sum()
    assert error(found.dense(), sum(map(exactly, terms))).max() <= 50 * U**2


@pytest.mark.parametrize("columns", [1, 3])
def test_threads_share_a_product(rng, columns):
    A = sparse.csr_array(rng.integers(-2, 3, (900, 1200)) * (rng.random((900, 1)) < 0.9))
    V = rng.integers(-9, 9, (1200, columns))
    with threadpool_limits(3):
        found = SparseDD.of(DD.of(A.toarray())).times(DD.of(V))
    assert np.array_equal(found.parts, DD.of(A @ V).parts)


@pytest.mark.parametrize("has_lo", [False, True])
def test_rearranging(rng, has_lo):
    A = with_pattern(rng, (rng.random((20, 15)) < 0.3) & (rng.random((20, 1)) < 0.7))
    A = A if has_lo else DD.of(A.hi)
    rows = SparseDD.of(A) if has_lo else replace(SparseDD.of(A), lo=NONE)
    assert np.array_equal(rows.dense().parts, A.parts)
    assert np.array_equal(rows.T.dense().parts, A.T.parts)
    assert np.array_equal(rows.where(rows.hi > 0).dense().parts, A.parts * (A.hi > 0))
    for chosen in (rng.integers(20, size=30), np.arange(20)[::-2], np.arange(0)):
        assert np.array_equal(rows.take(chosen).dense().parts, A.parts[:, chosen])
    assert_allclose(rows.row_sums(rows.hi**2), np.square(A.hi).sum(axis=1), rtol=1e-14)


@pytest.mark.parametrize("n_threads", [1, 3])
def test_threads_share_a_mirror_image(rng, n_threads):
    n = 1100
    upper = np.triu(rng.integers(-2, 3, (n + 2, n + 2)) * (rng.random((n + 2, 1)) < 0.9))
    scale, penalty = 2.0 ** rng.integers(-3, 3, n + 2), rng.integers(3, size=n) * 1.0
    with threadpool_limits(n_threads):
        G, cross = SparseDD.of(DD.of(upper)).mirrored(scale, penalty)
    right = (upper + np.triu(upper, 1).T) * np.outer(scale, scale)
    assert np.array_equal(G.dense().hi, right[:n, :n] + np.diag(penalty))
    assert np.array_equal(G.columns[G.starts[:-1]], np.arange(n))
    assert np.array_equal(cross.hi, right[:n, n:])


def test_plain_products(rng):
    A = rng.integers(-9, 10, (40, 30)) * (rng.random((40, 30)) < rng.random((40, 1)) ** 2)
    rows, v = SparseDD.of(DD.of(A)), rng.integers(-9, 10, 30) * 1.0
    Av, total = np.ones(33), np.ones(30)
    normal_product.add_product(rows.starts[7:], rows.columns, rows.hi, v, False, Av)
    normal_product.add_product(rows.starts[7:], rows.columns, rows.hi, v, True, total)
    assert np.array_equal(Av, 1 + A[7:] @ v)
    assert np.array_equal(total, 1 + A[7:].T @ A[7:] @ v)


@pytest.mark.parametrize("count", [1, 6])
def test_products_of_held_rows_need_no_transpose(rng, count):
    A, W = with_pattern(rng, rng.random((20, 9)) < 0.5), random_dd(rng, 20, count)
    rows, scale = SparseDD.of(A), 2.0 ** np.arange(9)
    for found, right in [
        (rows.transposed_times(W), exactly(A).T @ exactly(W)),
        (rows.column_squares, (exactly(A) ** 2).sum(axis=0)),
    ]:
        assert np.abs(exactly(found) - right).max() < 1e-30 * np.abs(right).max()
    U, Y = rows.split(scale, 7)
    assert np.array_equal(U.dense().beside(Y).parts, A.parts * scale)


def test_a_stack_must_fit_32_bit_positions(monkeypatch):
    monkeypatch.setattr(csr, "MOST_ENTRIES", 10)
    A = SparseDD.of(DD.of(np.ones((2, 5))))
    assert csr.stack([A, A], 5).height == 4
    with pytest.raises(MemoryError, match="past the limit"):
        csr.stack([A, A, A], 5)


@pytest.mark.parametrize(
    ("owner", "name", "value", "cause"),
    [
        (memory, "available", lambda: 35e6, "needs about .* MB and 35 MB is available"),
        (csr, "MOST_ENTRIES", 10**5, "is past the limit of 1.0e.05"),
    ],
)
def test_rows_that_are_kept_must_fit(monkeypatch, owner, name, value, cause):
    X = workloads.scattered(10_000, 50_000, 100)
    monkeypatch.setattr(owner, name, value)
    with pytest.raises(MemoryError, match=f"1.0e.06 non-zeros, .* in place of XᵀX, so it {cause}"):
        QRLeastSquares(alpha=1.0).fit(X, np.ones(10_000))


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 1), (9, 14)])
@pytest.mark.parametrize("view", [np.s_[:], np.s_[:, ::-1, ::2], np.s_[:, 1:, ::-1]])
def test_compression_matches_scipy(rng, shape, view):
    pattern = (rng.random(shape) < 0.5) & (rng.random((shape[0], 1)) < 0.7)
    parts = with_pattern(rng, pattern).parts  # Half of its zeros are negative.
    parts[0, -1:, -1:] = np.nan
    parts.flags.writeable = False
    for A in (DD(parts[view]), DD(parts[view]).T):
        found, right = SparseDD.of(A), sparse.csr_array(A.hi)
        assert (found.height, found.width) == A.shape
        assert np.array_equal(found.starts, right.indptr)
        assert np.array_equal(found.columns, right.indices)
        assert np.array_equal([found.hi, found.lo], A.parts[:, A.hi != 0], equal_nan=True)
