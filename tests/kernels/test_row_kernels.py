"""Every product over rows, on both routes from both layouts, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

from sksqr._kernels.dd import DD
from sksqr._rows import reader, routes, targets
from sksqr._rows.gram import NOISE, WORST_NOISE
from sksqr._rows.local import LocalRows, affine_map
from sksqr._rows.reader import Reader

from ..helpers import U, random_sparse
from .test_arithmetic import error, exactly, random_dd
from exact import fractions


@pytest.fixture(params=["sparse route", "dense route"], autouse=True)
def route(request, monkeypatch):
    cheaper, cost = routes._cheaper, -1 if request.param == "sparse route" else np.inf
    monkeypatch.setattr(routes, "_cheaper", lambda block, _, dense: cheaper(block, cost, dense))


@pytest.fixture(params=["plain", "with ones, targets and weights", "many targets"])
def problem(request, rng, layout, monkeypatch):
    """Return a source, its augmented matrix and its weights. It is read in several blocks."""
    monkeypatch.setattr(reader, "_BLOCK_ENTRIES", 256)
    X = random_sparse(rng, 333, 10, 0.5).toarray()
    X[::7], X[:, 4], X[:, 9] = 0, 0, X[:, 9] * 1e9
    if request.param == "plain":
        return LocalRows(Reader(layout(X))), fractions(X), fractions(np.ones(333))
    monkeypatch.setattr(targets, "_LARGEST_GROUP", 6)
    y = rng.standard_normal((333, 9 if request.param == "many targets" else 2))
    w = 10 ** rng.uniform(-9, 9, 333) * (rng.random(333) < 0.9)
    A = np.column_stack([np.ones(333), X, y])
    return LocalRows(Reader(layout(X), y, w, 1)), fractions(A), fractions(w)


def times(A, B):
    """Multiply matrices of fractions. Integers over one denominator are many times faster."""
    a, b = (max(x.denominator for x in M.flat) for M in (A, B))  # All are powers of two.
    whole = np.frompyfunc(lambda x, common: x.numerator * (common // x.denominator), 2, 1)
    return (whole(A, np.array(a, object)) @ whole(B, np.array(b, object))) * Fraction(1, a * b)


def test_gram_matrix(problem):
    rows, A, w = problem
    moments = rows.moments()
    A = A * fractions(2.0**-moments.exponents)
    norms = np.sqrt(np.r_[moments.gram[0].diagonal(), moments.squares[0]])
    G, bounds, n = times(A.T * w, A), NOISE * np.outer(norms, norms), moments.n_design
    assert (error(DD(moments.gram).beside(DD(moments.cross)), G[:n]) <= bounds[:n]).all()
    assert (error(DD(moments.squares), G.diagonal()[n:]) <= bounds.diagonal()[n:]).all()
    assert ((norms == 0) | ((norms >= 0.5) & (norms < 1))).all()


@pytest.mark.parametrize("columns", [1, 5, 9])
def test_gram_times(problem, rng, columns):
    rows, A, w = problem
    moments = rows.moments()
    exponents, n = moments.exponents, moments.n_design
    V, A = random_dd(rng, n, columns), A * fractions(2.0**-exponents)
    r, weighted = times(A[:, :n], exactly(V)), A[:, :n].T * w
    assert error(rows.gram_times(V, exponents[:n]), times(weighted, r)).max() <= 100 * U**2

    chosen = np.arange(columns) % 2 if moments.n_targets else None
    r = r if chosen is None else r - A[:, n + chosen]
    found = rows.residuals(V, exponents, chosen)
    assert error(found.gradient, times(weighted, r)).max() <= 100 * U**2
    np.testing.assert_allclose(found.squares, (w @ r**2).astype(float), rtol=1e-15)


@pytest.mark.parametrize("n", [1, 6, 19])
def test_times(rng, layout, n):
    X, T = random_sparse(rng, 37, n, 0.6).toarray(), DD(np.triu(random_dd(rng, n, n).parts))
    compensated = np.arange(n) % 2 == 0
    found = LocalRows(Reader(layout(X))).times(
        routes.Multiplier(T, compensated), np.zeros(n, int), np.float64
    )
    right = (fractions(X) @ exactly(T)).astype(float)
    assert np.array_equal(found[:, compensated], right[:, compensated])
    assert (np.abs(found - right) <= n * U * np.abs(X) @ np.abs(T.hi)).all()


@pytest.mark.parametrize("n_threads", [1, 3])
def test_long_sums_of_equal_terms_do_not_drift(n_threads):
    row, m = np.array([0.1, 0.3, 1 / 3, 0.7, 1.1]), 1_500_000
    with threadpool_limits(n_threads):
        moments = LocalRows(Reader(sparse.csr_array(np.tile(row, (m, 1))))).moments()
    row = fractions(row * 2.0**-moments.exponents)
    assert error(DD(moments.gram), Fraction(m) * np.outer(row, row)).max() <= WORST_NOISE


@pytest.mark.parametrize("n_threads", [1, 3])
def test_long_sums_over_many_targets_do_not_drift(n_threads):
    row, m = np.sqrt(np.arange(2, 14)), 300_000
    A = np.tile(row, (m, 1))
    with threadpool_limits(n_threads):
        moments = LocalRows(Reader(A[:, :2], A[:, 2:])).moments()
    row = fractions(row * 2.0**-moments.exponents)
    assert error(DD(moments.cross), m * np.outer(row[:2], row[2:])).max() <= WORST_NOISE
    assert error(DD(moments.squares), m * row[2:] ** 2).max() <= WORST_NOISE


def test_targets_take_linear_memory_and_any_scale(rng):
    X, y = rng.integers(-9, 9, (6, 2)), rng.integers(-9, 9, (6, 200_000))
    powers = rng.integers(-900, 900, 200_000)
    moments = LocalRows(Reader(X, y * 2.0**powers)).moments()
    exponents = moments.exponents[:2, None] + moments.exponents[2:] - powers
    assert np.array_equal(moments.cross[0] * 2.0**exponents, X.T @ y)
    assert LocalRows(Reader(X[:0], y[:0, :20] * 1.0)).moments().cross.shape == (2, 2, 20)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_affine_map_refuses_what_a_zero_coefficient_would_hide(layout, bad):
    X, M = np.array([[1.0, 2], [3, 4]]), np.array([[2.0], [0]])
    assert affine_map(layout(X), M, np.ones(1)).tolist() == [[3], [7]]
    X[1, 1] = bad
    with pytest.raises(ValueError, match="Input X contains"):
        affine_map(layout(X), M, np.ones(1))


@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize("odd_entry", [1.0, 0.0, -1.0, 0.1])
def test_blocks_of_dummies_are_counted_beside_other_blocks(rng, layout, n_threads, odd_entry):
    X = 1.0 * (rng.random((90_000, 11)) < 0.4)
    X[:2], X[50_000, 3] = 0.0, odd_entry
    with threadpool_limits(n_threads):
        moments = LocalRows(Reader(layout(X), ones=1)).moments()
    A = np.column_stack([np.ones(len(X)), X])
    odd, rest = fractions(A[50_000]), np.delete(A, 50_000, axis=0)
    scale = fractions(2.0**-moments.exponents)
    right = (fractions(rest.T @ rest) + np.outer(odd, odd)) * np.outer(scale, scale)
    assert error(DD(moments.gram), right).max() <= (NOISE if odd_entry == 0.1 else 0.0)
